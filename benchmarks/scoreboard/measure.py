"""The calls of one solver on one problem, in a process of their own, so that the first is cold."""

import json
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.scoreboard.case import SOLVERS
from benchmarks.scoreboard.problems import PROBLEMS
from benchmarks.timing import timed


class Call(NamedTuple):
    seconds: float
    evals: float  # For each run.
    n_runs: int  # More than one for a batch of fits.
    n_solved: int
    n_converged: int
    n_wrong: int  # Converged, and not solved.


def measure(problem: str, solver: str, precision: str, keys: range) -> list[Call]:
    """A call for each key, or none if the solver does not take the problem."""
    with jax.enable_x64(True):  # Data and minima are the same in both precisions.
        case = PROBLEMS[problem]()
    jax.clear_caches()  # Or JAX would keep the float64 copies of the constants that it has met.
    with jax.enable_x64(precision == "float64"):
        solve = SOLVERS[solver](case)
        if solve is None:
            return []
        jax.numpy.ones(3).block_until_ready()
        outcomes = [timed(solve, key) for key in keys]

    calls = []
    for seconds, answers in outcomes:
        is_solved = answers.value <= case.minimum + case.margin
        if case.batch is None and answers.value < case.minimum - case.margin:
            print(f"{solver} reached {answers.value} on {problem}, below its minimum.", file=sys.stderr)
        call = Call(
            seconds,
            evals=float(np.mean(answers.evals)),
            n_runs=np.size(is_solved),
            n_solved=int(np.sum(is_solved)),
            n_converged=int(np.sum(answers.has_converged)),
            n_wrong=int(np.sum(answers.has_converged & ~is_solved)),
        )
        calls.append(call)
    return calls


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problem, solver, precision, first_key, n_keys = sys.argv[1:]
    keys = range(int(first_key), int(first_key) + int(n_keys))
    print(json.dumps(measure(problem, solver, precision, keys)))
