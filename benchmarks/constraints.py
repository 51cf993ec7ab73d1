"""CEC 2006's constrained problems, as `pymoo` states them, beside SciPy's `differential_evolution`."""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.gradient
import scipy.optimize
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import gsa_jax as gsa

NUMBERS = [number for number in range(1, 25) if number != 20]  # g20 has no known feasible point.
EVALUATIONS = 5_000_000
EQUAL_WITHIN = 1e-4  # An equality holds if it is this close.
Array = np.ndarray | jax.Array


class Trial(NamedTuple):
    is_solved: bool
    evals: int
    seconds: float


def outputs(problem: Problem, xp: ModuleType) -> Callable[[Array], tuple[Array, Array]]:
    """From points (n, D) to their values, and to constraints that must all be 0 or less."""

    def as_columns(part: Array | list[Array], n_points: int) -> Array:
        if isinstance(part, list):
            return xp.column_stack(part)
        return part.reshape(n_points, part.size // n_points)

    def at(points: Array) -> tuple[Array, Array]:
        pymoo.gradient.activate("jax" if xp is jnp else "numpy")
        found = {}  # pymoo writes the objective to F, inequalities to G and equalities to H.
        problem._evaluate(points, found)
        value, *parts = (found.get(name, xp.zeros((len(points), 0))) for name in "FGH")
        below, equal = (as_columns(part, len(points)) for part in parts)
        return value.ravel(), xp.hstack([below, equal - EQUAL_WITHIN, -equal - EQUAL_WITHIN])

    return at


def target(problem: Problem) -> float:
    best = float(np.min(problem.pareto_front()))
    return best + 1e-4 * abs(best)


def ours(problem: Problem, seed: int, **rules: object) -> tuple[bool, int]:
    at = outputs(problem, jnp)
    limits = gsa.Constraint(lambda x: at(x[None])[1][0], upper=0)
    rules = {"target": target(problem), "max_evals": EVALUATIONS, "progress": False} | rules
    bounds = gsa.Bounds(problem.xl, problem.xu)
    result = gsa.minimize(lambda x: at(x[None])[0], bounds, constraints=limits, key=seed, **rules)
    return result.success, result.nfev


def differential_evolution(problem: Problem, seed: int, seconds: float) -> tuple[bool, int]:
    """Vectorized, and restarted until the evaluations or the seconds are spent."""
    at = outputs(problem, np)
    goal = target(problem)
    rng = np.random.default_rng(seed)
    evals = 0
    is_solved = False
    deadline = time.perf_counter() + seconds

    def limits(columns: np.ndarray) -> np.ndarray:
        nonlocal evals, is_solved
        values, excess = at(np.atleast_2d(columns.T))
        evals += len(values)
        is_solved = bool(((values <= goal) & (excess <= 1e-8).all(axis=1)).any())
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


def trial(solve: Callable[[], tuple[bool, int]]) -> Trial:
    began = time.perf_counter()
    is_solved, evals = solve()
    return Trial(is_solved, evals, time.perf_counter() - began)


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
        first = trial(functools.partial(ours, problem, seed=0, n_steps=1))
        trials = [trial(functools.partial(ours, problem, seed)) for seed in options.seeds]
        if options.peer_seconds:
            peer = functools.partial(differential_evolution, problem, options.seeds[0], options.peer_seconds)
            trials.append(trial(peer))
        cells = (
            f"{'yes' if solved else 'NO':>5}{evals:10,}{seconds:6.2f}" for solved, evals, seconds in trials
        )
        print(f"g{number:<3}{first.seconds:6.1f}", *cells, flush=True)
        table.append([first, *trials])
    solved, evals, seconds = np.array(table).T
    print(
        f"Solved {solved[1:].sum(axis=1)}. Medians: {np.median(evals[1:], axis=1)} evaluations, "
        f"{np.median(seconds, axis=1).round(2)} s"
    )


if __name__ == "__main__":
    main()
