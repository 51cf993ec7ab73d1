"""Each solver as a function from a task and a seed to a `Trial`.

Peers call the same jitted objective from Python, in batches where they can take them, and start
again until the task is solved or the time is up. No compilation is inside a timed trial.
"""

import contextlib
import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import gsa_jax as gsa
from benchmarks.suites import Task

HIGHEST = 1e300  # What a peer sees in place of infinity and NaN.
TIGHT = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 1000}  # For L-BFGS-B.


class Trial(NamedTuple):
    is_solved: bool
    seconds: float
    evals: int


class _Over(Exception):
    """Stops a peer when the task is solved or the time is up."""


class Objective:
    """A task's function in the forms that peers want. It raises when the trial is over."""

    def __init__(self, task: Task, seed: int) -> None:
        args = task.args(seed)

        def fun(x: jax.Array) -> jax.Array:
            return task.fun(x, *args)

        # The instance is compiled in, which spares the peers the cost of passing it in every call.
        self._value = jax.jit(fun)
        self._slope = jax.jit(jax.value_and_grad(fun))
        self._batch = jax.jit(jax.vmap(fun))
        self._warm = set()
        self.task = task
        self.evals = 0
        self.is_solved = False
        self.began = time.perf_counter()

    def _call(self, function: Callable, x: np.ndarray) -> object:
        """On a new shape, an extra call compiles the function while the trial's clock is stopped."""
        if (function, x.shape) not in self._warm:
            self._warm.add((function, x.shape))
            before = time.perf_counter()
            jax.block_until_ready(function(x))
            self.began += time.perf_counter() - before
        return function(x)

    def _account(self, lowest: float, count: int) -> None:
        self.evals += count
        self.is_solved = bool(lowest <= self.task.target)
        if self.is_solved or time.perf_counter() - self.began > self.task.seconds:
            raise _Over

    def value(self, x: np.ndarray) -> float:
        value = float(np.asarray(self._call(self._value, x)))
        self._account(value, 1)
        return value if value < HIGHEST else HIGHEST

    def slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, self._call(self._slope, x))
        self._account(value, 1)
        return float(value) if value < HIGHEST else HIGHEST, gradient

    def batch(self, points: np.ndarray) -> np.ndarray:
        values = np.fmin(np.asarray(self._call(self._batch, points)), HIGHEST)
        self._account(values.min(), len(values))
        return values


def _dual_annealing(objective: Objective, rng: np.random.Generator, attempt: int) -> None:
    scipy.optimize.dual_annealing(objective.value, objective.task.bounds, rng=rng)


def _dual_annealing_with_gradient(objective: Objective, rng: np.random.Generator, attempt: int) -> None:
    def local(fun: Callable, x0: np.ndarray, **_: object) -> scipy.optimize.OptimizeResult:
        return scipy.optimize.minimize(
            objective.slope, x0, jac=True, method="L-BFGS-B", bounds=objective.task.bounds, options=TIGHT
        )

    scipy.optimize.dual_annealing(
        objective.value, objective.task.bounds, rng=rng, minimizer_kwargs={"method": local}
    )


def _differential_evolution(objective: Objective, rng: np.random.Generator, attempt: int) -> None:
    options = {"vectorized": True, "updating": "deferred", "tol": 1e-10, "maxiter": 10**5}
    scipy.optimize.differential_evolution(
        lambda x: objective.batch(np.atleast_2d(x.T)), objective.task.bounds, rng=rng, **options
    )


def _basinhopping(objective: Objective, rng: np.random.Generator, attempt: int) -> None:
    low, high = objective.task.bounds.T
    local = {"method": "L-BFGS-B", "jac": True}
    if objective.task.is_cluster:
        start = rng.uniform(low, high)
        scipy.optimize.basinhopping(
            objective.slope, start, niter=10**6, T=0.8, stepsize=0.4, minimizer_kwargs=local, rng=rng
        )
        return

    def in_unit_cube(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective.slope(low + unit * (high - low))
        return value, gradient * (high - low)

    local |= {"bounds": [(0, 1)] * len(low), "options": TIGHT}
    start = rng.random(len(low))
    scipy.optimize.basinhopping(
        in_unit_cube, start, niter=100, T=1.0, stepsize=0.1, minimizer_kwargs=local, rng=rng
    )


def _cma(objective: Objective, rng: np.random.Generator, attempt: int) -> None:
    import cma

    low, high = objective.task.bounds.T
    size = (4 + int(3 * np.log(len(low)))) * 2 ** min(attempt, 8)
    options = {"bounds": [0, 1], "popsize": size, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
    options |= {"tolfun": 1e-11 * abs(objective.task.target), "tolx": 1e-13}
    strategy = cma.CMAEvolutionStrategy(rng.random(len(low)), 0.25, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, objective.batch(low + np.array(points) * (high - low)).tolist())


def _run_peer(peer: Callable[..., None], task: Task, seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Over):
        import cma  # noqa: F401  Before the clock starts.

        objective = Objective(task, seed)
        for attempt in itertools.count():
            peer(objective, rng, attempt)
    return Trial(objective.is_solved, time.perf_counter() - objective.began, objective.evals)


def run_ours(task: Task, seed: int, **options: object) -> Trial:
    method = gsa.Population(relax=task.is_cluster)
    args = task.args(seed)
    began = time.perf_counter()
    result = gsa.minimize(
        task.fun, task.bounds, args=args, key=seed, method=method, progress=False, **options
    )
    return Trial(bool(result.fun <= task.target), time.perf_counter() - began, result.nfev)


def _with_budget(task: Task, seed: int) -> Trial:
    trial = run_ours(task, seed, target=task.target, max_time=task.seconds)
    return trial._replace(is_solved=trial.is_solved and trial.seconds <= task.seconds)


SOLVERS: dict[str, Callable[[Task, int], Trial]] = {
    "gsa_jax": _with_budget,
    "gsa_jax_plain": run_ours,
    "dual_annealing": functools.partial(_run_peer, _dual_annealing),
    "dual_annealing_grad": functools.partial(_run_peer, _dual_annealing_with_gradient),
    "differential_evolution": functools.partial(_run_peer, _differential_evolution),
    "basinhopping": functools.partial(_run_peer, _basinhopping),
    "cma": functools.partial(_run_peer, _cma),
}
