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

    def rows(self, name: str, output: PyTree) -> jax.Array:
        return as_real(name, output)

    def total(self, rows: AnyArray) -> AnyArray:
        return rows


def split_aux(output: PyTree) -> tuple[PyTree, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With has_aux=True, fun must return a pair (value, aux), but returned {output!r}.")
    value, aux = output
    return value, aux


class Source(NamedTuple):
    name: str
    fun: Any
    arguments: tuple
    has_aux: bool = False
    loss: Loss = _AnyShape()
    is_numpy: bool = False  # `fun` is from `from_numpy`.
    output_types: PyTree = None  # The types of what it returns, less any `aux`. None until it is traced.
    keeps_inputs: bool = False  # It stores values on itself, or on the object whose method it is.

    @classmethod
    def of(cls, objective: Objective, constraints: list[Constraint]) -> list["Source"]:
        sources = [cls("fun", objective.fun, objective.arguments, objective.has_aux, objective.loss)]
        for index, constraint in enumerate(constraints):
            sources.append(cls(f"constraints[{index}]", constraint.fun, constraint.arguments))
        return sources

    def without_aux(self, output: PyTree) -> PyTree:
        if not self.has_aux:
            return output
        value, _ = split_aux(output)
        return value

    def trace_whole(
        self, space: Space, pick: Callable[[PyTree], PyTree], *, needs_slopes: bool
    ) -> tuple[Function, PyTree]:
        """Trace `pick(fun(x, *arguments))` as a function of a flat point. Also gives its output's shapes."""

        def call(data: tuple, x: PyTree) -> PyTree:
            fun, arguments = data or (self.fun, self.arguments)
            return pick(fun(x, *arguments))

        # NumPy code may branch on its data, or mask by it. So there the data stays known.
        data = () if self.is_numpy else (self.fun, self.arguments)
        point = jax.ShapeDtypeStruct((space.box.dim,), space.box.dtype)
        return trace(self.name, call, data, space.layout, point, needs_slopes=needs_slopes)

    def trace(self, space: Space, *, needs_slopes: bool = True) -> "PreparedSource":
        """Trace it as a function of a flat point that returns the loss's rows."""
        types = []

        def rows(output: PyTree) -> jax.Array:
            output = self.without_aux(output)
            checked = self.loss.rows(self.name, output)
            types.append(jax.tree.map(lambda leaf: jax.typeof(jnp.asarray(leaf)), output))
            return checked

        with restored_attributes(self.fun, *self.arguments) as restored:
            function, _ = self.trace_whole(space, rows, needs_slopes=needs_slopes)
        source = self._replace(output_types=types[-1], keeps_inputs=bool(restored))
        return PreparedSource(source, function)

    def rows(self, output: PyTree) -> np.ndarray:
        """The numbers in what a plain call returned."""
        return np.asarray(self.loss.numbers(self.without_aux(output)), float).ravel()


class PreparedSource(NamedTuple):
    source: Source  # NumPy code is wrapped by `from_numpy` here.
    function: Any  # An `Evaluator`.
