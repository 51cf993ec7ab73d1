"""The plain call, with no target, from its start to its return: cold in a new process, and then warm.

SciPy's solvers get the same function, jitted, with its gradient.
"""

import argparse
import json
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.stats

import gsa_jax as gsa
from benchmarks.models import HELD_OUT, MODELS, Model
from benchmarks.timing import FIRST_SEED, in_new_process, timed

N_AGREEING = 4  # Restarted L-BFGS-B has converged when this many descents reach its lowest value.
MOST_RESTARTS = 64  # Restarted L-BFGS-B gives up after this many descents.
TIGHT = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 2000}


class Answer(NamedTuple):
    value: float
    has_converged: bool


Solver = Callable[[int], Answer]


def margin(value: float) -> float:
    """A value this close to the minimum counts as the minimum."""
    return 1e-6 * abs(value) + 1e-9


def local_search(model: Model) -> Callable[[np.ndarray], scipy.optimize.OptimizeResult]:
    with_gradient = jax.jit(jax.value_and_grad(model.loss))

    def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(x)
        return float(np.fmin(np.asarray(value), 1e300)), np.nan_to_num(np.asarray(gradient))

    def descend(start: np.ndarray) -> scipy.optimize.OptimizeResult:
        return scipy.optimize.minimize(
            on_host, start, jac=True, method="L-BFGS-B", bounds=model.bounds, options=TIGHT
        )

    return descend


def ours(model: Model) -> Solver:
    def solve(seed: int) -> Answer:
        result = gsa.minimize(model.loss, model.bounds, key=seed, progress=False)
        return Answer(float(result.fun), result.status == gsa.Status.CONVERGED)

    return solve


def dual_annealing(model: Model) -> Solver:
    loss = jax.jit(model.loss)
    descend = local_search(model)

    def solve(seed: int) -> Answer:
        result = scipy.optimize.dual_annealing(
            lambda x: float(np.fmin(np.asarray(loss(x)), 1e300)),
            model.bounds,
            rng=seed,
            minimizer_kwargs={"method": lambda fun, x0, **_: descend(x0)},
        )
        return Answer(result.fun, has_converged=False)

    return solve


def restarted(model: Model) -> Solver:
    descend = local_search(model)

    def solve(seed: int) -> Answer:
        rng = np.random.default_rng(seed)
        values = []
        for _ in range(MOST_RESTARTS):
            values.append(descend(rng.uniform(model.lower, model.upper)).fun)
            lowest = min(values)
            if sum(value <= lowest + margin(lowest) for value in values) >= N_AGREEING:
                return Answer(lowest, has_converged=True)
        return Answer(lowest, has_converged=False)

    return solve


SOLVERS = {"gsa_jax": ours, "dual_annealing": dual_annealing, "L-BFGS-B": restarted}


def measure(solver: str, name: str, seeds: range) -> list[dict]:
    """A row for each seed. The first is the cold call."""
    jax.config.update("jax_enable_x64", True)
    jax.numpy.ones(3).block_until_ready()
    model = MODELS[name]()
    solve = SOLVERS[solver](model)
    calls = [timed(solve, seed) for seed in seeds]
    minimum = local_search(model)(model.truth).fun if model.minimum is None else model.minimum
    return [
        {
            "seconds": seconds,
            "is_solved": bool(answer.value <= minimum + margin(minimum)),
            "has_converged": bool(answer.has_converged),
        }
        for seconds, answer in calls
    ]


def measure_afresh(solver: str, name: str, options: argparse.Namespace) -> list[dict]:
    arguments = [
        "--one",
        solver,
        name,
        "--seeds",
        str(options.seeds),
        "--first-seed",
        str(options.first_seed),
    ]
    return in_new_process("benchmarks.plain_call", arguments)


def summary(runs: list[list[dict]]) -> str:
    """Geometric means over the models."""
    cold = scipy.stats.gmean([rows[0]["seconds"] for rows in runs])
    warm = scipy.stats.gmean([row["seconds"] for rows in runs for row in rows[1:]])
    every = [row for rows in runs for row in rows]
    n_solved = sum(row["is_solved"] for row in every)
    n_false = sum(row["has_converged"] and not row["is_solved"] for row in every)
    times = f"cold {cold:6.2f} s, warm {warm:6.2f} s"
    return f"{times}, solved {n_solved} of {len(every)}, {n_false} falsely agreed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=3, help="one cold call, and the rest warm")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        solver, name = options.one
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        print(json.dumps(measure(solver, name, seeds)))
        return

    runs = {}
    for name in options.models:
        for solver in options.solvers:
            runs[name, solver] = measure_afresh(solver, name, options)
            print(f"{name:16}{solver:16}{summary([runs[name, solver]])}", flush=True)
    held_out = [name for name in options.models if MODELS[name] in HELD_OUT]
    for title, names in ("All", options.models), ("Held out", held_out):
        if not names:
            continue
        for solver in options.solvers:
            print(f"{title:16}{solver:16}{summary([runs[name, solver] for name in names])}")


if __name__ == "__main__":
    main()
