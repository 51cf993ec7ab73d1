"""`gsa_jax.dual_annealing` beside SciPy's on NumPy functions, given the evaluations that SciPy used."""

import argparse
import time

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
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, totals = parser.parse_args().seeds, np.zeros((2, 3))
    print(f"{'':22}SciPy: solved, evaluations, seconds; then gsa_jax")
    for name, (fun, bounds, minimum) in FUNCTIONS.items():
        sums = np.zeros((2, 3))
        for seed in range(1000, 1000 + seeds):
            maxfun = 1e7
            for row, solver in zip(sums, (scipy.optimize, gsa), strict=True):
                began = time.perf_counter()
                result = solver.dual_annealing(fun, bounds, rng=seed, maxfun=maxfun)
                row += result.fun <= minimum + 1e-4, result.nfev, time.perf_counter() - began
                maxfun = result.nfev
        totals += sums
        print(
            f"{name:22}",
            *(f"{solved:4.0f} {evals:9,.0f} {seconds:6.2f}" for solved, evals, seconds in sums),
            flush=True,
        )
    print(
        f"{'total':22}", *(f"{solved:4.0f} {evals:9,.0f} {seconds:6.2f}" for solved, evals, seconds in totals)
    )


if __name__ == "__main__":
    main()
