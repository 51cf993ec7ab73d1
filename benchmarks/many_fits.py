"""`least_squares` under `vmap` with default options and no guess, beside loops of other fitters."""

import argparse
import contextlib
import functools
import logging
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.typing import ArrayLike

import gsa_jax as gsa
from benchmarks.timing import timed

X = np.linspace(0, 10, 60)
ROWS, COLUMNS = np.indices((9, 9)).reshape(2, -1)
NOISE = 0.05
AS_GOOD = 1.001  # A fit is as good if its sum of squares is within this factor of SciPy's from the truth.
N_SLOW = 40  # The slow peers make only this many fits, and their times are scaled up.


class Kind(NamedTuple):
    model: Callable[..., ArrayLike]  # Takes NumPy or jax.numpy, and then the parameters.
    bounds: np.ndarray
    truths: np.ndarray  # The range that each true parameter is drawn from.


def two_peaks(xp: ModuleType, *parameters: ArrayLike) -> ArrayLike:
    def peak(height: ArrayLike, centre: ArrayLike, width: ArrayLike) -> ArrayLike:
        return height * xp.exp(-(((X - centre) / width) ** 2) / 2)

    return peak(*parameters[:3]) + peak(*parameters[3:])


def damped_wave(
    xp: ModuleType, height: ArrayLike, decay: ArrayLike, frequency: ArrayLike, phase: ArrayLike
) -> ArrayLike:
    return height * xp.exp(-decay * X) * xp.sin(frequency * X + phase)


def spot(
    xp: ModuleType,
    height: ArrayLike,
    row: ArrayLike,
    column: ArrayLike,
    width: ArrayLike,
    background: ArrayLike,
) -> ArrayLike:
    return background + height * xp.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2))


KINDS = {
    "two_peaks": Kind(
        two_peaks,
        bounds=np.array([(0.2, 3), (1, 9), (0.2, 1.5)] * 2),
        truths=np.array([(0.5, 2), (2, 4.5), (0.3, 0.8), (0.5, 2), (5, 7), (0.3, 0.8)]),
    ),
    "damped_wave": Kind(
        damped_wave,
        bounds=np.array([(0, 5), (0, 2), (0, 10), (-np.pi, np.pi)]),
        truths=np.array([(1, 3), (0.1, 0.5), (1, 8), (-2, 2)]),
    ),
    "spot": Kind(
        spot,
        bounds=np.array([(0, 5), (0, 8), (0, 8), (0.3, 4), (-1, 2)]),
        truths=np.array([(0.5, 3), (2, 6), (2, 6), (0.7, 2), (0, 1)]),
    ),
}


def simulate(kind: Kind, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    truths = rng.uniform(*kind.truths.T, (count, len(kind.truths)))
    clean = kind.model(np, *truths.T[..., None])
    return truths, clean + NOISE * rng.normal(size=clean.shape)


def ours(kind: Kind, ys: np.ndarray) -> gsa.Result:
    return jax.vmap(lambda y: gsa.least_squares(lambda p: kind.model(jnp, *p) - y, kind.bounds))(ys)


def sum_of_squares(kind: Kind, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return np.sum((kind.model(np, *parameters[..., None]) - y) ** 2, axis=-1)


def by_scipy(kind: Kind, y: np.ndarray, guess: np.ndarray) -> float:
    with contextlib.suppress(RuntimeError):
        popt, _ = scipy.optimize.curve_fit(lambda _, *p: kind.model(np, *p), None, y, guess)
        return sum_of_squares(kind, y, popt)
    return np.inf


def by_evolution(kind: Kind, y: np.ndarray, _: np.ndarray) -> float:
    objective = functools.partial(sum_of_squares, kind, y)
    options = {"vectorized": True, "updating": "deferred", "rng": 0}
    return scipy.optimize.differential_evolution(objective, kind.bounds, **options).fun


def by_lmfit(kind: Kind, y: np.ndarray, guess: np.ndarray) -> float:
    import lmfit

    parameters = lmfit.Parameters()
    for index, (value, (low, high)) in enumerate(zip(guess, kind.bounds, strict=True)):
        parameters.add(f"p{index}", value, min=low, max=high)
    return lmfit.minimize(lambda p: kind.model(np, *p.valuesdict().values()) - y, parameters).chisqr


def by_nlsq(kind: Kind, y: np.ndarray, guess: np.ndarray) -> float:
    fitter, model = _nlsq(kind.model)
    popt, _ = fitter.curve_fit(model, np.zeros(len(y)), y, guess)
    return sum_of_squares(kind, y, np.asarray(popt))


@functools.cache
def _nlsq(model: Callable[..., ArrayLike]) -> tuple[Any, Callable[..., ArrayLike]]:
    """One fitter and one function, so that it compiles once."""
    import nlsq

    logging.disable()
    return nlsq.CurveFit(), lambda _, *p: model(jnp, *p)


def loop(fit: Callable[..., float], kind: Kind, ys: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    return np.array([fit(kind, y, guess) for y, guess in zip(ys, guesses, strict=False)])


def compare(name: str, count: int, seed: int, peers: list[str]) -> None:
    kind = KINDS[name]
    truths, ys = simulate(kind, count, seed)
    reference, values = timed(loop, by_scipy, kind, ys, truths)
    print(f"{name}: SciPy from the truth {reference:.2f} s")
    plain = functools.partial(ours, kind)
    for label, call in ("gsa_jax", plain), ("gsa_jax under jit", jax.jit(plain)):
        cold, _ = timed(call, ys)
        warm, fits = timed(call, ys)
        print(
            f"  {label}: {np.mean(fits.fun <= AS_GOOD * values):.2%} as good, cold {cold:.2f} s "
            f"({cold / reference:.1f} times), warm {warm:.2f} s ({warm / reference:.1f} times), "
            f"{np.mean(fits.nfev):.0f} evaluations each",
            flush=True,
        )
    middle = np.tile(kind.truths.mean(axis=1), (count, 1))
    others = {
        "scipy": ("SciPy from the mean truth", by_scipy, middle[: 10 * N_SLOW]),
        "lmfit": ("lmfit from the truth", by_lmfit, truths[: 10 * N_SLOW]),
        "nlsq": ("NLSQ from the truth", by_nlsq, truths[:N_SLOW]),
        "evolution": ("differential_evolution", by_evolution, truths[:N_SLOW]),
    }
    for label, fit, guesses in map(others.get, peers):
        fit(kind, ys[0], guesses[0])  # Keeps imports and compilation out of the time.
        seconds, found = timed(loop, fit, kind, ys, guesses)
        share = np.mean(found <= AS_GOOD * values[: len(found)])
        print(f"  {label}: {share:.1%} as good, {seconds * count / len(found):.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    peers = ["scipy", "lmfit", "nlsq", "evolution"]
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in options.kinds:
        compare(name, options.fits, options.seed, options.peers)


if __name__ == "__main__":
    main()
