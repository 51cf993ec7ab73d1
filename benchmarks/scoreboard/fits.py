"""Fits, alone and in batches. The minimum is that of SciPy's local fit from the truth, or NIST's."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.typing import ArrayLike

from benchmarks import many_fits
from benchmarks.scoreboard.case import Case
from examples import nist as nist_files

BATCH_SIZE = 100
_SHUFFLED = np.random.default_rng(1).permutation(many_fits.X)
_UNEVEN = np.sort(np.random.default_rng(3).uniform(0, 10, 60))
_AS_GOOD = 1e-3  # The share by which a sum of squares may exceed the minimum.


def _local_minimum(
    residuals: Callable[[np.ndarray], ArrayLike], truth: ArrayLike, bounds: ArrayLike
) -> float:
    return 2 * scipy.optimize.least_squares(residuals, truth, bounds=np.transpose(bounds), x_scale="jac").cost


def _planted(predict: Callable, truth: ArrayLike, bounds: ArrayLike, noise: float) -> Case:
    clean = np.asarray(predict(np.array(truth, float)))
    observed = clean + noise * np.random.default_rng(0).normal(size=clean.shape)

    def residuals(parameters: ArrayLike) -> ArrayLike:
        return predict(parameters) - observed

    minimum = _local_minimum(residuals, truth, bounds)
    return Case(residuals, np.array(bounds, float), minimum, _AS_GOOD * minimum, is_fit=True)


def sine(xp: ModuleType = jnp) -> Case:
    times = np.linspace(0, 5, 60)
    case = _planted(lambda p: p[0] * xp.sin(p[1] * times), [2, 11], [(0, 5), (0, 30)], noise=0.1)
    return dataclasses.replace(case, is_on_host=xp is np)


def orbit() -> Case:
    """A star's velocity under a planet on a Keplerian orbit, seen at uneven times over 75 periods."""
    times = np.sort(np.random.default_rng(1).uniform(0, 400, 40))

    @jax.jit
    def velocity(parameters: jax.Array) -> jax.Array:
        period, amplitude, eccentricity, periapsis, first_anomaly, offset = parameters
        mean = 2 * np.pi * times / period + first_anomaly

        def newton_step(_: int, anomaly: jax.Array) -> jax.Array:
            error = anomaly - eccentricity * jnp.sin(anomaly) - mean
            return anomaly - error / (1 - eccentricity * jnp.cos(anomaly))

        half = jax.lax.fori_loop(0, 6, newton_step, mean + eccentricity * jnp.sin(mean)) / 2
        stretch = jnp.sqrt((1 + eccentricity) / (1 - eccentricity))
        true_anomaly = 2 * jnp.arctan2(stretch * jnp.sin(half), jnp.cos(half))
        return offset + amplitude * (jnp.cos(true_anomaly + periapsis) + eccentricity * jnp.cos(periapsis))

    bounds = [(1, 200), (0, 100), (0, 0.9), (0, 2 * np.pi), (0, 2 * np.pi), (-50, 50)]
    return _planted(velocity, [5.37, 30, 0.4, 1, 2, 5], bounds, noise=3)


def spectrum() -> Case:
    """Four Lorentzian lines, one of them weak and narrow."""
    axis = np.linspace(0, 100, 300)

    def predict(parameters: ArrayLike) -> ArrayLike:
        height, centre, width = parameters.reshape(3, 4, 1)
        return (height / (1 + ((axis - centre) / width) ** 2)).sum(axis=0)

    truth = [3, 2, 4, 0.5, 20, 26, 60, 85, 2, 3, 5, 0.6]
    return _planted(predict, truth, np.repeat([(0, 10), (0, 100), (0.2, 10)], 4, axis=0), noise=0.05)


def options() -> Case:
    """Heston's five parameters from the prices of 21 calls, by Lewis's integral in NumPy."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    frequencies = 50 * (nodes + 1)
    strikes = np.linspace(0.8, 1.2, 7)[:, None, None]
    maturities = np.array([0.25, 1, 2])[:, None]

    def prices(parameters: np.ndarray) -> np.ndarray:
        variance, rate, level, volatility, correlation = parameters
        squares = frequencies**2 + 0.25
        drift = rate - correlation * volatility * (1j * frequencies + 0.5)
        root = np.sqrt(drift**2 + volatility**2 * squares)
        ratio = (drift - root) / (drift + root)
        decay = np.exp(-root * maturities)
        of_level = (drift - root) * maturities - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        of_variance = (drift - root) * (1 - decay) / (1 - ratio * decay)
        exponent = (rate * level * of_level + variance * of_variance) / volatility**2
        terms = np.exp(exponent - 1j * frequencies * np.log(strikes)).real / squares
        return 100 * (1 - np.sqrt(strikes[..., 0]) / np.pi * (terms @ (50 * weights))).ravel()

    bounds = [(0.005, 0.5), (0.1, 8), (0.005, 0.5), (0.05, 2), (-0.99, 0.5)]
    case = _planted(prices, [0.04, 1.5, 0.06, 0.6, -0.7], bounds, noise=0.02)
    return dataclasses.replace(case, is_on_host=True)


def nist(name: str, data: Path) -> Case:
    regression = nist_files.read(data / "nist" / f"{name}.dat")
    predict = regression.model()
    minimum = regression.certified_rss

    def residuals(parameters: jax.Array) -> jax.Array:
        return predict(regression.x, *parameters) - regression.y

    return Case(residuals, regression.bounds, minimum, _AS_GOOD * minimum, is_fit=True)


def _beats(xp: ModuleType, *parameters: ArrayLike) -> ArrayLike:
    first_height, first_rate, second_height, second_rate = parameters
    return first_height * xp.sin(first_rate * _SHUFFLED) + second_height * xp.sin(second_rate * _SHUFFLED)


def _uneven_wave(xp: ModuleType, *parameters: ArrayLike) -> ArrayLike:
    height, rate, phase, level = parameters
    return level + height * xp.sin(rate * _UNEVEN + phase)


def _chirp(xp: ModuleType, *parameters: ArrayLike) -> ArrayLike:
    height, rate, sweep = parameters
    return height * xp.cos((rate + sweep * _UNEVEN) * _UNEVEN)


def _dip(xp: ModuleType, *parameters: ArrayLike) -> ArrayLike:
    depth, centre, width, level, slope = parameters
    return level + slope * many_fits.X - depth / (1 + xp.square((many_fits.X - centre) / width))


_KINDS = many_fits.KINDS | {
    "beats": many_fits.Kind(
        _beats, np.array([(0, 3), (0.5, 9)] * 2), truths=np.array([(1, 2), (1, 4), (0.2, 1), (4.5, 8)])
    ),
    "uneven": many_fits.Kind(
        _uneven_wave,
        bounds=np.array([(0, 3), (0.5, 40), (-np.pi, np.pi), (-1, 1)]),
        truths=np.array([(0.1, 1), (1, 38), (-3, 3), (-0.5, 0.5)]),
    ),
    "weak_peak": many_fits.Kind(
        many_fits.two_peaks,
        bounds=np.array([(0, 3), (0, 10), (0.1, 2)] * 2),
        truths=np.array([(1, 2), (2, 8), (0.4, 1), (0.1, 0.4), (1, 9), (0.15, 0.4)]),
    ),
    "chirp": many_fits.Kind(
        _chirp, bounds=np.array([(0, 3), (0, 6), (0, 0.4)]), truths=np.array([(0.3, 2), (1, 5), (0.05, 0.35)])
    ),
    "dip": many_fits.Kind(
        _dip,
        bounds=np.array([(0, 3), (0, 10), (0.1, 2), (-2, 2), (-1, 1)]),
        truths=np.array([(0.4, 2), (1, 9), (0.15, 0.6), (-1, 1), (-0.2, 0.2)]),
    ),
}


def batch(name: str) -> Case:
    kind = _KINDS[name]
    truths, rows = many_fits.simulate(kind, BATCH_SIZE, seed=0)

    def minimum_for(truth: np.ndarray, row: np.ndarray) -> float:
        return _local_minimum(lambda parameters: kind.model(np, *parameters) - row, truth, kind.bounds)

    def residuals(parameters: jax.Array, row: jax.Array) -> jax.Array:
        return kind.model(jnp, *parameters) - row

    minima = np.array(list(map(minimum_for, truths, rows)))
    return Case(residuals, kind.bounds, minima, _AS_GOOD * minima, is_fit=True, batch=rows)
