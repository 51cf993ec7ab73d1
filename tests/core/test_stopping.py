import _thread
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._core.count import Count

PROBLEM = gsa.problems.rosenbrock(10)


@pytest.fixture(params=[gsa.GSA(), gsa.Population()], ids=["gsa", "population"])
def run(request):
    def minimize(**options):
        return gsa.minimize(
            PROBLEM.fun, PROBLEM.bounds, **{"method": request.param, "n_chains": 64} | options
        )

    return minimize


def test_each_rule_is_named_by_the_status(run):
    one = run(n_steps=1)
    assert (one.nit, one.status, one.success) == (1, gsa.Status.N_STEPS, True)
    reached, missed = run(n_steps=10**12, target=20.0), run(n_steps=5, target=-1.0)
    assert (reached.status, reached.success, bool(reached.fun <= 20)) == (gsa.Status.TARGET, True, True)
    assert (missed.status, missed.success, "not reached" in missed.message) == (
        gsa.Status.N_STEPS,
        False,
        True,
    )
    assert run(n_steps=10**12, max_time=0.3).status == gsa.Status.MAX_TIME
    spent = run(n_steps=10**12, max_evals=100_000)
    assert spent.status == gsa.Status.MAX_EVALS
    assert 90_000 < spent.nfev <= 100_000


def test_patience_is_exact(run):
    result = run(n_steps=10**6, patience=7, polish=False, history=True)
    best = np.asarray(result.history.best)
    assert result.status == gsa.Status.PATIENCE
    assert np.flatnonzero(best[7:] == best[:-7]).tolist() == [result.nit - 8]


def test_a_long_patience_is_waited_out():
    result = gsa.minimize(PROBLEM.fun, [(1, 1)] * 10, n_chains=64, patience=2500)
    assert (result.status, result.nit) == (gsa.Status.PATIENCE, 2500)


def test_the_history_is_finite_across_restarts(run):
    assert np.isfinite(run(n_steps=1000, history=True).history).all()


def test_a_small_budget_takes_fewer_chains(run):
    assert 25 < run(n_chains=None, max_evals=50).nfev <= 50


def test_watching_changes_no_bits(run, capsys, tmp_path):
    seen = []
    plain = run(n_steps=100)
    assert capsys.readouterr() == ("", "")
    watched = run(
        n_steps=100, history=True, callback=seen.append, progress=True, checkpoint=tmp_path / "run.npz"
    )
    np.testing.assert_array_equal(watched.chains.x, plain.chains.x)
    assert "100%" in capsys.readouterr().err
    assert [snapshot.step for snapshot in seen[:3] + seen[-1:]] == [1, 2, 3, 100]
    assert seen[1].fun == watched.history.best[1] == pytest.approx(float(PROBLEM.fun(seen[1].x)), rel=1e-5)
    assert seen[1].temperature == watched.history.temperature[1]
    assert 0 < seen[1].acceptance_rate == watched.history.acceptance_rate[1] < 1


def test_a_callback_can_stop_the_run(run):
    result = run(n_steps=10**9, callback=lambda snapshot: snapshot.step >= 3)
    assert (result.status, result.nit) == (gsa.Status.CALLBACK, 3)


@pytest.fixture
def keyboard():
    """A process that a script starts in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_returns_the_best_point_and_saves_the_run(run, tmp_path, keyboard):
    def interrupt_soon(snapshot):
        if snapshot.step == 1:
            threading.Timer(0.1, _thread.interrupt_main).start()

    options = {"n_steps": 10**9, "max_time": 60, "checkpoint": tmp_path / "run.npz"}
    result = run(callback=interrupt_soon, **options)
    assert result.status == gsa.Status.INTERRUPTED
    assert result.fun == pytest.approx(float(PROBLEM.fun(result.x)), rel=1e-4, abs=1e-9)
    assert run(callback=lambda _: True, **options).nit >= result.nit > 1


@pytest.mark.slow
def test_the_traced_driver_keeps_the_same_schedule(run):
    options = {"n_steps": 500, "max_evals": 20_000, "history": True, "polish": False}
    hosted, traced = run(**options), jax.jit(lambda: run(**options))()
    assert (traced.status, traced.nit, traced.nfev) == (gsa.Status.MAX_EVALS, hosted.nit, hosted.nfev)
    assert np.isfinite(traced.history.best).tolist() == [step < hosted.nit for step in range(500)]


def test_counts_are_exact_beyond_32_bits():
    spent = jnp.full(3000, 1_000_000_007, jnp.int32)
    count = jax.device_get(jax.lax.fori_loop(0, 1000, lambda _, count: count.plus_all(spent), Count.of(0)))
    assert count.exact() == 3000 * 1000 * 1_000_000_007
    assert count.short_of(Count.of(count.exact() + 5)) == 5
