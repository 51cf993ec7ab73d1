import math
import signal
import subprocess
import sys
import traceback
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize

import gsa_jax as gsa
from gsa_jax._hardware import Hardware

BOUNDS = [(-2, 2)] * 3


def rosenbrock(x):
    assert type(x) is np.ndarray
    assert np.abs(x).max() <= 2
    return scipy.optimize.rosen(x.T)


@pytest.mark.slow
def test_every_way_of_calling_gives_the_same_answer(x64):
    ways = [{}, {"vectorized": True}, {"workers": lambda f, points: list(map(f, points))}]
    functions = [gsa.host_function(rosenbrock, **way) for way in ways]
    functions += [gsa.host_function(f, workers=2) for f in (scipy.optimize.rosen, lambda x: rosenbrock(x))]
    results = [gsa.minimize(function, BOUNDS, n_steps=6) for function in functions]
    for result in results:
        np.testing.assert_allclose(result.x, 1, atol=1e-3)
        assert (result.nfev, result.njev) == (results[0].nfev, 0)


def test_an_exception_arrives_as_itself_with_its_traceback(x64):
    error, calls = KeyError("simulator"), []

    def breaks(x):
        calls.append(x)
        if len(calls) == 100:
            raise error
        return 0.0

    with pytest.raises(KeyError) as caught:
        gsa.minimize(gsa.host_function(breaks), BOUNDS)
    assert (caught.value, len(calls)) == (error, 100)
    assert traceback.extract_tb(caught.tb)[-1].name == "breaks"


def test_an_interrupt_inside_the_function_keeps_the_best_point(x64):
    values = []

    def interrupted(x):
        if len(values) == 100:
            raise KeyboardInterrupt
        values.append(rosenbrock(x))
        return values[-1]

    result = gsa.minimize(gsa.host_function(interrupted), BOUNDS)
    assert (result.status, result.fun, result.nfev) == (gsa.Status.INTERRUPTED, min(values), 100)


@pytest.mark.slow
def test_constraints_and_args_work_on_the_host(x64):
    on_circle = gsa.Constraint(gsa.host_function(lambda x: math.hypot(*x)), 1, 1)
    fun = gsa.host_function(lambda x, weights: x @ weights)
    result = gsa.minimize(fun, [(-2, 2)] * 2, args=([3, 4],), constraints=on_circle, n_steps=32)
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-3)


def test_a_spent_iterator_is_an_error_and_not_an_answer(x64):
    values = iter(range(20))
    with pytest.raises(StopIteration):
        gsa.minimize(gsa.host_function(lambda x: next(values)), BOUNDS)


def test_the_function_runs_under_the_users_settings():
    def noise_at_rest(x):
        return float(jax.random.normal(jax.random.key(0))) + 0 * x[0]

    assert gsa.dual_annealing(noise_at_rest, [(-1, 1)] * 4, maxfun=50, rng=0).fun == noise_at_rest([0])


@pytest.mark.slow
def test_an_error_in_a_worker_keeps_its_message_and_a_signal_leaves_no_orphan():
    command = [sys.executable, Path(__file__).with_name("failing_workers.py")]
    # The workers hold the pipe too, so it closes only when they have ended.
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.stdout.split("\n") == ["Failure: rig 7: overheated, in breaks", "guarded 0.0", ""], (
        done.stderr
    )
    assert done.returncode == -signal.SIGTERM


def test_it_runs_where_jax_has_no_cpu_back_end(monkeypatch):
    def only_the_default(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", only_the_default)
    monkeypatch.setattr(Hardware, "is_cpu", False)
    result = gsa.minimize(
        gsa.host_function(lambda x: (x[0] - 1) ** 2), [(0, 3)], method=gsa.GSA(), polish=False
    )
    assert result.x[0] == pytest.approx(1, abs=0.1)


def test_a_budget_that_ends_among_the_descents_is_named_by_the_status(x64):
    for max_evals in range(400, 900, 100):
        result = gsa.minimize(gsa.host_function(rosenbrock), BOUNDS, max_evals=max_evals, key=1)
        assert (result.status, result.nfev <= max_evals) == (gsa.Status.MAX_EVALS, True)


def test_a_descent_wastes_no_differences_and_ends_with_central_ones(x64):
    points = []

    def recorded(x):
        points.append(x.copy())
        return rosenbrock(x)

    result = gsa.minimize(gsa.host_function(recorded), BOUNDS, method=gsa.GSA(), n_chains=1, n_steps=6)
    np.testing.assert_allclose(result.x, 1, atol=1e-9)  # Forward differences stop at about 1e-5.

    values = scipy.optimize.rosen(np.transpose(points))
    is_difference = np.r_[False, np.abs(np.diff(points, axis=0)).max(axis=1) < 1e-4]
    is_descending = np.cumsum(is_difference) > 0
    is_refused = is_descending & ~is_difference & (values > 1.01 * np.minimum.accumulate(values))
    is_followed_by_differences = np.roll(is_difference, -1)[is_refused]
    assert is_followed_by_differences.mean() < 0.5
