"""One of the user's functions as it was given, to be traced or to be called as it is."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.constraints import Constraint
from gsa_jax._problem.pitfalls import restored_attributes
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.space import Space
from gsa_jax._problem.tracing import Function, as_real, trace


class Objective(NamedTuple):
    fun: Any
    args: Any = ()
    has_aux: bool = False
    loss: Loss = Loss()

    @property
    def arguments(self) -> tuple:
        return self.args if isinstance(self.args, tuple) else (self.args,)


@dataclasses.dataclass(frozen=True)
class _AnyShape(Loss):
    """A constraint's outputs count one by one."""

    @property
    def fixed_shape(self) -> None:
        return None

    def rows(self, name: str, output: Any) -> jax.Array:
        return as_real(name, output)

    def total(self, rows: AnyArray) -> AnyArray:
        return rows


def split_aux(output: Any) -> tuple[Any, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With has_aux=True, fun must return a pair (value, aux), but returned {output!r}.")
    return output[0], output[1]


class Source(NamedTuple):
    name: str
    fun: Any
    arguments: tuple
    has_aux: bool = False
    loss: Loss = _AnyShape()
    is_numpy: bool = False  # `fun` is from `from_numpy`.
    output_types: PyTree = None  # Once it has been traced: of what it returns, less any `aux`.
    keeps_inputs: bool = False  # It stores values on itself, or on the object whose method it is.

    @classmethod
    def of(cls, objective: Objective, constraints: list[Constraint]) -> list["Source"]:
        return [
            cls("fun", objective.fun, objective.arguments, objective.has_aux, objective.loss),
            *(cls(f"constraints[{i}]", given.fun, given.arguments) for i, given in enumerate(constraints)),
        ]

    def without_aux(self, output: Any) -> Any:
        return split_aux(output)[0] if self.has_aux else output

    def trace_whole(self, space: Space, pick: Callable[[Any], PyTree]) -> tuple[Function, PyTree]:
        """What `pick` makes of its output, and the shapes of that."""

        def call(data: tuple, x: PyTree) -> PyTree:
            fun, arguments = data or (self.fun, self.arguments)
            return pick(fun(x, *arguments))

        # NumPy code may branch on its data, or mask by it. So there the data stays known.
        data = () if self.is_numpy else (self.fun, self.arguments)
        point = jax.ShapeDtypeStruct((space.box.dim,), space.box.dtype)
        return trace(self.name, call, data, space.layout, point)

    def trace(self, space: Space) -> "PreparedSource":
        """As a function of a flat point that returns the loss's rows."""
        types = []

        def rows(output: PyTree) -> jax.Array:
            output = self.without_aux(output)
            checked = self.loss.rows(self.name, output)
            types.append(jax.tree.map(lambda leaf: jax.typeof(jnp.asarray(leaf)), output))
            return checked

        with restored_attributes(self.fun, *self.arguments) as restored:
            function, _ = self.trace_whole(space, rows)
        return PreparedSource(self._replace(output_types=types[-1], keeps_inputs=bool(restored)), function)

    def rows(self, output: Any) -> np.ndarray:
        """The numbers in what a plain call returned."""
        return np.asarray(self.loss.numbers(self.without_aux(output)), float).ravel()


class PreparedSource(NamedTuple):
    source: Source  # In the form that could be used.
    function: Any  # An `Evaluator`.
