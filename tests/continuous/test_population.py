import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gsa_jax as gsa
from examples import nist


@pytest.mark.slow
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
