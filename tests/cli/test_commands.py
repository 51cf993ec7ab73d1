import json

import pytest

from gsa_jax._cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    source = "import math, os\nos.system('echo hello')\n"
    source += "def bowl(x):\n    print('hello')\n    return (x[0] + 2) ** 2 + math.fabs(x[1])\n"
    (tmp_path / "model.py").write_text(source)
    (tmp_path / "quits.py").write_text("import sys\ndef bowl(x):\n    sys.exit(0)\n")
    (tmp_path / "graph.txt").write_text("3 3\n1 2 1\n2 3 4\n1 3 2\n")
    (tmp_path / "report.json").write_text('{"format": "gsa_jax bench", "version": 1}')
    (tmp_path / "broken.py").write_text("def bowl(:")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def command(line):
    try:
        return main(line.split())
    except SystemExit as ended:
        return ended.code


def test_a_users_function_with_negative_bounds_prints_clean_json(capfd):
    assert command("minimize --host --json --bounds -5 5 -1e0,-1e-3 model.py:bowl") == 0
    assert json.loads(capfd.readouterr().out)["x"] == pytest.approx([-2, -1e-3], abs=1e-6)


def test_a_missed_target_exits_with_1_and_still_writes_its_files(capsys, folder):
    assert (
        command("minimize quartic --method gsa --steps 5 --target -1e3 --plot a.png --checkpoint a.npz") == 1
    )
    assert "target was not reached" in capsys.readouterr().out
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "a.npz").exists()


def test_a_graph_and_a_tour_are_solved_from_their_files(capsys, folder):
    cities = "\n".join(f"{n + 1} {10 * (n % 4)} {10 * (n // 4)}" for n in range(8))
    (folder / "grid.tsp").write_text(f"DIMENSION: 8\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n{cities}")
    for line, best in (
        ("graph.txt --steps 1e9 --checkpoint c.npz --target -6", -6),
        ("grid.tsp --plot t.svg", 80),
    ):
        assert command(f"minimize {line} --json") == 0
        assert json.loads(capsys.readouterr().out)["fun"] == best
    assert "Length 80" in (folder / "t.svg").read_text()


@pytest.mark.end_to_end
def test_compiled_programs_are_kept_unless_that_is_turned_off(python, folder):
    for flags, is_kept in (["--no-cache"], False), ([], True):
        python("-m", "gsa_jax", "minimize", "himmelblau", *flags, XDG_CACHE_HOME=str(folder / "cache"))
        assert any(folder.glob("cache/gsa_jax/*")) == is_kept


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("minimize rastrigen", "unknown problem"),
        ("minimize model.py:bowl", "--bounds"),
        ("minimize model.py:bowl --bounds 0 1 2", "3 numbers"),
        ("minimize model.py:bowl --bounds 0 1 --dim 2", "--host"),
        ("minimize model.py:dish --bounds 0 1", "no function 'dish'"),
        ("minimize absent.py:bowl --bounds 0 1", "no file"),
        ("minimize broken.py:bowl --bounds 0 1", "SyntaxError"),
        ("minimize quartic --bounds 1 -1", "above upper"),
        ("minimize quartic --steps 0", "n_steps"),
        ("minimize quartic --plot no/where.png", "folder"),
        ("minimize quartic --bounds -inf inf", "must be finite"),
        ("minimize quartic --dim 100000000000", "too many coordinates"),
        ("minimize rosenbrock --dim 1", "at least 2"),
        ("minimize quits.py:bowl --host --json --bounds 0 1 --dim 2", "sys.exit(0)"),
        ("minimize graph.txt --dim 2", "takes no --bounds or --dim"),
        ("minimize model.py", "name the function"),
        ("bench --compare report.json report.json", "lacks 'throughput'"),
        ("bench --compare model.py model.py", "not a whole report"),
    ],
)
def test_a_mistake_gets_one_line(line, words, capsys):
    assert command(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message


@pytest.mark.end_to_end
def test_bench_reports_and_compares(capsys, folder):
    assert command("bench --chains 64 --dims 2 --json old.json --plot a.svg") == 0
    report = json.loads((folder / "old.json").read_text())
    assert [row["dtype"] for row in report["throughput"]] == ["float32", "float64"]
    report["throughput"][0]["evals_per_second"] *= 2
    assert report.pop("spins")[0]["evals_per_second"] > 0  # Older reports have none.
    (folder / "new.json").write_text(json.dumps(report))
    assert command("bench --compare old.json new.json") == 0
    assert "2.00x" in capsys.readouterr().out
