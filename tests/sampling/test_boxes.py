"""Samples and log Z on a box, against closed forms and quadrature."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import gsa_jax as gsa
from benchmarks.densities import DENSITIES, LOG_ROOT_TAU

slow = pytest.mark.slow
BOX = [(-8, 8)] * 2
N_CHAINS = 2048


def bowl(x, width):
    return jnp.sum((x / width) ** 2) / 2


def log_z_of_bowl(width):
    return 2 * (LOG_ROOT_TAU + np.log(width / 16))


def draw(width=1.0, bounds=BOX, **options):
    return gsa.sample(bowl, bounds, args=(np.float32(width),), **{"n_chains": N_CHAINS} | options)


def assert_log_z(samples, exact, most_error=0.1):
    assert samples.success, samples.message
    assert abs(samples.log_z - exact) < 4 * samples.log_z_error < 4 * most_error


def assert_drawn_from(values, distribution):
    """The samples are kin, so they count as a quarter as many."""
    distance = scipy.stats.kstest(np.asarray(values, float), distribution.cdf).statistic
    assert distance < scipy.stats.kstwo.isf(1e-4, len(values) // 4)


@pytest.mark.parametrize(("width", "temperature"), [(1, 1), (1e-4, 1), (0.5, 4), (1e3, 1e-8)])
def test_a_gaussian_at_any_scale_and_temperature(width, temperature):
    samples = draw(width, temperature=temperature)
    deviation = width * temperature**0.5
    assert_log_z(samples, log_z_of_bowl(deviation))
    assert samples.x.shape == (N_CHAINS, 2)
    assert_drawn_from(samples.x[:, 1], scipy.stats.norm(scale=deviation))
    np.testing.assert_allclose(samples.fun, np.sum((samples.x / width) ** 2, axis=1) / 2, rtol=1e-5)


def test_the_path_has_a_gaussians_thermodynamics():
    path = draw(width=0.01).path
    assert np.all(np.diff(path.temperature) < 0)
    assert path.temperature[-1] == 1
    cold = np.asarray(path.temperature) < 1e4  # Where the walls play no part.
    assert cold.sum() > 10
    np.testing.assert_allclose(
        path.log_z[cold], log_z_of_bowl(0.01 * path.temperature[cold] ** 0.5), atol=0.2
    )
    np.testing.assert_allclose(path.mean_energy[cold], path.temperature[cold], rtol=0.15)
    np.testing.assert_allclose(path.heat_capacity[cold], 1, rtol=0.4)


@slow
def test_the_stated_error_is_the_real_one():
    runs = [draw(width=0.1, key=key) for key in range(60)]
    scores = np.array([(run.log_z - log_z_of_bowl(0.1)) / run.log_z_error for run in runs])
    assert np.mean(abs(scores) < 2) >= 0.85
    assert 0.6 < scores.std() < 1.3
    assert abs(scores.mean()) < 4 / 60**0.5


def test_a_function_that_is_flat_gives_the_uniform_distribution():
    samples = draw(width=np.inf)
    assert (samples.success, samples.log_z, len(samples.path.log_z)) == (True, 0, 1)
    assert_drawn_from(samples.x[:, 0], scipy.stats.uniform(-8, 16))


def test_a_wall_cuts_the_distribution_off():
    samples = draw(bounds=[(1, 3), (-8, 8)])
    inside = scipy.stats.norm.cdf(3) - scipy.stats.norm.cdf(1)
    assert_log_z(samples, log_z_of_bowl(1) + np.log(8 * inside))
    assert_drawn_from(samples.x[:, 0], scipy.stats.truncnorm(1, 3))


@pytest.mark.long_search
@pytest.mark.parametrize("name", ["quartic 4", "two modes 10", "tilted 20", "wells 30"])
def test_hard_densities_in_both_precisions(name, dtype):
    density = DENSITIES[name]()
    samples = gsa.sample(density.energy, density.bounds)
    assert_log_z(samples, density.log_z, most_error=0.06)
    assert not density.weight_error(samples.x) > 0.04


@pytest.mark.long_search
def test_a_linear_models_evidence_and_posterior():
    rng = np.random.default_rng(0)
    design = np.vander(np.linspace(0, 1, 30), 4)
    data = design @ [2, -1, 0.5, 1] + rng.normal(size=30) / 10

    def energy(weights):
        """With a standard normal prior."""
        return -jax.scipy.stats.norm.logpdf(data, design @ weights, 0.1).sum() + weights @ weights / 2

    samples = gsa.sample(energy, [(-10, 10)] * 4)
    evidence = scipy.stats.multivariate_normal(cov=design @ design.T + np.eye(30) / 100).logpdf(data)
    assert_log_z(samples, evidence + 4 * (LOG_ROOT_TAU - np.log(20)))
    covariance = np.linalg.inv(100 * design.T @ design + np.eye(4))
    whitened = (samples.x - 100 * covariance @ design.T @ data) @ np.linalg.cholesky(
        np.linalg.inv(covariance)
    )
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(4), atol=0.1)


@pytest.mark.long_search
def test_basins_are_the_modes_with_their_weights():
    """They are close together in a wide box, and the deepest is not the heaviest."""
    centres = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.5]])
    widths = np.array([0.1, 0.03, 0.05])
    weights = np.array([0.7, 0.27, 0.03])

    def energy(x):
        logs = jax.scipy.stats.norm.logpdf(x, centres, widths[:, None]).sum(axis=1)
        return -jax.nn.logsumexp(logs, b=weights)

    samples = gsa.sample(energy, [(-100, 100)] * 2)
    basins = samples.basins()
    np.testing.assert_allclose([basin.x for basin in basins], centres, atol=1e-3)
    np.testing.assert_allclose([basin.weight for basin in basins], weights, atol=0.03)
    np.testing.assert_allclose([basin.fun for basin in basins], np.log(2 * np.pi * widths**2 / weights), 1e-3)
    assert len(samples.basins(limit=2)) == 2


@slow
def test_a_pytree_of_logarithmic_periodic_integer_and_fixed_coordinates():
    def energy(p):
        poisson = jax.scipy.stats.poisson.logpmf(p["count"], 1.5)
        return (jnp.log(p["rate"]) - 1) ** 2 / 2 - 4 * jnp.cos(p["angle"]) - poisson + p["fixed"]

    def flag(chosen):
        return {name: name == chosen for name in ("rate", "angle", "count", "fixed")}

    bounds = gsa.Bounds(
        lower={"rate": 1e-5, "angle": 0.0, "count": 0, "fixed": 2.0},
        upper={"rate": 1e5, "angle": 2 * np.pi, "count": 14, "fixed": 2.0},
        log=flag("rate"),
        periodic=flag("angle"),
        integer=flag("count"),
    )
    samples = gsa.sample(energy, bounds, n_chains=4096)
    assert_log_z(samples, LOG_ROOT_TAU + np.log(scipy.special.i0(4) / np.log(1e10) / 15) - 2)
    assert_drawn_from(np.log(samples.x["rate"]), scipy.stats.norm(1))
    assert_drawn_from((samples.x["angle"] + np.pi) % (2 * np.pi) - np.pi, scipy.stats.vonmises(4))
    shares = np.bincount(np.asarray(samples.x["count"], int), minlength=15) / 4096
    np.testing.assert_allclose(shares, scipy.stats.poisson.pmf(np.arange(15), 1.5), atol=0.04)


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_undefined_points_have_no_weight(outside):
    def disc(x, outside):
        return jnp.where(x @ x < 4, x @ x / 2, outside)

    samples = gsa.sample(disc, BOX, args=(outside,), n_chains=8192)
    assert_log_z(samples, log_z_of_bowl(1) + np.log(1 - np.exp(-2)))
    assert samples.fun.max() < 2


@slow
@pytest.mark.parametrize("is_on_host", [False, True])
def test_numpy_code(is_on_host):
    n_calls = []
    offset = 0 if is_on_host else 1e9  # A host function's values follow the user's settings.

    def energy(x):
        n_calls.append(1)
        return offset + (np.asarray(x)[0] - 1) ** 2 / 2

    fun = gsa.host_function(energy) if is_on_host else energy
    samples = gsa.sample(fun, [(-8, 8)], n_chains=1024)
    assert_log_z(samples, LOG_ROOT_TAU - math.log(16) - offset)
    assert not is_on_host or len(n_calls) - 3 <= samples.nfev <= len(n_calls)
    (basin,) = samples.basins()
    assert (basin.weight, round(float(basin.x[0]), 1)) == (1, 1)


@slow
def test_a_posterior_that_is_finer_than_float32_is_no_success_and_is_right_in_float64():
    def near_a_date(x, date):
        return jnp.sum(((x - date) / 0.01) ** 2) / 2

    def dated():
        return gsa.sample(near_a_date, [(2.45e6, 2.46e6)], args=(2459000.5,), n_chains=N_CHAINS)

    coarse = dated()
    assert not coarse.success
    assert "rounding of x" in coarse.message
    with jax.enable_x64(True):
        assert_log_z(dated(), LOG_ROOT_TAU + math.log(0.01 / 1e4))


@slow
def test_it_works_under_jit_and_vmap():
    widths = jnp.array([0.1, 1.0, 0.0])
    batch = jax.jit(jax.vmap(lambda width: gsa.sample(bowl, BOX, args=(width,), n_chains=N_CHAINS)))(widths)
    assert batch.success.tolist() == [True, True, False]
    for index in range(2):
        samples = jax.tree.map(lambda field: field[index], batch)  # noqa: B023
        assert_log_z(samples, log_z_of_bowl(widths[index]))
        assert np.nanmin(samples.path.temperature) == 1
    np.testing.assert_allclose(samples.basins()[0].x, 0, atol=1e-3)
    with pytest.raises(ValueError, match="batch"):
        batch.basins()


@slow
@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: jnp.sum(x) * np.nan, "not finite at any start"),
        (lambda x: jnp.where(x[0] > 7, -np.inf, 0), "returned -inf"),
        (lambda x: 1e7 + bowl(x, 1), "rounded by.*jax_enable_x64"),
        (lambda x: jnp.where(jnp.sum(x**2) < 0.5, 0, np.inf), "Raise n_chains from 2,048"),
    ],
)
def test_a_run_that_cannot_be_trusted_says_why(fun, words):
    samples = gsa.sample(fun, BOX, n_chains=N_CHAINS)
    assert not samples.success
    assert re.search(words, samples.message)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": None}, "needs finite bounds"),
        ({"bounds": [(0, np.inf)] * 2}, "needs finite bounds"),
        ({"bounds": gsa.Permutation(4)}, "cannot sample tours or orders"),
        ({"temperature": 0}, "temperature must"),
        ({"temperature": np.inf}, "temperature must"),
        ({"temperature": [1, 2]}, "temperature must"),
        ({"n_chains": 10}, "at least 64"),
        ({"n_chains": 2**29}, "memory"),
        ({"n_chains": 2**30}, "too many chains"),
    ],
)
def test_what_it_cannot_take_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        draw(**options)
