"""What is said of the answer beyond its value, and the evaluations that this takes."""

import dataclasses
from typing import NamedTuple

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.packing import Packed
from gsa_jax._problem.task import Task
from gsa_jax._result.parts import Fit


class Extras(NamedTuple):
    aux: Packed | None = None
    fit: Fit | None = None


@dataclasses.dataclass(frozen=True)
class Description:
    """By default there is only `aux`."""

    def needs_output(self, task: Task) -> bool:
        """Whether the user's function is called once more, at the answer."""
        return task.objective.has_aux

    def n_evals(self, task: Task) -> int:
        """Outside the search."""
        return task.n_early_evals + self.needs_output(task)

    def n_grads(self, task: Task) -> int:
        return 0

    def extras(self, task: Task, x: AnyArray, output: PyTree) -> Extras:
        """From what the function returns at the answer, less any `aux`."""
        return Extras()
