"""The user's problem as one batched function of positions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._hardware import ControlFlow
from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._problem.score import Score
from gsa_jax._problem.tracing import Function, as_scalar
from gsa_jax._problem.traits import Traits

Tree = TypeVar("Tree")


class Outputs(NamedTuple):
    """What the user's functions returned, with the points along the last axis."""

    fun: AnyArray  # (rows, n)
    constraints: AnyArray  # (M, n), or None if the problem has none.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """Turns what the objective returns into the value that is minimized. This base class takes a scalar."""

    def numbers(self, output: PyTree, n_leading: int = 0) -> AnyArray:
        """The numbers in the objective's output, whose first `n_leading` axes run over points."""
        return output

    @property
    def fixed_shape(self) -> tuple[int, ...] | None:
        """The shape of the output at one point, if that is known without a call."""
        return ()

    def rows(self, name: str, output: PyTree) -> jax.Array:
        """What a traced function returned, checked."""
        return as_scalar(name, output)

    def total(self, rows: AnyArray) -> AnyArray:
        """The value to minimize, from rows that lie along the first axis."""
        return rows[0]

    def slopes(self, rows: jax.Array, columns: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """At one point: the total's gradient, and its Hessian if the rows' slopes give an estimate of it.

        `columns` is the rows' Jacobian, transposed.
        """
        return columns[:, 0], None

    @property
    def identity(self) -> Any:
        """What a checkpoint records of the loss, in JSON."""
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    box: Any  # A `Box`, or whatever else positions lie in.
    functions: list[Function]  # The objective, then each constraint. They take a flat vector.
    limits: ConstraintLimits | None
    loss: Loss
    value_dtype: np.dtype = jax.tree.static()
    n_rows: int = jax.tree.static()  # How many numbers the objective returns.
    traits: Traits = jax.tree.static()
    control_flow: ControlFlow = jax.tree.static(default=ControlFlow())
    is_noisy: bool = jax.tree.static(default=False)
    key_operand: int | None = jax.tree.static(default=None)  # Of a noisy objective in JAX.

    @property
    def n_constraints(self) -> int:
        return 0 if self.limits is None else len(self.limits.lower)

    @property
    def eps(self) -> float:
        """The relative rounding error of the coordinates, or if they have none, of the values."""
        is_rounded = np.issubdtype(self.box.dtype, np.floating)
        return float(np.finfo(self.box.dtype if is_rounded else self.value_dtype).eps)

    def with_key(self, words: AnyArray) -> "Problem":
        """With one draw of the objective's noise. A host function makes its own."""
        if self.key_operand is None:
            return self
        objective, *constraints = self.functions
        operands = list(objective.operands)
        operands[self.key_operand] = words
        return dataclasses.replace(self, functions=[Function(operands, objective.program), *constraints])

    def over_keys(self, function: Callable[..., Tree], words: jax.Array, *columns: jax.Array) -> Tree:
        """`function(problem, *columns)`, with a key for each column."""

        def with_own_key(words: jax.Array, *columns: jax.Array) -> Tree:
            outputs = function(self.with_key(words), *(column[:, None] for column in columns))
            return jax.tree.map(lambda field: field[..., 0], outputs)

        return self.for_each_point(with_own_key, words, *columns)

    def call(self, index: int, values: jax.Array) -> jax.Array:
        """One function's outputs as a vector, at a flat point in the user's units."""
        return self.functions[index](values).astype(self.value_dtype).ravel()

    def outputs_at(self, values: jax.Array) -> Outputs:
        fun, *constraints = (self.call(index, values) for index in range(len(self.functions)))
        return Outputs(fun, jnp.concatenate(constraints) if constraints else None)

    def over_points(self, function: Callable[..., Tree], *columns: jax.Array) -> Tree:
        """Map a function over arrays (D, n), in batches that divide n: a remainder would compile again."""
        count = columns[0].shape[1]
        if count <= self.control_flow.batch:
            return function(*columns)
        size = max(size for size in range(1, self.control_flow.batch + 1) if count % size == 0)
        batches = [array.reshape(len(array), -1, size).swapaxes(0, 1) for array in columns]

        def joined(field: jax.Array) -> jax.Array:
            return jnp.moveaxis(field, 0, -2).reshape(*field.shape[1:-1], count)

        return jax.tree.map(joined, jax.lax.map(lambda batch: function(*batch), batches))

    def for_each_point(self, function: Callable[..., Tree], *columns: jax.Array) -> Tree:
        """Map a function of one point over arrays (D, n)."""
        if not (self.traits.is_implicit and self.control_flow.is_cpu_like):
            return self.over_points(jax.vmap(function, in_axes=-1, out_axes=-1), *columns)
        # A CPU factors matrices one at a time anyway, and under `vmap` every point waits for the slowest.
        outputs = jax.lax.map(lambda point: function(*point), [array.T for array in columns])
        return jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), outputs)

    def evaluation_bytes(self, count: int) -> int:
        """Roughly the memory in which so many points are evaluated."""
        return min(count, self.control_flow.batch) * self.traits.workspace

    def outputs(self, position: jax.Array) -> Outputs:
        return jax.vmap(self.outputs_at, in_axes=1, out_axes=1)(self.box.decode(position))

    def value(self, fun: jax.Array) -> jax.Array:
        """The loss of the objective's rows. NaN counts as +inf."""
        value = self.loss.total(fun)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def score(self, outputs: Outputs) -> Score:
        return self.score_of(self.value(outputs.fun), outputs.constraints)

    def score_of(self, value: jax.Array, constraints: AnyArray, terms: jax.Array | None = None) -> Score:
        """`terms` is the size of the terms in each constraint, where that is known."""
        if self.limits is None:
            return Score(value, None)
        excess = self.limits.excess(constraints, terms)
        largest = excess.max(axis=0)
        total = excess.sum(axis=0)
        # A feasible point with no value must not trap a chain by beating all its neighbours.
        is_void = (largest == 0) & (value == jnp.inf)
        violation = jnp.where(is_void, jnp.inf, largest)
        return Score(value, violation, total=jnp.where(is_void, jnp.inf, total))

    def evaluate(self, position: jax.Array) -> Score:
        return self.over_points(lambda columns: self.score(self.outputs(columns)), position)

    def worst(self, *shape: int) -> Score:
        """Scores that beat nothing."""
        infinite = np.full(shape, np.inf, self.value_dtype)
        violation = None if self.limits is None else infinite
        return Score(infinite, violation, total=violation)
