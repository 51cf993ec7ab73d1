import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gsa_jax as gsa
from examples import nist
from gsa_jax._continuous import population


def test_units_of_value_and_length_do_not_matter(x64):
    def fun(x, height, unit):
        return height * gsa.problems.rastrigin().fun(x / unit - 1.5)

    for height, unit in [(1, 1), (1e-12, 1e6), (1e12, 1e-19)]:
        result = gsa.minimize(
            fun, [(-5 * unit, 5 * unit)] * 10, args=(np.float64(height), np.float64(unit)), n_steps=64
        )
        np.testing.assert_allclose(result.x, 1.5 * unit, rtol=1e-6)


def test_shaped_jumps_follow_a_rotated_valley_without_gradients(x64):
    rotation = stats.ortho_group.rvs(10, random_state=0) * np.logspace(0, 3, 10)
    result = gsa.minimize(
        lambda x: jnp.abs((x - 1) @ rotation).sum(), [(-5, 5)] * 10, polish=False, target=1e-6
    )
    assert result.status == gsa.Status.TARGET
    assert result.nit < 200


def test_himmelblau_has_four_minima():
    problem = gsa.problems.himmelblau()
    found = sorted(minimum.x.tolist() for minimum in gsa.minimize(problem.fun, problem.bounds).minima(4))
    expected = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_search_leaves_an_unbounded_start_far_behind():
    result = gsa.minimize(lambda x: jnp.sum(jnp.abs(x - 1e4)), x0=jnp.zeros(3), polish=False)
    np.testing.assert_allclose(result.x, 1e4, rtol=1e-5)


@pytest.mark.slow
def test_relaxing_finds_the_26_atom_cluster(x64):
    problem = gsa.problems.lennard_jones(26)
    result = gsa.minimize(problem.fun, problem.bounds, method=gsa.Population(relax=True), target=-108.3155)
    assert result.fun == pytest.approx(-108.315616, abs=2e-4)
    assert result.njev == result.nfev


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Thurber", "MGH09", "Rat43"])
def test_nist_fits_reach_the_certified_values(name, data, x64):
    fit = nist.read(data / "nist" / f"{name}.dat")
    result = gsa.minimize(fit.rss, fit.bounds, n_steps=128)
    assert result.fun <= fit.target
    np.testing.assert_allclose(result.x, fit.certified, rtol=1e-4)


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x))


@pytest.mark.long_search
def test_a_steep_funnel_of_wells_beats_a_wide_one_that_is_nearly_as_deep():
    def fun(x):
        return jnp.minimum(rastrigin(x - 2) + 1, 3 * rastrigin(x + 3))

    for key in range(4):
        np.testing.assert_allclose(gsa.minimize(fun, [(-5, 5)] * 6, key=key).x, -3, atol=1e-3)


def test_the_descents_sweeps_are_counted_and_keep_to_the_box(monkeypatch):
    seen = []

    def logged(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), jax.lax.stop_gradient(x))
        return rastrigin(x)

    monkeypatch.setattr(population, "_count_trials", lambda *_: 4)  # A callback would turn them off.
    bounds = gsa.Bounds([0.3, -4, -np.inf], [5, 4, np.inf], integer=[False, True, False])
    result = gsa.minimize(logged, bounds, x0=np.ones(3), n_chains=4, n_steps=8)
    points = np.array(seen)
    assert len(points) == result.nfev
    assert (points[:, 0] >= np.float32(0.3)).all()
    assert set(points[:, 1]) <= set(range(-4, 5))
    assert result.fun == pytest.approx(float(jax.vmap(rastrigin)(points).min()), abs=1e-4)
