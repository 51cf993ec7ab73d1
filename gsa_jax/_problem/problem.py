"""The user's problem as one batched function of positions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._problem.loss import Loss
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.score import Score
from gsa_jax._problem.tracing import Traits


class Outputs(NamedTuple):
    """What the user's functions returned, with the points along the last axis."""

    fun: Any  # One row, or one for each residual.
    constraints: Any  # (M, n), or None.


class Pacing(NamedTuple):
    """How the hardware likes its work."""

    is_serial: bool = True  # A CPU can skip work that is not needed. An accelerator would wait to find out.
    batch: int = 2**30  # The most points to evaluate at once.
    descends_in_turn: bool = False  # Polish one point at a time.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    box: Any  # A `Box`, or `States`.
    # Functions of a flat vector: the objective, then each constraint. None if they run on the host.
    functions: list[Any] | None
    limits: ConstraintLimits | None
    loss: Loss | None  # If the objective returns residuals.
    value_dtype: np.dtype = static_field()
    n_rows: int = static_field()  # Of the objective's output.
    traits: Traits = static_field()
    pacing: Pacing = static_field(default=Pacing())
    model: Any = None  # In place of the functions, for spins and tours.

    @property
    def on_host(self) -> bool:
        return self.functions is None

    @property
    def n_constraints(self) -> int:
        return 0 if self.limits is None else len(self.limits.lower)

    def call(self, index: int, values: jax.Array) -> jax.Array:
        """One function's outputs as a vector, at a flat point in the user's units."""
        assert self.functions is not None
        return self.functions[index](values).astype(self.value_dtype).ravel()

    def outputs_at(self, values: jax.Array) -> Outputs:
        fun, *constraints = (self.call(index, values) for index in range(len(self.functions or ())))
        return Outputs(fun, jnp.concatenate(constraints) if constraints else None)

    def over_points(self, function: Any, position: jax.Array) -> Any:
        """Map a function over positions (D, n), in batches that divide n: a rest would compile again."""
        dim, count = position.shape
        if count <= self.pacing.batch:
            return function(position)
        size = max(size for size in range(1, self.pacing.batch + 1) if count % size == 0)
        results = jax.lax.map(function, position.reshape(dim, -1, size).swapaxes(0, 1))
        return jax.tree.map(
            lambda field: jnp.moveaxis(field, 0, -2).reshape(*field.shape[1:-1], count), results
        )

    def outputs(self, position: jax.Array) -> Outputs:
        return jax.vmap(self.outputs_at, in_axes=1, out_axes=1)(self.box.decode(position))

    def value(self, fun: jax.Array) -> jax.Array:
        return fun[0] if self.loss is None else self.loss.total(fun)

    def score(self, outputs: Outputs, terms: jax.Array | None = None) -> Score:
        """`terms` is the size of the terms in each constraint, where that is known."""
        value = self.value(outputs.fun)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        if self.limits is None:
            return Score(value, None)
        excess = self.limits.excess(outputs.constraints, terms)
        largest, total = excess.max(axis=0), excess.sum(axis=0)
        # A feasible point with no value must not trap a chain by beating all its neighbours.
        is_void = (largest == 0) & (value == jnp.inf)
        return Score(value, jnp.where(is_void, jnp.inf, largest), jnp.where(is_void, jnp.inf, total))

    def evaluate(self, position: jax.Array) -> Score:
        if self.model is not None:
            return Score(self.model.energies(self, position), None)
        return self.over_points(lambda columns: self.score(self.outputs(columns)), position)

    def worst(self, *shape: int) -> Score:
        """Scores that beat nothing."""
        infinite = np.full(shape, np.inf, self.value_dtype)
        return Score(infinite, *[None if self.limits is None else infinite] * 2)
