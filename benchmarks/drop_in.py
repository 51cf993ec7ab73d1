"""`gsa_jax.dual_annealing` beside SciPy's: runs solved, and evaluations to the first hit."""

import argparse
import contextlib
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy import cos, exp, pi, sin, sqrt

import gsa_jax as gsa

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def rastrigin(x: np.ndarray) -> float:
    return np.sum(x**2 - 10 * cos(2 * pi * x) + 10)


def levy(x: np.ndarray) -> float:
    w = (x - 1) / 4
    return (
        sin(pi * w[0]) ** 2
        + np.sum(w[:-1] ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
        + w[-1] ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)
    )


def eggholder(x: np.ndarray) -> float:
    return -(x[1] + 47) * sin(sqrt(abs(x[0] / 2 + x[1] + 47))) - x[0] * sin(sqrt(abs(x[0] - x[1] - 47)))


def shubert(x: np.ndarray) -> float:
    k = np.arange(1, 6)
    return np.prod(np.sum(k * cos(np.outer(x, k + 1) + k), axis=1))


def shekel(x: np.ndarray) -> float:
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]])
    return -np.sum(1 / (np.sum((x - centres) ** 2, axis=1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4])))


def zakharov(x: np.ndarray) -> float:
    weighted = np.arange(1, len(x) + 1) @ x / 2
    return x @ x + weighted**2 + weighted**4


# Name: function, bounds and minimum.
FUNCTIONS = {
    "rastrigin 10": (rastrigin, [(-4.5, 5.7)] * 10, 0),
    "rastrigin 30": (rastrigin, [(-4.5, 5.7)] * 30, 0),
    "rotated rastrigin 4": (lambda x: rastrigin(ROTATION @ x), [(-4.5, 5.7)] * 4, 0),
    "rosenbrock 10": (scipy.optimize.rosen, [(-5, 10)] * 10, 0),
    "ackley 10": (
        lambda x: 20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x))),
        [(-25, 40)] * 10,
        0,
    ),
    "griewank 10": (
        lambda x: x @ x / 4000 + 1 - np.prod(cos(x / sqrt(np.arange(1, 11)))),
        [(-500, 700)] * 10,
        0,
    ),
    "schwefel 10": (lambda x: -x @ sin(sqrt(abs(x))), [(-500, 500)] * 10, -4189.828873),
    "levy 10": (levy, [(-10, 10)] * 10, 0),
    "styblinski-tang 10": (lambda x: np.sum(x**4 - 16 * x**2 + 5 * x) / 2, [(-5, 5)] * 10, -391.661657),
    "michalewicz 10": (
        lambda x: -sin(x) @ sin(np.arange(1, 11) * x**2 / pi) ** 20,
        [(0, pi)] * 10,
        -9.660152,
    ),
    "step 10": (lambda x: np.sum(np.floor(x + 0.5) ** 2), [(-80, 120)] * 10, 0),
    "eggholder": (eggholder, [(-512, 512)] * 2, -959.640663),
    "shubert": (shubert, [(-10, 10)] * 2, -186.730909),
    "easom": (lambda x: -np.prod(cos(x)) * exp(-np.sum((x - pi) ** 2)), [(-100, 100)] * 2, -1),
    "drop-wave": (lambda x: -(1 + cos(12 * sqrt(x @ x))) / (x @ x / 2 + 2), [(-4.5, 5.7)] * 2, -1),
    "schaffer 2": (
        lambda x: 0.5 + (sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + x @ x / 1000) ** 2,
        [(-80, 120)] * 2,
        0,
    ),
    "branin": (
        lambda x: (
            (x[1] - 5.1 * x[0] ** 2 / (4 * pi**2) + 5 * x[0] / pi - 6) ** 2
            + 10 * (1 - 1 / (8 * pi)) * cos(x[0])
            + 10
        ),
        [(-5, 10), (0, 15)],
        0.397887,
    ),
    "six-hump camel": (
        lambda x: (
            (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2
        ),
        [(-3, 3), (-2, 2)],
        -1.031628,
    ),
    "beale": (
        lambda x: np.sum(([1.5, 2.25, 2.625] - x[0] + x[0] * x[1] ** np.arange(1, 4)) ** 2),
        [(-4.5, 4.5)] * 2,
        0,
    ),
    "holder table": (
        lambda x: -abs(sin(x[0]) * cos(x[1]) * exp(abs(1 - sqrt(x @ x) / pi))),
        [(-10, 10)] * 2,
        -19.208503,
    ),
    "shekel 5": (shekel, [(0, 10)] * 4, -10.153200),
    "zakharov 10": (zakharov, [(-5, 10)] * 10, 0),
    "dixon-price 5": (
        lambda x: (x[0] - 1) ** 2 + np.arange(2, 6) @ (2 * x[1:] ** 2 - x[:-1]) ** 2,
        [(-10, 10)] * 5,
        0,
    ),
    "trid 6": (lambda x: np.sum((x - 1) ** 2) - x[1:] @ x[:-1], [(-36, 36)] * 6, -50),
    "alpine 5": (lambda x: np.sum(abs(x * sin(x) + 0.1 * x)), [(-8, 12)] * 5, 0),
    "rastrigin 2": (rastrigin, [(-4.5, 5.7)] * 2, 0),
}


class _Hit(Exception):
    """Stops a solver at its first hit."""


def first_hit(solver: Callable, name: str, seed: int) -> float:
    """The evaluations of a default call until it is within 1e-4 of the minimum, or NaN."""
    fun, bounds, minimum = FUNCTIONS[name]
    count = 0

    def watched(x: np.ndarray) -> float:
        nonlocal count
        count += 1
        if (value := fun(x)) <= minimum + 1e-4:
            raise _Hit
        return value

    with contextlib.suppress(_Hit):
        solver(watched, bounds, rng=seed)
        return np.nan
    return count


def whole_calls() -> None:
    fun, bounds, _ = FUNCTIONS["rastrigin 10"]
    for label, module in ("SciPy", scipy.optimize), ("gsa_jax, first", gsa), ("gsa_jax, again", gsa):
        began = time.perf_counter()
        count = module.dual_annealing(fun, bounds, rng=0).nfev
        seconds = time.perf_counter() - began
        print(f"A whole call on Rastrigin 10, {label}: {seconds:.2f} s, {count:,} evaluations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(1000, 1000 + parser.parse_args().seeds)
    solvers = scipy.optimize.dual_annealing, gsa.dual_annealing
    solved = np.zeros(len(solvers), int)
    ratios = []
    whole_calls()
    print(f"{'':22}SciPy: solved, median evaluations to the first hit; then gsa_jax")
    for name in FUNCTIONS:
        counts = np.array([[first_hit(solver, name, seed) for seed in seeds] for solver in solvers])
        hits = np.isfinite(counts).sum(axis=1)
        medians = [np.nanmedian(row) if count else np.nan for row, count in zip(counts, hits, strict=True)]
        solved += hits
        ratios.append(medians[1] / medians[0])
        cells = (f"{count:3} {median:8,.0f}" for count, median in zip(hits, medians, strict=True))
        print(f"{name:22}", *cells, flush=True)
    print(f"Solved of {len(FUNCTIONS) * len(seeds)}: SciPy {solved[0]}, gsa_jax {solved[1]}")
    mean = np.exp(np.nanmean(np.log(ratios)))
    print(f"Evaluations against SciPy's: median {np.nanmedian(ratios):.2f}, geometric mean {mean:.2f}")


if __name__ == "__main__":
    main()
