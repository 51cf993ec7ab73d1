import json

import pytest

from gsa_jax._cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    source = "import math\ndef bowl(x):\n    print('hello')\n    return (x[0] + 2) ** 2 + math.fabs(x[1])\n"
    (tmp_path / "model.py").write_text(source)
    (tmp_path / "broken.py").write_text("def bowl(:")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def command(line):
    try:
        return main(line.split())
    except SystemExit as ended:
        return ended.code


def test_a_users_function_with_negative_bounds_prints_clean_json(capsys):
    assert command("minimize model.py:bowl --host --bounds -5 5 -1e0,-1e-3 --json") == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([-2, -1e-3], abs=1e-6)


def test_a_missed_target_exits_with_1_and_still_writes_its_files(capsys, folder):
    assert (
        command("minimize quartic --method gsa --steps 5 --target -1e3 --plot a.png --checkpoint a.npz") == 1
    )
    assert "target was not reached" in capsys.readouterr().out
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "a.npz").exists()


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
    (folder / "new.json").write_text(json.dumps(report))
    assert command("bench --compare old.json new.json") == 0
    assert "2.00x" in capsys.readouterr().out
