"""Every sample in the manual and the docstrings runs, and so does every example."""

import ast
import doctest
import graphlib
import importlib
import inspect
import math
import pkgutil
import re
import runpy
import shlex
import sys
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import gsa_jax as gsa
from benchmarks.ablations.mechanisms import WITHOUT
from examples import nist, stat5
from gsa_jax._cli.main import main
from gsa_jax._tsallis import stream
from gsa_jax.dimod import GSASampler

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(gsa.__path__, "gsa_jax.")]
FOR_JAX_AND_THE_SOLVER = {"tree_flatten", "tree_unflatten", "is_signed", "arguments"}


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    """Samples write files and change JAX's settings."""
    settings = {
        name: jax.config.values[name]
        for name in (
            "jax_enable_x64",
            "jax_compilation_cache_dir",
            "jax_persistent_cache_min_compile_time_secs",
        )
    }
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    plt.close("all")
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # Or it would keep the folder in which it was first used.


def run_samples(page, capsys):
    """Each `print` is followed by a comment that holds just what it prints."""
    names = {"__name__": "sample"}
    for sample in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if file := re.match(r"# (\w+\.py)\n", sample):
            Path(file[1]).write_text(sample)
        exec(compile(sample, str(page), "exec"), names)
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", sample)


@pytest.mark.end_to_end
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_samples_print_what_it_says_on_a_key_that_nobody_chose(page, monkeypatch, capsys):
    # Any edit of the page draws other keys.
    shift = zlib.crc32(page.read_bytes())
    words_of_int = stream._words_of_int
    monkeypatch.setattr(stream, "_words_of_int", lambda key: words_of_int(key + shift))
    run_samples(page, capsys)


@pytest.mark.end_to_end
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_samples_and_commands_work_as_written(page, request, capsys):
    run_samples(page, capsys)
    text = page.read_text()
    for line in re.findall(r"^gsa-jax (minimize .*)", text, re.MULTILINE):
        words = shlex.split(line, comments=True)
        if words[1].endswith((".txt", ".tsp")):
            words[1] = str(next(request.getfixturevalue("data").glob(f"*/{words[1]}")))
        assert main(words) == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.end_to_end
def test_the_docstrings_are_true():
    # The samples run as in a module of the user's, since the package's own functions are traced as JAX code.
    names = {"__name__": "sample", "gsa": gsa, "jax": jax, "jnp": jnp, "np": np, "math": math}
    outcomes = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 15
    assert not any(outcome.failed for outcome in outcomes)


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert {name for name in vars(gsa) if name[0] != "_"} - {"plot", "dimod"} == set(gsa.__all__) - {
        "__version__"
    }
    exported = [getattr(module, name) for module in (gsa, gsa.problems, gsa.plot) for name in module.__all__]
    classes = [each for each in [*exported, GSASampler] if inspect.isclass(each)]
    members = [name for each in classes for name in vars(each) if name[0] != "_"]
    functions = [each for each in exported if inspect.isfunction(each)]
    arguments = [name for each in functions for name in inspect.signature(each).parameters]
    names = {
        *gsa.__all__,
        *gsa.problems.__all__,
        *gsa.plot.__all__,
        *members,
        *arguments,
    } - FOR_JAX_AND_THE_SOLVER
    assert names - set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", text)))) == set()


def test_imports_run_one_way():
    order = "_version _arrays _limits _settings _programs _branches _hardware _tsallis _problem _numpy "
    order += "problems _core _run _result _continuous _fits _discrete _sampling _host _api plot dimod _cli"
    rank = {name: index for index, name in enumerate(order.split())}
    for path in (ROOT / "gsa_jax").rglob("*.py"):
        layer = path.relative_to(ROOT / "gsa_jax").parts[0].removesuffix(".py")
        imported = re.findall(r"from gsa_jax(?:\.| import )(\w+)", path.read_text())
        assert layer.startswith("__") or all(rank[name] <= rank[layer] for name in imported), path


def test_no_module_imports_itself_through_others():
    imports = {}
    for path in (ROOT / "gsa_jax").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        statements = [
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        imports[module] = {node.module for node in statements}
        imports[module] |= {f"{node.module}.{alias.name}" for node in statements for alias in node.names}
    graphlib.TopologicalSorter(imports).prepare()  # Raises on a cycle, and names it.


def test_every_ablation_still_finds_its_mechanism():
    edits = [edit for edits in WITHOUT.values() for edit in edits]
    assert [edit for edit in edits if (ROOT / "gsa_jax" / edit.path).read_text().count(edit.old) != 1] == []


def run_example(line, monkeypatch):
    name, *arguments = line.split()
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / name))["main"]()


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("quickstart.py", r"(?s)Reached the target.*4,096 chains.*Reached the target"),
        ("paper.py --chains 512 --steps 600", r"1 at 0.00, 4 at 28.27, 6 at 56.55, 4 at 84.82, 1 at 113.09"),
        ("ode_fit.py", r"Adam +frequency [0-2]\..*\ngsa_jax +frequency 3\.(69|70|71)"),
        ("network.py", r"after: \d% of test"),
        ("many_fits.py --fits 64", r"(63|64) of 64"),
        ("cluster.py --atoms 13", r"Energy -44.32680"),
        ("distributed.py --chains-per-device 512", r"Reached the target"),
        ("outer_gradient.py", r"Learned 1\.(49|50)"),
        ("folding.py", r"Energy -"),
        ("time_windows.py", r"(?s)shortest tour.* [1-9]\d* late.*windows.* 0 late"),
        ("rota.py", r"with 0 rules broken"),
        ("planets.py", r"(?s)favours 2 planets.*period of 11\.3 days"),
        ("pictures.py", r"^$"),
    ],
    ids=lambda value: value.split()[0],
)
def test_an_example_finds_its_answer(line, expected, monkeypatch, capsys):
    run_example(line, monkeypatch)
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.end_to_end
def test_the_pool_example_finds_its_answer(python):
    assert "damping 0.300, stiffness 4.000" in python(ROOT / "examples" / "ask_tell.py")


@pytest.mark.end_to_end
def test_the_nist_example_reaches_the_certified_value(data, monkeypatch):
    assert run_example(f"fit_nist.py {data / 'nist' / 'Rat43.dat'}", monkeypatch) == 0


@pytest.mark.end_to_end
def test_the_stat5_model_has_its_published_likelihood(data, x64):
    published = stat5.Parameters(
        epo_decay=0.026982514,
        phosphorylation=15766.507,
        import_alike=97749.379,
        import_mixed=0.016367918,
        export_alike=0.0061702281,
        export_mixed=1.0006797e-05,
        deviations=jnp.array([3.8526120, 6.5914782, 3.1527128]),
    )
    measurements = stat5.read(data / "petab" / "measurementData_Boehm_JProteomeRes2014.tsv")
    assert float(stat5.negative_log_likelihood(published, measurements)) == pytest.approx(138.222, abs=2e-3)


def test_every_nist_model_is_read_correctly(data, x64):
    paths = sorted((data / "nist").glob("*.dat"))
    assert len(paths) == 27
    for fit in map(nist.read, paths):
        assert jax.jit(fit.rss)(fit.certified) == pytest.approx(fit.certified_rss, rel=1e-8, abs=1e-19)
