"""From the user's functions to a `Problem`, and to what stays on the host."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import PyTree, float_dtype, is_traced
from gsa_jax._problem.constraints import as_constraints, build_limits
from gsa_jax._problem.host import HostCall, HostFunction, unwrapped_stop
from gsa_jax._problem.loss import Loss, flat_residuals
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.space import Space
from gsa_jax._problem.tracing import Function, Traits, as_real, trace

_ON_HOST = Traits(0, 0, 0, is_differentiable=False, is_arithmetic=True, is_random=False)


class Objective(NamedTuple):
    fun: Any
    args: Any = ()
    has_aux: bool = False
    loss: Loss | None = None  # If `fun` returns residuals.
    has_absolute_errors: bool = False  # The residuals are known to have a variance of 1.

    @property
    def arguments(self) -> tuple:
        return self.args if isinstance(self.args, tuple) else (self.args,)


class Posed(NamedTuple):
    """A problem, with what is needed to state its answer in the user's terms."""

    problem: Problem
    space: Space
    objective: Objective
    functions: list[Any]  # The objective, then each constraint: traced, or a `HostCall`.
    data: PyTree  # Their arguments.
    whole: tuple[Function, Any] | None = (
        None  # All that a JAX objective returns, as leaves, and their structure.
    )
    restate: Callable[[Any], Any] | None = (
        None  # For a discrete model: its points in standard form, with exact values.
    )

    @property
    def has_gradient(self) -> bool:
        return isinstance(self.functions[0], Function) and self.functions[0].program.traits.is_differentiable

    @property
    def final_evals(self) -> int:
        """Outside the search: one for `aux` or the residuals, and for a fit its Jacobian."""
        if self.objective.loss is None:
            return int(self.objective.has_aux)
        return (
            2 if self.has_gradient else 2 * self.space.box.dim + 2 + isinstance(self.functions[0], HostCall)
        )


def split_aux(output: Any) -> tuple[Any, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With has_aux=True, fun must return a pair (value, aux), but returned {output!r}.")
    return output[0], output[1]


def _numbers(has_aux: bool, n_leading: int | None, output: Any) -> Any:
    """The value in what the objective returned, or given `n_leading` axes of points, its flat residuals."""
    output = split_aux(output)[0] if has_aux else output
    return output if n_leading is None else flat_residuals(output, n_leading)


def _converter(objective: Objective, n_leading: int = 0) -> Callable[[Any], Any]:
    return functools.partial(_numbers, objective.has_aux, None if objective.loss is None else n_leading)


def _prepare(name: str, given: Objective, space: Space) -> Function | HostCall:
    box, is_scalar = space.box, name == "fun" and given.loss is None
    if not isinstance(given.fun, HostFunction):

        def call(data: tuple, x: PyTree) -> jax.Array:
            return as_real(name, _converter(given)(data[0](x, *data[1])), is_scalar=is_scalar)

        flat = jax.ShapeDtypeStruct((box.dim,), box.dtype)
        return trace(name, call, (given.fun, given.arguments), space.layout, flat)[0]

    if is_traced(space, given.arguments) or is_under_trace():
        raise ValueError(f"{name} is a host_function, so it cannot run inside jit, vmap or scan.")
    is_batched = given.fun.vectorized
    host_call = HostCall(name, given.fun, given.arguments, _converter(given, int(is_batched)))
    if not is_scalar:  # One call shows the shape of its output.
        position = box.lower / 2 + box.upper / 2 if space.starts is None else space.starts[:, :1]
        values = box.decode(position).T
        with unwrapped_stop():
            answer = host_call.task(space.layout.unflatten(values if is_batched else values[0]))
        host_call.shape = np.shape(answer)[is_batched:]
    return host_call


def is_under_trace() -> bool:
    """Whether operations are being staged, as under `jit` or `scan`, even those on known values."""
    with jax.transfer_guard("allow"):
        return is_traced(jax.device_put(np.float32(0)))


def _joint_traits(traits: list[Traits]) -> Traits:
    joins: Any = max, operator.add, operator.add, operator.and_, operator.and_, operator.or_
    return Traits(*map(functools.reduce, joins, zip(*traits, strict=True)))


def _trace_whole(objective: Objective, space: Space) -> tuple[Function, Any] | None:
    if isinstance(objective.fun, HostFunction) or not (objective.has_aux or objective.loss):
        return None
    flat, data = jax.ShapeDtypeStruct((space.box.dim,), space.box.dtype), (objective.fun, objective.arguments)
    function, shapes = trace("fun", lambda data, x: data[0](x, *data[1]), data, space.layout, flat)
    return function, jax.tree.structure(shapes)


def pose(objective: Objective, constraints: Any, space: Space) -> Posed:
    if not callable(objective.fun):
        raise TypeError(f"fun must be callable, got {objective.fun!r}.")
    constraints = as_constraints(constraints, space.searched_leaves)
    named = {"fun": objective}
    named |= {f"constraints[{i}]": Objective(given.fun, given.args) for i, given in enumerate(constraints)}
    functions = [_prepare(name, given, space) for name, given in named.items()]

    traced = [function for function in functions if isinstance(function, Function)]
    shapes = [f.output.shape if isinstance(f, Function) else f.shape for f in functions]
    on_host = len(traced) < len(functions)
    value_dtype = float_dtype(
        np.zeros((), space.box.dtype), *(np.zeros((), function.output.dtype) for function in traced)
    )
    problem = Problem(
        space.box,
        None if on_host else traced,
        build_limits(constraints, shapes[1:], value_dtype) if constraints else None,
        objective.loss,
        value_dtype,
        math.prod(shapes[0]),
        _ON_HOST if on_host else _joint_traits([function.program.traits for function in traced]),
    )
    data = [given.arguments for given in named.values()]
    return Posed(problem, space, objective, functions, data, _trace_whole(objective, space))
