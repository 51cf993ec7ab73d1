"""`curve_fit` on NIST's regressions from bounds alone, and `least_squares` on many data sets at once."""

import argparse
import contextlib
import functools
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import gsa_jax as gsa
from benchmarks.timing import timed
from examples import nist

X = np.linspace(0, 10, 60)
PEAK_BOUNDS = np.array([(0.2, 3), (1, 9), (0.2, 1.5)] * 2)  # Height, centre and width.
NOISE = 0.05


def digits(fit: nist.Regression, popt: np.ndarray, pcov: np.ndarray) -> tuple[float, float]:
    """Of the values and the deviations, each matched with the nearest certified one, as terms may swap."""
    errors = np.abs(popt[:, None] / fit.certified - 1)
    ours, theirs = scipy.optimize.linear_sum_assignment(errors)
    worst = errors[ours, theirs].max(), np.abs(np.diag(pcov)[ours] ** 0.5 / fit.deviations[theirs] - 1).max()
    return tuple(-np.log10(np.maximum(worst, 1e-11)))


def with_lmfit(fit: nist.Regression) -> np.ndarray:
    import lmfit

    parameters, model = lmfit.Parameters(), fit.model(np)
    for index, (low, high) in enumerate(fit.bounds):
        parameters.add(f"b{index}", (low + high) / 2, min=low, max=high)

    def residuals(parameters: Any) -> np.ndarray:
        return np.clip(
            np.nan_to_num(model(fit.x, *parameters.valuesdict().values()) - fit.y, nan=1e99), -1e99, 1e99
        )

    found = lmfit.minimize(residuals, parameters, "differential_evolution", seed=0)
    return np.array(list(lmfit.minimize(residuals, found.params).params.valuesdict().values()))


def in_numpy(fits: list[nist.Regression], seeds: range) -> None:
    solvers = {
        f"gsa_jax, key {key}": lambda fit, key=key: gsa.curve_fit(
            fit.model(np), fit.x, fit.y, bounds=fit.bounds.T, key=key
        )[0]
        for key in seeds
    }
    solvers["SciPy, first start"] = lambda fit: scipy.optimize.curve_fit(
        fit.model(np), fit.x, fit.y, fit.starts[:, 0], maxfev=10**5
    )[0]
    for name, solve in (solvers | {"lmfit": with_lmfit}).items():
        times, missed = [], {fit.name for fit in fits}
        for fit in fits:
            with contextlib.suppress(RuntimeError):
                seconds, popt = timed(solve, fit)
                times.append(seconds)
                missed -= {fit.name} if fit.rss(popt) <= fit.target else set()
        print(
            f"{name:20} solved {len(fits) - len(missed)}, median {np.median(times):.3f} s. Missed:",
            *sorted(missed),
            flush=True,
        )


def compiled(fits: list[nist.Regression], seeds: range) -> None:
    print(
        "fit; fewest digits of values and deviations; s: first call, plain call, to the certified fit, "
        "and minimize to it"
    )
    table = []
    for fit in fits:
        solve = functools.partial(
            gsa.curve_fit, fit.model(), fit.x, fit.y, bounds=fit.bounds.T, full_output=True
        )
        summed = functools.partial(gsa.minimize, fit.rss, fit.bounds, target=fit.target, max_time=3)
        first, _ = timed(solve, n_steps=1)[0], summed(n_steps=1)
        plain = [timed(solve, key=key) for key in seeds]
        targeted = [
            np.median([timed(run, key=key)[0] for key in seeds])
            for run in (functools.partial(solve, target=fit.target, max_time=10), summed)
        ]
        is_solved = all(fit.rss(found[0]) <= fit.target for _, found in plain)
        right = np.min([digits(fit, *found[:2]) for _, found in plain], axis=0)
        table.append([*right, first, np.median([seconds for seconds, _ in plain]), *targeted])
        print(
            f"{fit.name:10}",
            *(f"{cell:7.3f}" for cell in table[-1]),
            "" if is_solved else "MISSED",
            flush=True,
        )
    print("median    ", *(f"{cell:7.3f}" for cell in np.median(table, axis=0)))


def peaks(xp: ModuleType, x: Any, *p: Any) -> Any:
    return p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3] * xp.exp(-(((x - p[4]) / p[5]) ** 2) / 2)


def many(count: int = 10_000) -> None:
    """A fit is right if it is as good as the one that SciPy reaches from the truth."""
    rng, model = np.random.default_rng(0), functools.partial(peaks, np)
    truth = rng.uniform([0.5, 2, 0.3, 0.5, 0.8, 0.3], [2, 6, 0.8, 2, 2, 0.8], (count, 6))
    truth[:, 4] += truth[:, 1]
    ys = model(X, *truth.T[..., None]) + NOISE * rng.normal(size=(count, len(X)))

    def local(y: np.ndarray, guess: np.ndarray) -> float:
        with contextlib.suppress(RuntimeError):
            return np.sum((model(X, *scipy.optimize.curve_fit(model, X, y, guess)[0]) - y) ** 2)
        return np.inf

    def evolved(y: np.ndarray) -> float:
        def misfit(p: np.ndarray) -> np.ndarray:
            return np.sum((model(X, *p[..., None]) - y) ** 2, axis=-1)

        return scipy.optimize.differential_evolution(
            misfit, PEAK_BOUNDS, vectorized=True, updating="deferred", rng=0
        ).fun

    def ours(y: jax.Array) -> gsa.Result:
        return gsa.least_squares(lambda p: peaks(jnp, X, *p) - y, PEAK_BOUNDS, n_chains=16, n_steps=4)

    best = 1.001 * np.array([local(y, guess) for y, guess in zip(ys, truth, strict=True)])
    seconds, fits = timed(jax.vmap(ours), ys)
    print(
        f"least_squares under vmap: {np.mean(fits.fun <= best):.2%} right in {seconds:.1f} s, with "
        "compilation"
    )
    for name, solve, part in (
        ("curve_fit from one guess", lambda y: local(y, truth.mean(axis=0)), 2000),
        ("differential_evolution", evolved, 100),
    ):
        seconds, values = timed(lambda solve=solve, part=part: np.array([solve(y) for y in ys[:part]]))
        print(
            f"{name}: {np.mean(values <= best[:part]):.2%} right in {seconds * count / part:.0f} s, from "
            f"the first {part}"
        )


def coverage(count: int = 4000) -> None:
    truth, bounds = np.array([2.0, 0.3, 2.5]), [(0, 5), (0, 2), (0, 6)]

    def wave(p: Any) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * X) * jnp.sin(p[2] * X)

    ys = wave(truth) + NOISE * np.random.default_rng(0).normal(size=(count, len(X)))
    fits = jax.vmap(lambda y: gsa.least_squares(lambda p: wave(p) - y, bounds, n_chains=32, n_steps=4))(ys)
    is_inside = np.abs(fits.x - truth) < scipy.stats.t.ppf(0.975, len(X) - 3) * fits.stderr
    print("Coverage of each parameter's 95% interval:", is_inside.mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["compiled", "numpy", "many", "coverage"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds nist/*.dat")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    nist_set = (
        [nist.read(path) for path in sorted((options.data / "nist").glob("*.dat"))],
        range(1000, 1000 + options.seeds),
    )
    parts = {
        "compiled": lambda: compiled(*nist_set),
        "numpy": lambda: in_numpy(*nist_set),
        "many": many,
        "coverage": coverage,
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
