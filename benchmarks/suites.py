"""The problems that the solvers are measured on, in float64."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gsa_jax as gsa
from examples import nist as nist_files


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem, with one instance of it for each seed."""

    name: str
    fun: Callable[..., jax.Array]
    bounds: np.ndarray
    target: float
    seconds: float  # The time limit of one trial.
    args: Callable[[int], tuple] = lambda seed: ()
    is_cluster: bool = False


def nist(data: Path, reach: int = 10) -> list[Task]:
    """With boxes out to `reach` times the size of each parameter."""
    regressions = [nist_files.read(path) for path in sorted((data / "nist").glob("*.dat"))]
    if not regressions:
        raise SystemExit(f"There are no NIST .dat files in {data / 'nist'}.")
    return [Task(fit.name, fit.rss, fit.bounds * reach / 10, fit.target, seconds=3.0) for fit in regressions]


def bbob(dim: int) -> list[Task]:
    import bbobax

    def task(name: str, problem: Any) -> Task:
        def fun(x: jax.Array, instance: Any) -> jax.Array:
            return problem.evaluate(jax.random.key(0), x, instance).fitness - instance.f_opt

        instance = functools.cache(lambda seed: (problem.sample(jax.random.key(seed)),))
        return Task(name, fun, np.array([(-5.0, 5.0)] * dim), target=1e-6, seconds=3.0, args=instance)

    return [task(name, kind(num_dims=dim)) for name, kind in bbobax.BBOB_PROBLEMS.items()]


def rastrigin() -> list[Task]:
    problem = gsa.problems.rastrigin(30)

    def draw_shift(seed: int) -> tuple:
        return (np.random.default_rng(seed).uniform(-3, 3, 30),)

    def fun(x: jax.Array, shift: jax.Array) -> jax.Array:
        return problem.fun(x - shift)

    return [Task("rastrigin30", fun, np.array(problem.bounds), target=1e-6, seconds=10.0, args=draw_shift)]


def cluster(n_atoms: int) -> list[Task]:
    problem = gsa.problems.lennard_jones(n_atoms)
    target = (problem.minimum or math.nan) + 1e-4
    seconds = 300.0 if n_atoms > 55 else 40.0
    return [Task(f"lj{n_atoms}", problem.fun, np.array(problem.bounds), target, seconds, is_cluster=True)]


def load(name: str, data: Path) -> list[Task]:
    if name.startswith("bbob"):
        return bbob(int(name.removeprefix("bbob")))
    if name.startswith("lj"):
        return cluster(int(name.removeprefix("lj")))
    if name.startswith("nist"):
        return nist(data, int(name.removeprefix("nist") or 10))
    return {"rastrigin30": rastrigin}[name]()


def select(chosen: dict[str, tuple[str, ...]]) -> list[Task]:
    """The named tasks of each suite. The suites must need no data files."""
    return [task for suite, names in chosen.items() for task in load(suite, Path()) if task.name in names]
