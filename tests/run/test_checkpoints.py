import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gsa_jax as gsa
from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._programs import programs
from gsa_jax._run.storage import VERSIONS
from tests.stored.calls import CALLS, TABLE, misfits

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


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run.npz"
    script = f"""
import os, signal, time, jax, gsa_jax as gsa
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
    header = json.loads(arrays["header"].tobytes()) | {"version": VERSIONS["checkpoint"] + 1}
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    newer = saved.read_bytes()
    header["version"] -= 1
    del header["step"]
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    stepless = saved.read_bytes()
    np.savez(saved, other=np.zeros(3))
    cases = {stepless: "lacks 'step'"}
    cases |= {
        newer: "newer",
        saved.read_bytes(): "not a gsa_jax",
        b"a,b\n": "not a gsa_jax",
        b"": "truncated",
    }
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


@pytest.mark.slow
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
    if name != "noisy":  # Whose best value is an estimate, which may rise.
        assert result.fun <= held["history/best/value"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_todays_checkpoints_name_their_arrays_as_the_stored_ones_of_this_version_do(name, tmp_path):
    """If this fails, give a renamed field its old name in `_STORED_AS`, or else raise the version."""
    path = tmp_path / "run.npz"
    CALLS[name](history=True, checkpoint=path, callback=lambda snapshot: snapshot.step >= 6)
    stored = STORED / f"checkpoint-{VERSIONS['checkpoint']}-{name}.npz"
    with np.load(path) as new, np.load(stored) as old:
        assert set(new) == set(old)


def is_order(x):
    return sorted(x) == list(range(9))


# For each kind of call: the value at a point, and which points exist.
KINDS = {
    "spins": (lambda s: s @ (TABLE - 25) @ s, lambda s: set(s) <= {-1, 1}),
    "sparse-spins": (
        lambda x: sum(part @ (TABLE - 25) @ part for part in x.reshape(10, 9)),
        lambda x: set(x) <= {0, 1},
    ),
    "tour": (lambda x: TABLE[x, np.roll(x, -1)].sum(), is_order),
    "permutation": (lambda x: TABLE[np.arange(9), x].sum(), is_order),
    "move": (lambda x: TABLE[np.arange(9), x].sum(), is_order),
    "periodic fit": (lambda p: np.sum(misfits(np, p) ** 2), lambda p: 0 <= p[0] <= 1 and 0 <= p[1] <= 7),
}
PERIODIC = gsa.Bounds([0, 0], [1, 7], periodic=[False, True])
# The stored calls have compiled their programs already.
SOLVERS = CALLS | {"periodic fit": partial(gsa.least_squares, partial(misfits, jnp), PERIODIC)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    rules=st.fixed_dictionaries(
        {"n_steps": st.integers(1, 40)},
        optional={"max_evals": st.integers(10**6, 2 * 10**6), "patience": st.integers(1, 9)},
    ),
    pause=st.integers(1, 20),
    key=st.integers(0, 2**63),
)
def test_every_kind_of_run_is_true_to_its_point_and_resumes_unchanged(
    kind, rules, pause, key, tmp_path_factory
):
    value_at, exists = KINDS[kind]
    solve = partial(SOLVERS[kind], key=key, n_chains=8, history=True, **rules)
    path = tmp_path_factory.mktemp("run") / "run.npz"
    unbroken = solve()
    stopped = solve(checkpoint=path, callback=lambda state: state.step >= pause)
    resumed = solve(checkpoint=path)
    for result in unbroken, stopped:
        own_value = float(value_at(np.asarray(result.x)))
        assert result.fun == result.chains.fun.min() == pytest.approx(own_value, rel=1e-5)
        assert all(map(exists, np.asarray(result.chains.x).tolist()))
        assert result.nfev <= rules.get("max_evals", np.inf)
    np.testing.assert_array_equal(resumed.chains.x, unbroken.chains.x)
    assert (resumed.nit, resumed.nfev, resumed.status) == (unbroken.nit, unbroken.nfev, unbroken.status)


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


def test_a_file_from_before_tolerances_had_units_resumes(tmp_path, monkeypatch):
    def solve(**options):
        small = gsa.Constraint(lambda x: 1e-9 * jnp.sum(x), lower=0)
        return run(tmp_path / "run.npz", constraints=small, **BRIEF, **options)

    with monkeypatch.context() as patched:
        patched.setattr(ConstraintLimits, "in_units_of", lambda limits, sizes: limits)
        stopped = solve(callback=lambda state: state.step >= 2)
    resumed = solve()
    assert resumed.nit == 5
    np.testing.assert_array_equal(resumed.history.mean[:2], stopped.history.mean)
