"""With `p0`, or with no bounds, `curve_fit` is never worse than SciPy's."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.optimize

import gsa_jax as gsa

T = np.linspace(0, 10, 101)
GRID = np.linspace(-20, 20, 201)
TEMPLATE = scipy.interpolate.interp1d(GRID, np.exp(-(GRID**2) / 8))


def noise(size, count=101, seed=0):
    return size * np.random.default_rng(seed).normal(size=count)


def wave(t, height, rate, phase):
    return height * np.sin(rate * t + phase)


def peak(x, level, height, centre, width):
    return level + height * np.exp(-((x - centre) ** 2) / (2 * width**2))


def epidemic(days, infection, recovery):
    def change(_, state):
        ill = infection * state[0] * state[1]
        return -ill, ill - recovery * state[1]

    assert min(infection, recovery) > 0
    return scipy.integrate.solve_ivp(change, (0, days[-1]), (0.99, 0.01), t_eval=days, rtol=1e-6).y[1]


@pytest.mark.slow
def test_of_equal_minima_the_one_that_p0_leads_to_stays():
    for seed in range(8):
        y = wave(T, 2, 1.5, 0.4) + noise(0.1, seed=seed)
        ours, scipys = (module.curve_fit(wave, T, y, (2, 1.45, 0.5)) for module in (gsa, scipy.optimize))
        np.testing.assert_allclose(ours[0], scipys[0], rtol=1e-5)
        np.testing.assert_allclose(ours[1], scipys[1], rtol=1e-3)


def test_a_significantly_lower_minimum_replaces_it():
    y = wave(T, 2, 1.5, 0.4) + noise(0.1)
    stuck = scipy.optimize.curve_fit(wave, T, y, (2, 4, 0.5))[0]
    popt = gsa.curve_fit(wave, T, y, (2, 4, 0.5))[0]
    assert np.std(wave(T, *popt) - y) < 0.1 < 1 < np.std(wave(T, *stuck) - y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "p0"),
    [
        (lambda x, height, shift: height * TEMPLATE(x - shift), (2, 1.5), (1, 0)),
        (lambda x, height, spread: height / math.sqrt(spread) * np.exp(-(x**2) / 4 / spread), (2, 3), (1, 1)),
    ],
    ids=["interp1d", "math.sqrt"],
)
def test_an_error_away_from_p0_is_an_undefined_point(model, truth, p0):
    x = np.linspace(-19, 19, 101) / 2
    y = model(x, *truth) + noise(0.02)
    expected = scipy.optimize.curve_fit(model, x, y, p0)[0]
    for bounds in (-np.inf, np.inf), (-50, 50):
        np.testing.assert_allclose(gsa.curve_fit(model, x, y, p0, bounds=bounds)[0], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_host_model_with_no_bounds_keeps_the_signs_of_p0():
    days = np.arange(30.0)
    popt = gsa.curve_fit(epidemic, days, epidemic(days, 0.7, 0.2), (0.5, 0.1))[0]
    np.testing.assert_allclose(popt, [0.7, 0.2], rtol=1e-5)


def test_with_no_guess_and_no_bounds_jumps_try_the_scales_of_the_data():
    x = np.linspace(6540, 6590, 101)
    y = peak(x, 1, 5, 6563, 1.5) + noise(0.1)
    expected = scipy.optimize.curve_fit(peak, x, y, (1, 5, 6563, 1.5))[0]
    np.testing.assert_allclose(np.abs(gsa.curve_fit(peak, x, y)[0]), expected, rtol=1e-5)


def test_a_single_ydata_and_the_factors_of_the_jacobian():
    def misfit(t, slope, offset):
        return slope * t + offset - np.sin(T)

    ours, scipys = (module.curve_fit(misfit, T, 0, full_output=True) for module in (gsa, scipy.optimize))
    np.testing.assert_allclose(ours[1], scipys[1], rtol=1e-6)
    np.testing.assert_allclose(*(np.abs(np.triu(fit[2]["fjac"].T[:2])) for fit in (ours, scipys)), rtol=1e-6)
