"""The share of BBOB's 51 targets, 1e2 to 1e-8, reached on a host function within small budgets."""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Callable

import ioh
import jax
import numpy as np
import scipy.optimize

import gsa_jax as gsa

BUDGETS = [(5, 200), (5, 1000), (5, 5000), (10, 2000), (10, 10_000)]  # Dimension, evaluations.
FUNCTIONS = range(1, 25)
TARGETS = np.logspace(2, -8, 51)
Solver = Callable[[Callable[[np.ndarray], float], int, int, int], object]


class _Over(Exception):
    """Stops a solver when its budget is spent or the last target is reached."""


def ours(fun: Callable, dim: int, budget: int, seed: int) -> None:
    gsa.minimize(gsa.host_function(fun), [(-5, 5)] * dim, max_evals=budget, key=seed, progress=False)


def our_dual_annealing(fun: Callable, dim: int, budget: int, seed: int) -> None:
    gsa.dual_annealing(fun, [(-5, 5)] * dim, maxfun=budget, rng=seed)


def dual_annealing(fun: Callable, dim: int, budget: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        scipy.optimize.dual_annealing(fun, [(-5, 5)] * dim, rng=rng)


def restarted_cma(fun: Callable, dim: int, budget: int, seed: int) -> None:
    import cma

    rng = np.random.default_rng(seed)
    for attempt in itertools.count():
        options = {"bounds": [-5, 5], "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        options["popsize"] = (4 + int(3 * np.log(dim))) * 2**attempt
        cma.CMAEvolutionStrategy(rng.uniform(-4, 4, dim), 2.0, options).optimize(fun)


def surrogate_cma(fun: Callable, dim: int, budget: int, seed: int) -> None:
    """lq-CMA-ES, which ranks most trials by a quadratic model, and doubles its population at each restart."""
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "seed": seed, "verbose": -9}
    cma.fmin_lq_surr2(fun, lambda: rng.uniform(-4, 4, dim), 2.0, options, restarts=budget)


SOLVERS: dict[str, Solver] = {
    "gsa_jax": ours,
    "gsa_jax.dual_annealing": our_dual_annealing,
    "dual_annealing": dual_annealing,
    "cma": restarted_cma,
    "lq-cma": surrogate_cma,
}


def share(solver: Solver, function: int, instance: int, dim: int, budget: int) -> float:
    problem = ioh.get_problem(function, instance, dim)
    errors = []

    def fun(x: np.ndarray) -> float:
        if len(errors) == budget or (errors and errors[-1] <= TARGETS[-1]):
            raise _Over
        value = problem(x)
        errors.append(value - problem.optimum.y)
        return value

    with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
        solver(fun, dim, budget, 100 * instance + function)
    return float(np.mean(min(errors) <= TARGETS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    solvers = ["gsa_jax", "dual_annealing", "cma", "lq-cma"]
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=solvers)
    parser.add_argument(
        "--instances", type=int, nargs="+", default=range(1, 6), help="tuning used 101 and up"
    )
    parser.add_argument("--by-function", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for (dim, budget), name in itertools.product(BUDGETS, options.solvers):
        cases = itertools.product(FUNCTIONS, options.instances)
        by_case = [share(SOLVERS[name], function, instance, dim, budget) for function, instance in cases]
        shares = np.reshape(by_case, (len(FUNCTIONS), -1)).mean(axis=1)
        details = [f"{value:3.0f}" for value in 100 * shares] if options.by_function else []
        print(f"D = {dim:2}, {budget:6,} evaluations, {name:22}{shares.mean():.3f}", *details, flush=True)


if __name__ == "__main__":
    main()
