import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._programs import programs
from tests.stored.calls import CALLS

STORED = Path(__file__).parent.parent / "stored"
PROBLEM = gsa.problems.rosenbrock(10)
BRIEF = {"method": gsa.GSA(), "n_steps": 5, "polish": False}


def run(path, **options):
    given = {"fun": PROBLEM.fun, "bounds": PROBLEM.bounds, "n_chains": 64, "n_steps": 200, "history": True}
    return gsa.minimize(**given | options, checkpoint=path)


def assert_same(first, second):
    for left, right in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(left, right)


@pytest.fixture
def saved(tmp_path):
    run(tmp_path / "run.npz", callback=lambda snapshot: snapshot.step >= 20)
    return tmp_path / "run.npz"


def test_a_stopped_run_resumes_to_the_same_bits(saved):
    steps = []
    assert_same(run(saved, callback=lambda snapshot: steps.append(snapshot.step)), run(None))
    assert steps[0] > 20
    assert_same(run(saved), run(None))


def test_a_run_in_slices_of_time_has_the_same_bits(tmp_path):
    for _ in range(300):
        if run(tmp_path / "run.npz", n_steps=40, max_time=0.003).nit == 40:
            break
    assert_same(run(tmp_path / "run.npz", n_steps=40), run(None, n_steps=40))


def test_a_finished_run_is_polished_by_a_process_that_has_timed_no_step(tmp_path):
    first = run(tmp_path / "run.npz", n_steps=2, max_time=600)
    for program in programs.entries.values():
        if hasattr(program, "step_seconds"):
            program.step_seconds = np.inf
    assert_same(run(tmp_path / "run.npz", n_steps=2, max_time=600), first)
    assert first.njev > 0


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run.npz"
    script = f"""
import os, signal, time, jax, gsa_jax as gsa
jax.config.update("jax_disable_most_optimizations", {jax.config.read("jax_disable_most_optimizations")})
syncs = []
def die_in_the_second_write(descriptor):
    syncs.append(descriptor)
    if len(syncs) == 2:
        os.truncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die_in_the_second_write
problem = gsa.problems.rosenbrock(10)
gsa.minimize(problem.fun, problem.bounds, n_chains=64, n_steps=200, history=True, checkpoint={str(path)!r},
             callback=lambda _: time.sleep(0.3))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert path.exists()
    assert_same(run(path), run(None))
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(-4, 5)] * 10}, "other bounds"),
        ({"key": 1}, "other key"),
        ({"n_steps": 300}, r"other n_steps \(200, not 300\)"),
        ({"method": gsa.Population(2.0)}, "other method"),
        ({"fun": lambda x: 1.01 * PROBLEM.fun(x)}, "other objective values"),
    ],
)
def test_a_file_from_another_call_is_refused_and_kept(saved, options, words):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(saved, **options)
    assert saved.read_bytes() == before


def test_a_bad_file_is_refused_and_kept(saved):
    good, arrays = saved.read_bytes(), dict(np.load(saved, allow_pickle=False))
    header = json.loads(arrays["header"].tobytes()) | {"version": 4}
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    newer = saved.read_bytes()
    np.savez(saved, other=np.zeros(3))
    cases = {newer: "newer", saved.read_bytes(): "not a gsa_jax", b"a,b\n": "not a gsa_jax", b"": "truncated"}
    cases |= {good[:-50]: "truncated", good[:900] + bytes(50) + good[950:]: "damaged"}
    cases |= {(STORED / "result-1.npz").read_bytes(): "result file, not a checkpoint"}
    for content, words in cases.items():
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            run(saved)
        assert saved.read_bytes() == content


def test_a_full_disk_leaves_the_last_file_and_the_run_going(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert run(saved).nit == 200
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, ["run.npz"])


def test_a_result_comes_back_whole(tmp_path):
    x0 = {"w": np.zeros((2, 1), np.float32), "name": "line", "parts": (1.0, None)}
    result = gsa.minimize(
        lambda x: (x["w"] ** 2).sum() + x["parts"][0],
        gsa.Bounds(-1, 1),
        x0=x0,
        method=gsa.GSA(),
        n_steps=5,
        n_chains=8,
        history=True,
        polish=False,
    )
    with pytest.raises(ValueError, match="folder that exists"):
        result.save(tmp_path / "missing" / "result")
    result.save(tmp_path / "result")
    loaded = gsa.Result.load(tmp_path / "result")
    assert_same(loaded, result)
    assert (repr(loaded), loaded.x["name"]) == (repr(result), "line")
    assert_same(loaded.minima(), result.minima())


def test_version_1_files_still_open(tmp_path):
    result = gsa.Result.load(STORED / "result-1.npz")
    assert (result.nit, result.status, result.chains.x.shape) == (8, gsa.Status.CALLBACK, (64, 10))
    assert result.fun <= result.history.best[-1]
    assert (
        result.fun
        == result.minima()[0].fun
        == pytest.approx(float(PROBLEM.fun(result.x)), rel=1e-3, abs=1e-9)
    )
    resumed = run(shutil.copy(STORED / "checkpoint-1.npz", tmp_path))
    np.testing.assert_array_equal(resumed.history.mean[:8], result.history.mean)
    assert resumed.nit == 200


@pytest.mark.parametrize("stored", sorted(STORED.glob("checkpoint-*-*.npz")), ids=lambda path: path.stem)
def test_a_stored_checkpoint_of_each_kind_resumes_with_all_it_held(stored, tmp_path):
    _, version, name = stored.stem.split("-", maxsplit=2)
    held = dict(np.load(stored))
    steps = []
    result = CALLS[name](history=True, checkpoint=shutil.copy(stored, tmp_path), callback=steps.append)
    n_saved = len(held["history/mean"])
    count = "tally/evals/low" if version == "1" else "evals/low"
    assert steps[0].step >= n_saved >= 4
    assert steps[0].nfev >= held[count] > 0
    np.testing.assert_array_equal(result.history.mean[:n_saved], held["history/mean"])
    assert (result.success, len(result.history.mean)) == (True, result.nit)
    assert result.fun <= held["history/best/value"][-1]


def test_a_stored_fit_of_version_2_opens():
    result = gsa.Result.load(STORED / "result-2.npz")
    assert np.asarray([result.x, result.stderr]) == pytest.approx(
        np.array([[1.06, 1.96], [0.1058, 0.05657]]), rel=1e-3
    )
    assert (result.status, result.minima()[0].polished) == (gsa.Status.CONVERGED, True)


@pytest.mark.parametrize("wrap", [lambda f: f, gsa.host_function], ids=["jax", "host"])
def test_other_args_are_refused(wrap, tmp_path):
    def solve(a):
        fun = wrap(lambda x, a: (x[0] - a) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        return gsa.minimize(fun, [(-3, 3)] * 2, args=(a,), checkpoint=tmp_path / "run.npz", **BRIEF)

    solve(1.0)
    with pytest.raises(ValueError, match="other args"):
        solve(1.1)


def test_a_noisy_function_that_changes_folder_resumes_from_the_same_private_file(tmp_path, monkeypatch):
    def noisy(x):
        os.chdir(tmp_path / "scratch")
        return x @ x + rng.normal()

    def solve(**options):
        monkeypatch.chdir(tmp_path)
        return gsa.minimize(gsa.host_function(noisy), [(-3, 3)] * 2, checkpoint="run.npz", **BRIEF | options)

    rng = np.random.default_rng(0)
    (tmp_path / "scratch").mkdir()
    assert solve(callback=lambda state: state.step >= 2).nit == 2
    (tmp_path / "run.npz").chmod(0o600)
    assert solve().nfev == 4 * (1 + 2 * 5)
    assert ((tmp_path / "run.npz").stat().st_mode & 0o777, os.listdir(tmp_path / "scratch")) == (0o600, [])


def test_a_stored_fit_of_version_3_opens_with_its_intervals():
    result = gsa.Result.load(STORED / "result-3.npz")
    half_widths = 4.3027 * np.array([0.1058, 0.05657])  # Student's t with 2 degrees of freedom.
    np.testing.assert_allclose(result.intervals[1] - result.x, half_widths, rtol=1e-3)
    assert (result.dof, result.compiled) == (2, True)
