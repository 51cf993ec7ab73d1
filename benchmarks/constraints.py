"""CEC 2006's constrained problems, as `pymoo` states them, beside SciPy's `differential_evolution`."""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.gradient
import scipy.optimize
from pymoo.problems import get_problem

import gsa_jax as gsa

NUMBERS = [number for number in range(1, 25) if number != 20]  # g20 has no known feasible point.
EVALUATIONS, EQUAL_WITHIN = 5_000_000, 1e-4


def outputs(problem: Any, xp: ModuleType) -> Callable[[Any], tuple[Any, Any]]:
    """From points (n, D) to their values, and to constraints that must all be 0 or less."""

    def at(points: Any) -> tuple[Any, Any]:
        pymoo.gradient.activate("jax" if xp is jnp else "numpy")
        problem._evaluate(points, found := {})
        value, *parts = (found.get(name, xp.zeros((len(points), 0))) for name in "FGH")
        below, equal = (
            xp.column_stack(part)
            if isinstance(part, list)
            else part.reshape(len(points), part.size // len(points))
            for part in parts
        )
        return value.ravel(), xp.hstack([below, equal - EQUAL_WITHIN, -equal - EQUAL_WITHIN])

    return at


def target(problem: Any) -> float:
    best = float(np.min(problem.pareto_front()))
    return best + 1e-4 * abs(best)


def ours(problem: Any, seed: int, **rules: Any) -> tuple[bool, int]:
    at = outputs(problem, jnp)
    limits = gsa.Constraint(lambda x: at(x[None])[1][0], upper=0)
    rules = {"target": target(problem), "max_evals": EVALUATIONS, "progress": False} | rules
    result = gsa.minimize(
        lambda x: at(x[None])[0], gsa.Bounds(problem.xl, problem.xu), constraints=limits, key=seed, **rules
    )
    return result.success, result.nfev


def differential_evolution(problem: Any, seed: int, seconds: float) -> tuple[bool, int]:
    """Vectorized, and restarted until the evaluations or the seconds are spent."""
    at, goal, rng = outputs(problem, np), target(problem), np.random.default_rng(seed)
    evals, is_solved, deadline = 0, False, time.perf_counter() + seconds

    def limits(columns: np.ndarray) -> np.ndarray:
        nonlocal evals, is_solved
        values, excess = at(np.atleast_2d(columns.T))
        evals, is_solved = evals + len(values), bool(((values <= goal) & (excess <= 1e-8).all(axis=1)).any())
        if is_solved or evals >= EVALUATIONS or time.perf_counter() > deadline:
            raise TimeoutError
        return excess.T if columns.ndim == 2 else excess[0]

    def value(columns: np.ndarray) -> np.ndarray:
        return at(np.atleast_2d(columns.T))[0] if columns.size else np.zeros(0)

    options = {"vectorized": True, "updating": "deferred", "tol": 1e-8, "maxiter": 10**6, "rng": rng}
    options["constraints"] = scipy.optimize.NonlinearConstraint(limits, -np.inf, 0)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError):
        while True:
            scipy.optimize.differential_evolution(value, np.column_stack([problem.xl, problem.xu]), **options)
    return is_solved, evals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", default=NUMBERS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1000, 1001])
    parser.add_argument("--peer-seconds", type=float, default=10, help="0 leaves the peer out")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("problem, first call s, then solved, evaluations and s: for each seed, and last the peer")
    table = []
    for number in options.problems:
        problem = get_problem(f"g{number}")
        runs = [lambda problem=problem: ours(problem, 0, n_steps=1)]
        runs += [lambda problem=problem, seed=seed: ours(problem, seed) for seed in options.seeds]
        runs += [
            lambda problem=problem: differential_evolution(problem, options.seeds[0], options.peer_seconds)
        ] * bool(options.peer_seconds)
        rows = []
        for run in runs:
            began = time.perf_counter()
            rows.append((*run(), time.perf_counter() - began))
        cells = (
            f"{'yes' if solved else 'NO':>5}{evals:10,}{seconds:6.2f}" for solved, evals, seconds in rows[1:]
        )
        print(f"g{number:<3}{rows[0][2]:6.1f}", *cells, flush=True)
        table.append(rows)
    solved, evals, seconds = np.array(table).T
    print(
        f"Solved {solved[1:].sum(axis=1)}. Medians: {np.median(evals[1:], axis=1)} evaluations, "
        f"{np.median(seconds, axis=1).round(2)} s"
    )


if __name__ == "__main__":
    main()
