import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gsa_jax as gsa

QUARTIC = gsa.problems.quartic()


def plain_annealer(x, n_steps, q_accept, is_sequential):
    """The paper's steps (i) to (iv) at q_visit = 2.5 and T(1) = 100. Returns the last and lowest energies."""
    rng, (count, dim) = np.random.default_rng(1), x.shape

    def energy(x):
        return np.sum((x**2 - 8) ** 2 + 5 * x, axis=1) + 57.3293256

    lowest = energy(x)
    for t in range(1, n_steps + 1):
        temp = 100 * (2**1.5 - 1) / ((1 + t) ** 1.5 - 1)
        for mask in np.eye(dim) if is_sequential else [np.ones(dim)]:
            jump = 3.202962723 * temp**2 * rng.normal(size=x.shape) / np.abs(rng.normal(size=(count, 1))) ** 3
            rise = np.maximum(energy(x + mask * jump) - energy(x), 0) / temp
            chance = (
                np.exp(-rise)
                if q_accept == 1
                else np.maximum(1 + (q_accept - 1) * rise, 0) ** (1 / (1 - q_accept))
            )
            x = np.where((rng.random(count) < chance)[:, None], x + mask * jump, x)
            lowest = np.minimum(lowest, energy(x))
    return energy(x), lowest


@pytest.mark.parametrize(
    ("move", "q_accept"), [("sequential", 1.0), ("sequential", -5.0), ("isotropic", 1.0)]
)
def test_the_kernel_has_the_statistics_of_the_papers_steps(move, q_accept, x64):
    starts = np.random.default_rng(0).uniform(-5, 5, (4096, 4))
    annealer = gsa.Annealer(
        QUARTIC.fun, starts=starts, method=gsa.GSA(2.5, q_accept, 100.0, move=move), polish=False
    )
    state, info = jax.lax.scan(lambda state, _: annealer.step(state), annealer.init(3), length=80)
    last, lowest = plain_annealer(starts, 80, q_accept, move == "sequential")
    assert stats.ks_2samp(np.asarray(info.energies[-1]), last).pvalue > 1e-3
    assert stats.ks_2samp(np.asarray(annealer.result(state).chains.fun), lowest).pvalue > 1e-3


def test_the_sixteen_minima_are_those_of_table_1():
    method = gsa.GSA(2.0, 1.0, 1.0)
    result = gsa.minimize(QUARTIC.fun, QUARTIC.bounds, method=method, n_steps=300, history=True)
    levels = [round(minimum.fun / 28.273438, 2) for minimum in result.minima()]
    assert levels == [0] + [1] * 4 + [2] * 6 + [3] * 4 + [4]
    assert sum(minimum.count for minimum in result.minima()) == 4096
    np.testing.assert_allclose(result.x, -2.90353403, rtol=1e-4)
    np.testing.assert_allclose(result.history.temperature, 1 / np.arange(1, 301), rtol=1e-5)


def test_a_few_settled_chains_beside_a_crowd_are_a_minimum():
    def wells(x):
        return jnp.minimum(jnp.minimum((x + 4) ** 2, (x - 4) ** 2 + 0.5), 400 * (x + 1.5) ** 2 + 0.2)

    starts = np.float32([-4] * 20 + [4] * 20 + [-1.5] * 5)[:, None]
    method = gsa.GSA.classical(1e-4)
    result = gsa.minimize(wells, [(-5, 5)], starts=starts, method=method, n_steps=20, polish=False)
    assert [(found.x[0], found.count) for found in result.minima()] == [(-4, 20), (-1.5, 5), (4, 20)]


@pytest.mark.parametrize(("move", "sampler"), [("sequential", "mantegna"), ("isotropic", "exact")])
def test_proposals_stay_inside_the_box_for_every_q(move, sampler, dtype):
    def outside_is_best(x):
        return jnp.where(jnp.all((x >= 1) & (x <= 2)), jnp.sum(x), -1)

    for q in (1, 1.01, 1.3, 5 / 3, 2, 2.62, 2.99):
        method = gsa.GSA(q, sampler=sampler, move=move)
        result = gsa.minimize(
            outside_is_best, [(1, 2)] * 3, method=method, n_chains=256, n_steps=50, polish=False
        )
        assert 3 <= result.fun < 3.5
        assert result.x.dtype == dtype


def test_a_huge_jump_lands_anywhere_and_not_on_a_lattice():
    annealer = gsa.Annealer(lambda x: 1e-9 * x[0], [(0, 1)], method=gsa.GSA(2.9), polish=False)
    landed = np.asarray(annealer.step(annealer.init(0))[1].energies) * 1e9
    assert stats.kstest(landed, "uniform").pvalue > 1e-3
    assert len(np.unique(landed)) > 4000


@pytest.mark.slow
@pytest.mark.parametrize("n_chains", [1, 1001, 4099])
def test_long_sweeps_and_odd_counts_are_exact(n_chains):
    fun, bounds = gsa.problems.rosenbrock(67).fun, [(-2, 2)] * 67
    options = {"n_chains": n_chains, "n_steps": 3, "polish": False, "history": True}
    result = gsa.minimize(fun, bounds, method=gsa.GSA(), **options)
    assert (result.nit, result.nfev, len(result.history.best)) == (3, n_chains * (1 + 3 * 67), 3)
    np.testing.assert_allclose(jax.vmap(fun)(result.chains.x), result.chains.fun, rtol=1e-5)
    assert result.fun == result.chains.fun.min() == result.history.best[-1]

    # A greedy chain is always at its best point.
    greedy = gsa.minimize(fun, bounds, method=gsa.GSA(q_accept=-1e30), **options)
    np.testing.assert_allclose(greedy.history.mean[-1], greedy.chains.fun.mean(), rtol=1e-5)


def test_the_presets_are_the_two_machines():
    assert (gsa.GSA.classical(), gsa.GSA.fast(5.0)) == (gsa.GSA(1, 1), gsa.GSA(2, 1, 5))


@pytest.mark.slow
@pytest.mark.parametrize("method", [gsa.GSA(), gsa.Population()], ids=["gsa", "population"])
def test_stepping_by_hand_is_minimize(method):
    options = {"method": method, "n_chains": 64}
    annealer = gsa.Annealer(QUARTIC.fun, QUARTIC.bounds, polish=False, **options)
    state = annealer.init(5)
    for _ in range(6):
        state, info = annealer.step(state)
    result = gsa.minimize(QUARTIC.fun, QUARTIC.bounds, key=5, n_steps=6, polish=False, **options)
    np.testing.assert_allclose(annealer.result(state).chains.fun, result.chains.fun, rtol=1e-3, atol=1e-3)
    assert (annealer.result(state).nfev, info.best) == (result.nfev, annealer.result(state).fun)


def test_a_second_annealer_compiles_nothing(compilations):
    counts = []
    for high in 1, 2:
        annealer = gsa.Annealer(lambda x: x[0], [(0, high)], method=gsa.GSA(), n_chains=4, polish=False)
        annealer.step(annealer.init(high))
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[1]
