"""What is said of the answer beyond its value, and the evaluations that this takes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.packing import Packed
from gsa_jax._problem.task import Task


class Spent(NamedTuple):
    evals: AnyArray = 0
    grads: AnyArray = 0  # How many of those came with a gradient.


class Finished(NamedTuple):
    x: AnyArray
    fun: AnyArray
    spent: Spent = Spent()


class Extras(NamedTuple):
    aux: Packed | None = None
    fit: PyTree = None
    spent: Spent = Spent()


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """What a kind of problem adds to its result. This one, the default, adds nothing but `aux`."""

    def within(self, max_evals: int | None) -> "Description":
        """A description that leaves most of this budget to the search."""
        return self

    def needs_output(self, task: Task) -> bool:
        """Whether the user's function is called once more, at the answer."""
        return task.objective.has_aux

    def n_evals(self, task: Task) -> int:
        """The evaluations that neither the search, `finish` nor `extras` counts."""
        return task.n_early_evals + self.needs_output(task)

    def reserve(self, task: Task) -> int:
        """The most evaluations outside the search and `finish`."""
        return self.n_evals(task)

    def rehearse(self, task: Task) -> None:
        """Compile what `finish` and `extras` will need, with no effect that the user could see."""

    def finish(
        self, task: Task, x: np.ndarray, fun: np.floating, budget: float, *, may_polish: bool
    ) -> Finished:
        """After a plain call: the answer, from the search's and with no more than `budget` evaluations."""
        return Finished(x, fun)

    def extras(self, task: Task, x: AnyArray, output: Callable[[], PyTree]) -> Extras:
        """`output()` is the function's output at `x`, less any `aux`. Call it only if `needs_output`."""
        return Extras()
