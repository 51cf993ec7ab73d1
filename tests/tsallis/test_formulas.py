import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gsa_jax as gsa
from gsa_jax._tsallis import special
from gsa_jax._tsallis.acceptance import allowed_rise
from gsa_jax._tsallis.visiting import visiting_law

Q_VISITS = [1.0, 1.01, 1.3, 5 / 3, 2.0, 2.62, 2.99]


def student(q, temp):
    if q == 1:
        return stats.norm(scale=np.sqrt(temp / 2))
    return stats.t((3 - q) / (q - 1), scale=temp ** (1 / (3 - q)) / np.sqrt(3 - q))


@pytest.mark.parametrize("q", [1.0, 1 + 1e-7, 1.5, 2.62, 2.99])
def test_cooling_is_equation_14(q, dtype):
    t = np.array([1, 2, 10, 10**6])
    ratio = (
        np.log(2) / np.log1p(t) if q == 1 else np.expm1((q - 1) * np.log(2)) / np.expm1((q - 1) * np.log1p(t))
    )
    np.testing.assert_allclose(gsa.temperature(t, 100.0, q), 100 * ratio, rtol=100 * np.finfo(dtype).eps)


def test_acceptance_has_the_published_values(dtype):
    found = gsa.acceptance_probability(np.array([-1, 0, 1, 2.5, 3, np.inf, np.nan]), 15.0, -5.0)
    np.testing.assert_allclose(found, [1, 1, 0.9184, 0, 0, 0, 0], atol=1e-4)
    for q in (1.0, 1 - 1e-6, 1 + 1e-6):
        assert gsa.acceptance_probability(2.0, 3.0, q) == pytest.approx(np.exp(-2 / 3), rel=1e-5)


@pytest.mark.parametrize("q", [-1000.0, -5.0, 1.0, 2.5])
def test_the_threshold_accepts_with_equation_5(q, dtype):
    uniform = (jnp.arange(100_000, dtype=dtype) + 0.5) / 100_000
    greed = special.nonzero(jnp.asarray(1 - q, dtype))
    rises = np.asarray(allowed_rise(uniform, greed) * 15 / greed)
    for delta in (0.01, 1.0, 30.0):
        expected = np.exp(-delta / 15) if q == 1 else max(1 + (q - 1) * delta / 15, 0) ** (1 / (1 - q))
        assert np.mean(delta < rises) == pytest.approx(expected, abs=2e-5)


def test_the_quick_functions_are_good_to_a_few_roundings():
    x = np.geomspace(1e-30, 1e30, 100_001, dtype=np.float32)
    np.testing.assert_allclose(special.quick_log(jnp.asarray(x)), np.log(x.astype(float)), rtol=1e-6)
    y = np.concatenate([-np.geomspace(1e-20, 5, 5000), np.geomspace(1e-20, 5, 5000)]).astype(np.float32)
    np.testing.assert_allclose(special.quick_exp(jnp.asarray(y)), np.exp(y.astype(float)), rtol=1e-6)
    np.testing.assert_allclose(special.quick_expm1(jnp.asarray(y)), np.expm1(y.astype(float)), rtol=1e-6)
    z = np.linspace(0, 1, 1001, dtype=np.float32)
    np.testing.assert_allclose(
        special.quarter_sine(jnp.asarray(z)), np.sin(np.pi / 2 * z.astype(float)), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("q", "sigma"), [(1.5, 0.4902804589), (2, 1), (2.5, 3.202962723), (2.7, 8.075008954)]
)
def test_mantegna_is_the_appendix(q, sigma, dtype):
    assert np.exp(visiting_law(q, "mantegna", np.dtype(float)).log_scale) == pytest.approx(sigma, rel=1e-9)
    above, below = np.random.default_rng(0).standard_normal((2, 100_000))
    expected = sigma * 3.0 ** (1 / (3 - q)) * above / np.abs(below) ** ((q - 1) / (3 - q))
    assert stats.ks_2samp(np.asarray(gsa.sample_mantegna(1, q, 3.0, 100_000)), expected).pvalue > 1e-3


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.parametrize("q", [1.0, 1 + 1e-6, 1.01, 1.3, 2.0, 2.62])
def test_exact_draws_are_student_t(q, dim, dtype):
    draws = np.asarray(gsa.sample_visiting(jax.random.key(2), q, 2.0, (50_000, dim)), float)
    assert stats.kstest(draws.sum(axis=1) / np.sqrt(dim), student(q, 2.0).cdf).pvalue > 1e-3
    if q > 1.001:
        ratio = np.mean(draws**2, axis=1) / student(q, 2.0).kwds["scale"] ** 2
        assert stats.kstest(ratio, stats.f(dim, (3 - q) / (q - 1)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("q", [*Q_VISITS, 1.2, 1.35, 1.4])
def test_draws_are_finite_and_keep_the_dtype(q, dtype):
    for sampler in (gsa.sample_mantegna, gsa.sample_visiting):
        draws = sampler(0, q, 100.0, (50_000, 5))
        assert draws.dtype == dtype
        assert np.isfinite(draws).all()


@pytest.mark.parametrize("q", Q_VISITS[:-1])
def test_the_log_density_is_scipys(q, dtype):
    points = np.random.default_rng(0).standard_normal((5, 3)) * [[0], [0.1], [1], [10], [100]]
    shape = student(q, 2.0).kwds["scale"] ** 2 * np.eye(3)
    law = (
        stats.multivariate_normal(cov=shape)
        if q == 1
        else stats.multivariate_t(shape=shape, df=(3 - q) / (q - 1))
    )
    rtol = 1e-5 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(gsa.visiting_logpdf(points, q, 2.0), law.logpdf(points), rtol=rtol)


@pytest.mark.parametrize("q", [0.99, 3.0, np.nan])
def test_q_outside_its_range_is_refused(q):
    for call in (
        gsa.GSA,
        gsa.Population,
        lambda q: gsa.temperature(1, 1.0, q),
        lambda q: gsa.sample_mantegna(0, q, 1.0),
    ):
        with pytest.raises(ValueError, match="q_visit"):
            call(q)
