"""JAX functions on a box, as a task."""

import dataclasses

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._continuous.derivatives.rules import with_derivatives
from gsa_jax._problem.box import Box
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._problem.task import Task
from gsa_jax._programs import jitted


@dataclasses.dataclass(frozen=True)
class CompiledTask(Task):
    """JAX functions on a box."""

    @property
    def n_workers(self) -> int | None:
        return 1 if self.problem.traits.waits_for_host else None

    def decode(self, position: AnyArray) -> AnyArray:
        box = self.space.box
        if is_traced(box, position) or box.coding is None or not box.coding.log.any():
            return box.decode(position)
        # The function saw the logarithm undone by XLA, which can differ from NumPy by a rounding error.
        return np.asarray(jitted(Box.decode, box, position))

    def with_derivatives(self, x: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        if not is_traced(self.problem):
            return x, fun
        if self.problem.is_noisy:  # One draw of the noise says little of the mean's minimum.
            return without_derivative(self.problem, x), without_derivative(self.problem, fun)
        # Outside `jit`, each of the rules' hundreds of operations would be compiled alone.
        return jitted(with_derivatives, self.problem, x, fun)
