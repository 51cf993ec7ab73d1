import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning

import gsa_jax as gsa
from examples import nist

T = np.linspace(0, 6, 30)
NOISE = np.random.default_rng(0).normal(size=30)
BOUNDS = [0, 0], [5, 9]


def wave(t, height, rate):
    return height * jnp.sin(rate * t)


def numpy_wave(t, height, rate):
    return height * np.sin(rate * t)


Y = numpy_wave(T, 2, 7) + 0.1 * NOISE
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))


def test_the_arguments_are_scipys():
    ours, theirs = (list(inspect.signature(module.curve_fit).parameters) for module in (gsa, scipy.optimize))
    assert ours[:-1] == theirs[:-1]


@pytest.mark.parametrize("model", [wave, numpy_wave])
@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 0.1 + T / 50}, {"sigma": 0.1 + T / 50, "absolute_sigma": True}, {"sigma": CORRELATED}],
    ids=["plain", "relative", "absolute", "matrix"],
)
def test_bounds_alone_give_what_scipy_gives_from_the_truth(model, options):
    popt, pcov = gsa.curve_fit(model, T, Y, bounds=BOUNDS, **options)
    expected = scipy.optimize.curve_fit(numpy_wave, T, Y, (2, 7), ftol=1e-15, **options)
    np.testing.assert_allclose(popt, expected[0], rtol=1e-7)
    np.testing.assert_allclose(pcov, expected[1], rtol=1e-3)
    assert (type(popt), type(pcov), popt.dtype, jax.config.jax_enable_x64) == (
        np.ndarray,
        np.ndarray,
        float,
        False,
    )


def test_lists_columns_and_gaps_read_as_arrays_do():
    expected = gsa.curve_fit(wave, T, Y, bounds=BOUNDS)[0]
    table = pd.DataFrame({"t": [*T, 7, np.nan], "y": [*Y, np.nan, 1]}, index=np.arange(32)[::-1])
    np.testing.assert_array_equal(gsa.curve_fit(wave, list(T), list(Y), bounds=BOUNDS)[0], expected)
    np.testing.assert_array_equal(
        gsa.curve_fit(wave, table.t, table.y, bounds=BOUNDS, nan_policy="omit")[0], expected
    )


def test_the_full_output_prints_a_table():
    popt, pcov, info, message, flag = gsa.curve_fit(wave, T, Y, bounds=BOUNDS, full_output=True)
    np.testing.assert_allclose(info["fvec"], numpy_wave(T, *popt) - Y, atol=1e-12)
    assert (flag, info["nfev"], message) == (1, info["result"].nfev, info["result"].message)
    row = next(line.split() for line in str(info["result"]).splitlines() if "rate" in line)
    assert [float(word) for word in row[1:]] == pytest.approx([popt[1], pcov[1, 1] ** 0.5], rel=5e-3)


def test_complex_data_with_two_predictors():
    def model(x, size, phase):
        return size * x[0] * jnp.exp(1j * phase * x[1])

    popt = gsa.curve_fit(model, [1 + T, T**2 / 9], 3 * (1 + T) * np.exp(2j * T**2 / 9), bounds=BOUNDS)[0]
    np.testing.assert_allclose(popt, [3, 2], rtol=1e-12)


def test_a_parameter_at_a_bound_is_named_and_has_no_small_error():
    with pytest.warns(OptimizeWarning, match="At a bound.*height"):
        popt, pcov = gsa.curve_fit(wave, T, Y, bounds=([0, 0], [1.5, 9]))
    assert (popt[0], pcov[0, 0]) == (1.5, np.inf)
    assert 0 < pcov[1, 1] < 1e-2


def test_parameters_that_only_count_as_a_product_are_named():
    with pytest.warns(OptimizeWarning, match="cannot determine a, b"):
        popt, pcov = gsa.curve_fit(lambda t, a, b: a * b * np.sin(7 * np.asarray(t)), T, Y, bounds=(1, 3))
    assert np.isinf(np.diag(pcov)).all()
    assert popt.prod() == pytest.approx(np.sin(7 * T) @ Y / np.sum(np.sin(7 * T) ** 2))


@pytest.mark.slow
def test_a_fit_with_no_degrees_of_freedom_says_why_its_errors_are_infinite():
    with pytest.warns(OptimizeWarning, match="No degrees of freedom"):
        popt, pcov = gsa.curve_fit(lambda t, a, b: a * t + b, [0.0, 1.0], [1.0, 3.0], bounds=(-10, 10))
    assert popt == pytest.approx([2, 1])
    assert np.isinf(np.diag(pcov)).all()


def test_a_rival_minimum_is_reported():
    with pytest.warns(OptimizeWarning, match="Another minimum fits about as well"):
        gsa.curve_fit(wave, T, Y, bounds=([-5, -9], [5, 9]))


def test_with_p0_the_fit_is_never_worse_than_scipys():
    def misfit(popt):
        return np.sum((numpy_wave(T, *popt) - Y) ** 2)

    with pytest.warns(OptimizeWarning, match="n_steps.*not confirmed"):
        popt = gsa.curve_fit(numpy_wave, T, Y, p0=(1, 7.1), n_steps=1, polish=False)[0]
    assert misfit(popt) <= misfit(scipy.optimize.curve_fit(numpy_wave, T, Y, p0=(1, 7.1))[0]) * (1 + 1e-9)


def test_a_search_that_runs_out_of_time_warns():
    with pytest.warns(OptimizeWarning, match="Spent max_time.*not confirmed.*Raise max_time"):
        gsa.curve_fit(wave, T, Y, bounds=BOUNDS, max_time=1e-9)


@pytest.mark.long_search
def test_a_fit_whose_descents_all_end_at_one_place_stops_early():
    """Two decays that could swap have two such places, and so are searched for longer."""
    times = np.linspace(0, 6, 20_000)
    y = 2 * np.exp(-times) + np.exp(-4 * times) + 0.01 * np.random.default_rng(0).normal(size=times.shape)

    def decays(t, first, second):
        return 1.5 * (jnp.exp(-first * t) + jnp.exp(-second * t))

    def evaluations(bounds):
        return gsa.curve_fit(decays, times, y, (1, 3), bounds=bounds, full_output=True)[2]["nfev"]

    assert 2 * evaluations(([0, 2], [2, 9])) < evaluations((0, 9))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ydata": np.where(T > 3, np.nan, Y)}, r"ydata.*NaN.*\[15\]"),
        ({"xdata": np.where(T > 3, np.inf, T)}, "xdata.*inf"),
        ({"ydata": Y[1:]}, r"\(30,\).*\(29,\)"),
        ({"sigma": T}, "sigma.*above 0"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"xdata": T[:1], "ydata": Y[:1]}, "fewer data points"),
        ({"bounds": ([0, 0, 0], [1, 1])}, "bounds have shapes"),
        ({"loss": "square"}, "loss must be"),
    ],
)
def test_bad_data_is_refused_before_the_run(options, words):
    with pytest.raises(ValueError, match=words):
        gsa.curve_fit(**{"f": wave, "xdata": T, "ydata": Y, "bounds": BOUNDS} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "xp"), [("Thurber", jnp), ("MGH09", np)])
def test_nist_values_and_deviations_are_reached(name, xp, data):
    fit = nist.read(data / "nist" / f"{name}.dat")
    popt, pcov = gsa.curve_fit(fit.model(xp), fit.x, fit.y, bounds=fit.bounds.T)
    np.testing.assert_allclose(popt, fit.certified, rtol=1e-6)
    np.testing.assert_allclose(np.diag(pcov) ** 0.5, fit.deviations, rtol=1e-3)


def test_a_complex_start_is_refused_and_options_of_the_jacobian_are_ignored():
    with pytest.raises(TypeError, match="cannot be complex"):
        gsa.curve_fit(wave, T, Y, p0=(1 + 1j, 7))
    expected = gsa.curve_fit(wave, T, Y, bounds=BOUNDS)[0]
    np.testing.assert_array_equal(
        gsa.curve_fit(wave, T, Y, bounds=BOUNDS, col_deriv=1, jac_sparsity=None)[0], expected
    )


def test_named_parameters_are_sent_to_least_squares():
    with pytest.raises(TypeError, match="least_squares"):
        gsa.curve_fit(lambda t, a: a * t, T, Y, bounds=gsa.Bounds({"a": 0}, {"a": 9}))
