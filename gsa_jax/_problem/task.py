"""From the user's functions to a `Problem`, with what is needed to state its answer in the user's terms."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, float_dtype
from gsa_jax._problem.constraints import Constraint, build_limits
from gsa_jax._problem.problem import Loss, Problem
from gsa_jax._problem.space import Space
from gsa_jax._problem.tracing import Function, Traits, as_real, trace
from gsa_jax._programs import jitted
from gsa_jax._settings import solver_settings


class Objective(NamedTuple):
    fun: Any
    args: Any = ()
    has_aux: bool = False
    loss: Loss = Loss()

    @property
    def arguments(self) -> tuple:
        return self.args if isinstance(self.args, tuple) else (self.args,)


class Evaluator(Protocol):
    """A function of a flat point, ready to be called."""

    @property
    def output(self) -> jax.ShapeDtypeStruct: ...

    @property
    def traits(self) -> Traits: ...

    def at(self, points: AnyArray) -> AnyArray:
        """Its outputs at points (n, D), outside the search."""


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    space: Space
    objective: Objective
    functions: list[Any]  # Each an `Evaluator`: the objective, then each constraint.
    data: PyTree  # Their arguments.

    has_exact_values: ClassVar[bool] = (
        False  # `restate` gives values that are not rounded as the search's are.
    )

    @property
    def n_early_evals(self) -> int:
        """Calls of the objective that were made to pose the problem."""
        return 0

    def decode(self, position: AnyArray) -> AnyArray:
        """The user's values at positions (D, n), to the bit as the objective saw them."""
        return self.space.box.decode(position)

    def restate(self, values: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Points (n, D) and their values, as the user should see them."""
        return values, fun

    def with_derivatives(self, x: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The answer as a function of all that defines the problem."""
        return x, fun

    def whole_output(self) -> Callable[[AnyArray], PyTree]:
        """A function from a flat point to all that the user's function returns there."""
        objective = self.objective
        function, shapes = trace(
            "fun",
            lambda data, x: data[0](x, *data[1]),
            (objective.fun, objective.arguments),
            self.space.layout,
            _flat_point(self.space),
        )

        def output_at(x: AnyArray) -> PyTree:
            with solver_settings():
                leaves = jitted(Function.outputs, function, x)
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        return output_at


def split_aux(output: Any) -> tuple[Any, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With has_aux=True, fun must return a pair (value, aux), but returned {output!r}.")
    return output[0], output[1]


def _flat_point(space: Space) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((space.box.dim,), space.box.dtype)


def trace_function(name: str, given: Objective | Constraint, space: Space) -> Function:
    def call(data: tuple, x: PyTree) -> jax.Array:
        fun, arguments = data
        output = fun(x, *arguments)
        if isinstance(given, Constraint):
            return as_real(name, output)
        return given.loss.rows(name, split_aux(output)[0] if given.has_aux else output)

    return trace(name, call, (given.fun, given.arguments), space.layout, _flat_point(space))[0]


SomeTask = TypeVar("SomeTask", bound=Task)


def pose(
    kind: type[SomeTask],
    objective: Objective,
    constraints: list[Constraint],
    space: Space,
    prepare: Callable[[str, Objective | Constraint, Space], Evaluator] = trace_function,
) -> SomeTask:
    if not callable(objective.fun):
        raise TypeError(f"fun must be callable, got {objective.fun!r}.")
    functions = [prepare("fun", objective, space)]
    functions += [prepare(f"constraints[{index}]", given, space) for index, given in enumerate(constraints)]

    dtypes = space.box.dtype, *(function.output.dtype for function in functions)
    value_dtype = float_dtype(*(np.zeros((), dtype) for dtype in dtypes))
    objective_shape, *constraint_shapes = (function.output.shape for function in functions)
    problem = Problem(
        box=space.box,
        functions=[function for function in functions if isinstance(function, Function)],
        limits=build_limits(constraints, constraint_shapes, value_dtype) if constraints else None,
        loss=objective.loss,
        value_dtype=value_dtype,
        n_rows=math.prod(objective_shape),
        traits=functools.reduce(Traits.joined, (function.traits for function in functions)),
    )
    data = [objective.arguments, *(given.arguments for given in constraints)]
    return kind(problem, space, objective, functions, data)
