from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import gsa_jax as gsa

T = np.linspace(0, 1, 20)
Y = 1 + 2 * T + 0.1 * np.random.default_rng(0).normal(size=20)
BOUNDS = gsa.Bounds({"offset": -5.0, "slope": -5.0}, {"offset": 5.0, "slope": 5.0})


def residuals(line, y):
    return line["offset"] + line["slope"] * T - y


def test_a_line_has_the_textbook_errors_and_keeps_them_in_a_file(x64, tmp_path):
    def with_aux(line, y):
        return residuals(line, y), {"top": line["offset"] + line["slope"]}

    result = gsa.least_squares(with_aux, BOUNDS, args=(Y,), has_aux=True)
    result.save(tmp_path / "fit.npz")
    expected = scipy.stats.linregress(T, Y)
    for fit in result, gsa.Result.load(tmp_path / "fit.npz"):
        assert fit.x == pytest.approx({"offset": expected.intercept, "slope": expected.slope})
        assert fit.stderr == pytest.approx({"offset": expected.intercept_stderr, "slope": expected.stderr})
        assert fit.aux["top"] == pytest.approx(expected.intercept + expected.slope)
        np.testing.assert_allclose(fit.residuals, residuals(fit.x, Y), atol=1e-14)
        assert (fit.fun, str(fit)) == (pytest.approx(np.sum(fit.residuals**2)), str(result))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss, x64):
    y = np.where(np.arange(20) == 17, 9, Y)
    options = {"loss": loss, "f_scale": 0.2}
    expected = scipy.optimize.least_squares(lambda p: p[0] + p[1] * T - y, [1, 2], ftol=1e-15, **options)
    result = gsa.least_squares(residuals, BOUNDS, args=(y,), n_chains=16, n_steps=4, **options)
    assert result.fun == pytest.approx(2 * expected.cost)
    assert list(result.x.values()) == pytest.approx(expected.x, rel=1e-5)


@pytest.mark.slow
def test_under_vmap_the_intervals_cover_the_truth():
    ys = 1 + 2 * T + 0.1 * np.random.default_rng(1).normal(size=(2000, 20))
    fits = jax.vmap(lambda y: gsa.least_squares(residuals, BOUNDS, args=(y,)))(ys)
    np.testing.assert_allclose(fits.x["slope"], np.polyfit(T, ys.T, 1)[0], atol=2e-3)
    assert (
        0.93
        < np.mean(jnp.abs(fits.x["slope"] - 2) < scipy.stats.t.ppf(0.975, 18) * fits.stderr["slope"])
        < 0.97
    )


@pytest.mark.slow
def test_a_box_far_too_wide_is_no_worse_than_none(x64):
    w = 2 * np.pi * np.logspace(-2, 5, 50)

    def impedance(p):
        return p[0] + 1 / (1 / p[3] + p[1] * (1j * w) ** p[2])

    truth = impedance([250, 2.2e-8, 0.85, 4e7])

    @np.errstate(all="ignore")
    def misfit(p):
        return np.sum(np.abs(impedance(p) / truth - 1) ** 2)

    bounds = gsa.Bounds(0, [1e6, 1e-2, 1, 1e12])
    for key in range(2):
        assert gsa.minimize(gsa.host_function(misfit), bounds, x0=[400, 1e-8, 0.9, 7e7], key=key).fun < 1e-10


@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_status_and_is_the_same_under_jit():
    ys = np.stack([Y, Y * np.nan, 2 * Y]).astype(np.float32)
    batch = jax.vmap(lambda y: gsa.least_squares(residuals, BOUNDS, args=(y,)))
    for fits in batch(ys), jax.jit(batch)(ys):
        assert fits.status.tolist() == [gsa.Status.CONVERGED, gsa.Status.NOT_FINITE, gsa.Status.CONVERGED]
        np.testing.assert_allclose(fits.x["slope"][::2], np.polyfit(T, ys[::2].T, 1)[0], rtol=1e-3)
    np.testing.assert_allclose(
        fits.propagate(lambda line: 2 * line["slope"])[1][::2], 2 * fits.stderr["slope"][::2], rtol=1e-5
    )


def test_a_fit_that_version_2_stored_gains_the_new_fields(x64):
    stored = gsa.Result.load(Path(__file__).parent.parent / "stored" / "result-2-fit.npz")
    expected = scipy.stats.linregress(T, Y)
    assert (stored.dof, stored.intervals, stored.compiled) == (18, None, None)
    assert stored.propagate(lambda line: line["offset"]) == pytest.approx(
        (expected.intercept, expected.intercept_stderr)
    )
    assert "dof 18" in str(stored)


@pytest.mark.slow
def test_a_batch_does_not_settle_for_an_alias_that_most_descents_find():
    t = np.linspace(0, 5, 60)
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(5, 25, 500)
    ys = np.sin(frequencies[:, None] * t) + 0.1 * rng.normal(size=(500, 60))

    def fit(y):
        return gsa.least_squares(lambda p: p[0] * jnp.sin(p[1] * t) - y, [(0, 5), (0, 30)])

    np.testing.assert_allclose(jax.vmap(fit)(ys).x[:, 1], frequencies, atol=0.1)
