"""`curve_fit` on NIST's regressions from bounds alone, and how well its intervals cover the truth."""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax.typing import ArrayLike

import gsa_jax as gsa
from benchmarks.timing import timed
from examples import nist


def digits(fit: nist.Regression, popt: np.ndarray, pcov: np.ndarray) -> tuple[float, float]:
    """The fewest correct digits among the values, and among the deviations.

    A model's terms may swap, so each parameter is matched with the nearest certified one.
    """
    errors = np.abs(popt[:, None] / fit.certified - 1)
    ours, theirs = scipy.optimize.linear_sum_assignment(errors)
    worst_value = errors[ours, theirs].max()
    worst_deviation = np.abs(np.diag(pcov)[ours] ** 0.5 / fit.deviations[theirs] - 1).max()
    return tuple(-np.log10(np.maximum([worst_value, worst_deviation], 1e-11)))


def with_gsa_jax(fit: nist.Regression, key: int) -> np.ndarray:
    return gsa.curve_fit(fit.model(np), fit.x, fit.y, bounds=fit.bounds.T, key=key)[0]


def with_scipy(fit: nist.Regression) -> np.ndarray:
    return scipy.optimize.curve_fit(fit.model(np), fit.x, fit.y, fit.starts[:, 0], maxfev=10**5)[0]


def with_lmfit(fit: nist.Regression) -> np.ndarray:
    import lmfit

    model = fit.model(np)
    parameters = lmfit.Parameters()
    for index, (low, high) in enumerate(fit.bounds):
        parameters.add(f"b{index}", (low + high) / 2, min=low, max=high)

    def residuals(parameters: lmfit.Parameters) -> np.ndarray:
        errors = model(fit.x, *parameters.valuesdict().values()) - fit.y
        return np.clip(np.nan_to_num(errors, nan=1e99), -1e99, 1e99)

    found = lmfit.minimize(residuals, parameters, "differential_evolution", seed=0)
    polished = lmfit.minimize(residuals, found.params)
    return np.array(list(polished.params.valuesdict().values()))


def report(
    name: str, solve: Callable[[nist.Regression], np.ndarray], fits: list[nist.Regression], note: str = ""
) -> None:
    """Prints how many fits a solver gets right, and its median time with the note after it."""
    times = []
    missed = {fit.name for fit in fits}
    for fit in fits:
        with contextlib.suppress(RuntimeError):
            seconds, popt = timed(solve, fit)
            times.append(seconds)
            if fit.rss(popt) <= fit.target:
                missed.discard(fit.name)
    summary = f"{name:20} solved {len(fits) - len(missed)}, median {np.median(times):.3f} s{note}."
    print(summary, "Missed:", *sorted(missed), flush=True)


def in_numpy(fits: list[nist.Regression], seeds: range) -> None:
    # The programs of all the models are more than gsa_jax keeps, so every key compiles them.
    for key in seeds:
        report(f"gsa_jax, key {key}", functools.partial(with_gsa_jax, key=key), fits, " with compilation")
    report("SciPy, first start", with_scipy, fits)
    report("lmfit", with_lmfit, fits)


def compiled(fits: list[nist.Regression], seeds: range) -> None:
    print(
        "fit; fewest digits of values and deviations; s: first call, plain call; "
        "runs solved in a box three times as wide"
    )
    table = []
    for fit in fits:
        solve = functools.partial(
            gsa.curve_fit, fit.model(), fit.x, fit.y, bounds=fit.bounds.T, full_output=True
        )
        first, _ = timed(solve)
        plain = [timed(solve, key=key) for key in seeds]
        wide = [solve(key=key, bounds=3 * fit.bounds.T) for key in seeds]
        n_wide = sum(fit.rss(found[0]) <= fit.target for found in wide)
        is_solved = all(fit.rss(found[0]) <= fit.target for _, found in plain)
        fewest_digits = np.min([digits(fit, *found[:2]) for _, found in plain], axis=0)
        row = [*fewest_digits, first, np.median([seconds for seconds, _ in plain]), n_wide]
        table.append(row)
        cells = (f"{cell:7.3f}" for cell in row)
        print(f"{fit.name:10}", *cells, "" if is_solved else "MISSED", flush=True)
    print("median    ", *(f"{cell:7.3f}" for cell in np.median(table, axis=0)))


def _covered(fits: gsa.Result, truth: np.ndarray) -> np.ndarray:
    half_widths = scipy.stats.t.ppf(0.975, fits.dof)[:, None] * fits.stderr
    return np.mean(np.abs(fits.x - truth) < half_widths, axis=0)


def _profiled(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.mean((lower <= truth) & (truth <= upper), axis=0)


def coverage(count: int = 2000) -> None:
    """The share of 95% intervals that hold the truth, for each parameter."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 60)
    noise = rng.normal(size=(count, len(x)))
    _wave_coverage(x, noise)
    _robust_coverage(noise)
    _poisson_coverage(x, rng, count // 2)


def _wave_coverage(x: np.ndarray, noise: np.ndarray) -> None:
    truth = np.array([2.0, 0.3, 2.5])
    bounds = [(0, 5), (0, 2), (0, 6)]

    def wave(p: np.ndarray | jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * x) * jnp.sin(p[2] * x)

    def fit_waves(sigma: ArrayLike, **options: object) -> gsa.Result:
        ys = wave(truth) + sigma * noise
        return jax.vmap(lambda y: gsa.least_squares(lambda p: (wave(p) - y) / sigma, bounds, **options))(ys)

    print("plain", _covered(fit_waves(0.05), truth))
    print("weighted", _covered(fit_waves(0.02 + 0.02 * x), truth))
    print("profiled, in strong noise", _profiled(*fit_waves(0.5, intervals=0.95).intervals, truth))


def _robust_coverage(noise: np.ndarray) -> None:
    """A line, with two outliers far from the other points."""
    t = np.append(np.linspace(0, 1, 40), [9, 10])
    ys = 1 + 2 * t + 0.1 * noise[:, :42] + np.append(np.zeros(40), [30, -40])
    options = {"loss": "cauchy", "f_scale": 0.3, "intervals": 0.95}

    def fit_line(y: jax.Array) -> gsa.Result:
        return gsa.least_squares(lambda p: p[0] + p[1] * t - y, [(-5, 5)] * 2, **options)

    robust = jax.vmap(fit_line)(ys)
    line = np.array([1, 2])
    print("robust, with leverage", _covered(robust, line), "profiled", _profiled(*robust.intervals, line))


def _poisson_coverage(x: np.ndarray, rng: np.random.Generator, n_fits: int) -> None:
    def decay(x: ArrayLike, height: ArrayLike, lifetime: ArrayLike) -> jax.Array:
        return height * jnp.exp(-x / lifetime)

    rates = np.array([3.0, 2.5])
    options = {"bounds": (0.01, 30), "loss": "poisson", "intervals": 0.95, "full_output": True, "n_steps": 2}
    samples = rng.poisson(decay(x, *rates), (n_fits, len(x)))
    fits = [gsa.curve_fit(decay, x, counts, **options)[2]["result"] for counts in samples]
    by_errors = np.mean([np.abs(fit.x - rates) < 1.96 * fit.stderr for fit in fits], axis=0)
    ends = np.array([fit.intervals for fit in fits])
    by_profiles = _profiled(*ends.swapaxes(0, 1), rates)
    print(f"Poisson, {samples.sum(axis=1).mean():.0f} counts", by_errors, "profiled", by_profiles)


def against_lmfit() -> None:
    import lmfit

    x = np.linspace(0, 4, 50)
    y = 3 * np.exp(-x / 2) + 0.5 + 0.2 * np.random.default_rng(0).normal(size=len(x))

    def decay(x: np.ndarray, height: float, lifetime: float, level: float) -> np.ndarray:
        return height * np.exp(-x / lifetime) + level

    ours = gsa.curve_fit(decay, x, y, (3, 2, 0.5), intervals=0.95, full_output=True)[2]["result"]
    theirs = lmfit.Model(decay).fit(y, x=x, height=3, lifetime=2, level=0.5).conf_interval(sigmas=[0.95])
    ends = np.array([[low[1], high[1]] for low, _, high in theirs.values()]).T
    gap = np.max(np.abs(ours.intervals - ends) / np.ptp(ends, axis=0))
    print("Intervals against lmfit's, the most by share of the width:", gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["compiled", "numpy", "coverage", "lmfit"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds nist/*.dat")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fits = [nist.read(path) for path in sorted((options.data / "nist").glob("*.dat"))]
    seeds = range(1000, 1000 + options.seeds)
    parts = {
        "compiled": lambda: compiled(fits, seeds),
        "numpy": lambda: in_numpy(fits, seeds),
        "lmfit": against_lmfit,
        "coverage": coverage,
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
