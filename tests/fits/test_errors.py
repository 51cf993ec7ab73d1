"""Errors and intervals, against closed forms, brute force and simulation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import gsa_jax as gsa

pytestmark = pytest.mark.usefixtures("x64")
T = np.linspace(0, 4, 50)
NOISE = np.random.default_rng(0).normal(size=200)
LINE = 1 + 2 * T + 0.1 * NOISE[:50]
DESIGN = np.column_stack([np.ones(50), T])
DECAY = 3 * np.exp(-T / 2) + NOISE[:50]
ONLY_UNCONFIRMED = r"not confirmed.*few keys\.$"  # Of a search that is cut short, with no other doubt.


def line(t, offset, slope):
    return offset + slope * t


def decay(t, height, lifetime):
    return height * jnp.exp(-t / lifetime)


def fit(*arguments, **options):
    return gsa.curve_fit(*arguments, full_output=True, **options)[2]["result"]


def test_a_singular_slope_at_one_data_point_is_harmless():
    def response(dose, top, bottom, middle, steepness):
        return bottom + (top - bottom) / (1 + (dose / middle) ** steepness)

    dose = np.repeat([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100], 3)
    y = response(dose, 100, 5, 1.2, 0.8) + 2 * NOISE[:30]
    expected = scipy.optimize.curve_fit(response, dose + 1e-30, y, (100, 5, 1, 1), ftol=1e-14)
    ours = gsa.curve_fit(response, dose, y, bounds=([50, -20, 0.01, 0.1], [200, 40, 50, 5]))
    np.testing.assert_allclose(ours[0], expected[0], rtol=1e-6)
    np.testing.assert_allclose(ours[1], expected[1], rtol=1e-4)


@pytest.mark.slow
def test_differences_follow_a_parameters_effect_and_not_its_size():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2) / 2)

    t = 3600 * np.linspace(-6, 6, 200)
    y = peak(t, 5, 0, 3600) + 0.1 * NOISE
    expected = scipy.optimize.curve_fit(peak, t, y, (5, 100, 3600))[1]
    with pytest.warns(scipy.optimize.OptimizeWarning, match=ONLY_UNCONFIRMED):
        pcov = gsa.curve_fit(gsa.host_function(peak), 1.7e9 + t, y, (4, 1.7e9 + 500, 3000), n_steps=16)[1]
    np.testing.assert_allclose(np.diag(pcov), np.diag(expected), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mark", [lambda f: f, gsa.host_function], ids=["compiled", "host"])
def test_a_line_through_time_stamps(mark):
    t = 1.7e9 + np.arange(40)
    y = 0.05 * np.arange(40) + 0.1 * NOISE[:40]
    expected = scipy.stats.linregress(np.arange(40), y)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=ONLY_UNCONFIRMED):
        result = fit(mark(lambda t, slope, offset: np.polyval([slope, offset], t)), t, y, n_steps=16)
    assert (result.x[0], result.stderr[0]) == pytest.approx((expected.slope, expected.stderr), rel=1e-4)
    assert result.propagate(lambda p: np.polyval(p, t[0]))[1] == pytest.approx(
        expected.intercept_stderr, 1e-3
    )


def test_absolute_errors_with_a_robust_loss():
    pcov = gsa.curve_fit(line, T, LINE, sigma=1, absolute_sigma=True, loss="huber", bounds=(-5, 5))[1]
    np.testing.assert_allclose(pcov, np.linalg.inv(DESIGN.T @ DESIGN))


@pytest.mark.slow
def test_a_point_that_a_robust_loss_rejects_carries_no_information():
    t = np.append(np.linspace(0, 1, 40), [9, 10])
    ys = line(t, 1, 2) + 0.1 * np.random.default_rng(1).normal(size=(1500, 42))
    ys[:, -2:] += 30, -40

    def robustly(y):
        return gsa.least_squares(lambda p: line(t, *p) - y, [(-1, 3), (0, 4)], loss="cauchy", f_scale=0.3)

    fits = jax.vmap(robustly)(ys)
    is_covered = np.abs(fits.x - np.array([1, 2])) < scipy.stats.t.ppf(0.975, 40) * fits.stderr
    np.testing.assert_allclose(is_covered.mean(axis=0), 0.95, atol=0.02)


def test_an_equality_gives_the_errors_of_the_fit_with_one_weight_eliminated():
    shapes = np.column_stack([np.sin(T), np.cos(T), T / 4])
    y = shapes @ [0.2, 0.3, 0.5] + 0.05 * NOISE[:50]
    total = scipy.optimize.LinearConstraint(np.ones(3), 1, 1)
    result = gsa.least_squares(lambda w: shapes @ w - y, [(0, 1)] * 3, constraints=total, intervals=0.9)

    reduced = shapes[:, :2] - shapes[:, 2:]
    _, (rss,), *_ = np.linalg.lstsq(reduced, y - shapes[:, 2])
    expand = np.array([[1, 0], [0, 1], [-1, -1]])
    expected = rss / 48 * expand @ np.linalg.inv(reduced.T @ reduced) @ expand.T
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-5)
    half_widths = scipy.stats.t.ppf(0.95, 48) * np.diag(expected) ** 0.5
    np.testing.assert_allclose(result.intervals[1] - result.x, half_widths, rtol=1e-3)
    assert result.dof == 48


@pytest.mark.parametrize("mark", [lambda f: f, gsa.host_function], ids=["compiled", "host"])
def test_a_line_has_the_textbook_intervals_and_band(mark, tmp_path):
    result = fit(mark(line), T, LINE, bounds=(-5, 5), intervals=0.95)
    result.save(tmp_path / "fit.npz")
    best, (rss,), *_ = np.linalg.lstsq(DESIGN, LINE)
    covariance = rss / 48 * np.linalg.inv(DESIGN.T @ DESIGN)
    half_widths = scipy.stats.t.ppf(0.975, 48) * np.diag(covariance) ** 0.5
    for found in result, gsa.Result.load(tmp_path / "fit.npz"):
        np.testing.assert_allclose(found.intervals, [best - half_widths, best + half_widths], rtol=1e-6)
        assert (found.dof, found.reduced_chi_square) == (48, pytest.approx(rss / 48))
        curve, band = found.propagate(lambda p: line(T, *p))
        np.testing.assert_allclose(curve, DESIGN @ best)
        np.testing.assert_allclose(band, np.diag(DESIGN @ covariance @ DESIGN.T) ** 0.5, rtol=1e-6)
        assert str(found) == str(result)
    for words in "95% from", "dof 48, reduced chi-square", "correlation of offset and slope: -0.86":
        assert words in str(result)


def excess_at_lifetime(lifetime, level):
    shape = np.exp(-T / lifetime)
    return DECAY @ DECAY - (shape @ DECAY) ** 2 / (shape @ shape) - level


@pytest.mark.slow
def test_a_curved_model_has_asymmetric_intervals_in_a_plain_call_and_under_jit():
    def solve(y):
        return gsa.least_squares(lambda p: decay(T, *p) - y, [(0, 20), (0.1, 50)], intervals=0.95)

    for result in solve(DECAY), jax.jit(solve)(DECAY):
        best = float(result.x[1])
        level = float(result.fun) * (1 + scipy.stats.f.ppf(0.95, 1, 48) / 48)
        ends = [scipy.optimize.brentq(excess_at_lifetime, best, far, args=(level,)) for far in (0.1, 50)]
        np.testing.assert_allclose([end[1] for end in result.intervals], ends, rtol=1e-4)
        assert ends[1] - best > 1.5 * (best - ends[0])


def test_an_interval_is_one_sided_at_a_bound_and_a_fixed_parameter_has_none():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="At a bound"):
        result = fit(
            line, T, LINE, bounds=([1, 2.02], [1, 5]), sigma=0.1, absolute_sigma=True, intervals=0.95
        )
    free = T @ (LINE - 1) / (T @ T)
    highest = free + math.sqrt((2.02 - free) ** 2 + scipy.stats.chi2.ppf(0.95, 1) * 0.01 / (T @ T))
    np.testing.assert_allclose(result.intervals, [[1, 2.02], [1, highest]], rtol=1e-6)


def test_a_product_is_known_where_its_factors_are_not():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="cannot determine a, b"):
        result = fit(lambda t, a, b: a * b * t, T, LINE - 1, bounds=(0.5, 5), intervals=0.95)
    errors = result.propagate(lambda p: {"product": p[0] * p[1], "sum": math.fsum(p)})[1]
    assert errors == pytest.approx({"product": math.sqrt(result.fun / 48 / (T @ T)), "sum": np.inf}, rel=1e-4)
    assert result.intervals[0][0] == 0.5


def test_counts_with_empty_bins_are_fitted_by_their_likelihood():
    counts = np.random.default_rng(0).poisson(3 * np.exp(-T))
    result = fit(decay, T, counts, bounds=(0.01, 20), loss="poisson", intervals=0.9)

    def deviance(p):
        return 2 * np.sum(
            scipy.stats.poisson.logpmf(counts, counts) - scipy.stats.poisson.logpmf(counts, decay(T, *p))
        )

    expected = scipy.optimize.minimize(deviance, (3, 1), method="Nelder-Mead", tol=1e-10)
    assert (*result.x, result.fun) == pytest.approx((*expected.x, expected.fun), rel=1e-6)
    slopes = jax.jacfwd(lambda p: decay(T, *p))(expected.x)
    information = slopes.T / decay(T, *expected.x) @ slopes
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), rtol=1e-5)
    for end in result.intervals:
        height = counts.sum() / np.exp(-T / end[1]).sum()
        assert deviance((height, end[1])) - result.fun == pytest.approx(
            scipy.stats.chi2.ppf(0.9, 1), rel=1e-3
        )
    assert np.sum(counts == 0) > 20


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": "poisson", "sigma": 1}, ValueError, "no sigma"),
        ({"loss": "poisson", "ydata": -LINE}, ValueError, "needs counts"),
        ({"intervals": 95}, ValueError, "intervals.*0.95"),
        ({"intervals": True}, TypeError, "intervals.*0.95"),
    ],
)
def test_a_mistake_is_named(options, error, words):
    with pytest.raises(error, match=words):
        fit(**{"f": line, "xdata": T, "ydata": LINE} | options)


@pytest.mark.parametrize("max_evals", [60, 1000])
def test_the_cap_on_evaluations_covers_the_errors_and_the_intervals(max_evals):
    calls = []

    def misfit(p):
        calls.append(p)
        return line(T, *p) - LINE

    result = gsa.least_squares(gsa.host_function(misfit), [(-5, 5)] * 2, intervals=0.9, max_evals=max_evals)
    assert len(calls) == result.nfev <= max_evals
    assert np.abs(calls).max() <= 5


def voigt(x, area, centre, width):
    return area * width * scipy.special.voigt_profile(x - centre, width / 2, width)


@pytest.mark.slow
def test_a_narrow_line_far_from_zero_has_the_error_of_one_at_zero():
    offsets = np.linspace(-1.55, 1.45, 801)
    y = voigt(offsets, 3, 0, 0.05) + 0.02 * np.random.default_rng(0).normal(size=801)
    expected = scipy.optimize.curve_fit(voigt, offsets, y, (3, 0.01, 0.05))[1]
    bounds = [0, 654.8, 0.005], [10, 657.8, 1]
    pcov = gsa.curve_fit(voigt, 656.35 + offsets, y, (3, 656.3, 0.05), bounds=bounds)[1]
    np.testing.assert_allclose(np.diag(pcov), np.diag(expected), rtol=1e-3)
    assert pcov[1, 1] ** 0.5 == pytest.approx(0.000423, rel=0.02)


SHAPES = {
    "gauss": (lambda u: np.exp(-(u**2) / 2), lambda u: -u * np.exp(-(u**2) / 2)),
    "lorentz": (lambda u: 1 / (1 + u**2), lambda u: -2 * u / (1 + u**2) ** 2),
    "edge": (np.tanh, lambda u: 1 / np.cosh(u) ** 2),
    "wave": (np.sin, np.cos),
}


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    shape=st.sampled_from(list(SHAPES)),
    log_unit=st.integers(-15, 12),
    shift=st.sampled_from([0, 1e-3, -1, 300, 1e4, -3e6, 1.7e9]),
    reach=st.sampled_from([2, 30, 1e4, np.inf]),
    max_evals=st.sampled_from([300, 10_000]),
)
def test_shifting_or_scaling_a_parameter_with_its_data_changes_no_error(
    shape, log_unit, shift, reach, max_evals
):
    """The truth is the minimum, since the noise is orthogonal to the model's slopes. Their form is known."""
    profile, slope = SHAPES[shape]
    unit = 10.0**log_unit
    centre = shift * unit
    x = centre + unit * T
    u = (x - centre) / unit - 2
    slopes = np.column_stack([profile(u), -3 * slope(u) / unit, -3 * (u + 2) * slope(u) / unit])
    basis, triangle = np.linalg.qr(slopes * [1, unit, unit])
    noise = 0.05 * (NOISE[:50] - basis @ (basis.T @ NOISE[:50]))
    expected = np.linalg.norm(np.linalg.inv(triangle), axis=1) * [1, unit, unit] * np.sqrt(noise @ noise / 47)

    def residuals(p):
        return p[0] * profile((x - p[1]) / p[2] - 2) - 3 * profile(u) - noise

    lower, upper = [0, centre - reach * unit, unit / 2], [9, centre + reach * unit, 2 * unit]
    start = centre if centre or reach < np.inf else 0.01 * unit  # With no bounds, it is the only scale.
    options = {"starts": np.array([[3, start, unit], [3, centre, unit]]), "n_steps": 1, "polish": False}
    with jax.enable_x64(True):
        host = gsa.host_function(residuals)
        result = gsa.least_squares(host, gsa.Bounds(lower, upper), max_evals=max_evals, **options)
    np.testing.assert_allclose(result.stderr, expected, rtol=2e-3)
    _, error = result.propagate(lambda p: math.sin((p[1] - centre) / unit))
    assert error == pytest.approx(expected[1] / unit, rel=5e-3)


@pytest.mark.parametrize("n_bins", [8, 1000])
def test_the_upper_limit_of_a_rate_with_no_counts(n_bins):
    """The deviance is 2 n rate."""
    options = {"bounds": (0, 50), "loss": "poisson", "intervals": 0.95, "full_output": True}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="bound"):
        info = gsa.curve_fit(lambda t, rate: rate + 0 * t, np.arange(n_bins), np.zeros(n_bins), **options)[2]
    limit = scipy.stats.chi2.ppf(0.95, 1) / (2 * n_bins)
    np.testing.assert_allclose(np.ravel(info["result"].intervals), [0, limit], rtol=1e-3)
