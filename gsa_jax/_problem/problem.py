"""The user's problem as one batched function of positions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, float_dtype, is_traced
from gsa_jax._problem.box import Box
from gsa_jax._problem.constraints import ConstraintLimits, as_constraints, build_limits
from gsa_jax._problem.host import HostEvaluator, HostFunction
from gsa_jax._problem.inspection import call_flat, inspect
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed, pack, static_field
from gsa_jax._problem.relay import Relay, call_host
from gsa_jax._problem.score import Score
from gsa_jax._problem.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostCall:
    """Stands in for a host function, which is no part of the compiled program."""

    handle: AnyArray
    name: str = static_field()
    size: int = static_field()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    box: Box
    layout: Layout
    calls: list[Packed | HostCall]  # The objective, then each constraint.
    limits: ConstraintLimits | None
    value_dtype: np.dtype = static_field()
    footprint: int = static_field()  # Bytes in the largest array that one evaluation makes.
    is_differentiable: bool = static_field()
    is_arithmetic: bool = static_field()
    batch: int | None = static_field(default=None)  # The most points to evaluate at once.
    descends_in_turn: bool = static_field(default=False)  # Polish one point at a time.

    @property
    def needs_host(self) -> bool:
        return any(isinstance(call, HostCall) for call in self.calls)

    def run(self, call: Packed | HostCall, position: jax.Array) -> jax.Array:
        """One function's outputs, (size, n), at positions (D, n)."""
        count = position.shape[1]
        if isinstance(call, HostCall):
            return call_host(call.handle, call.name, position, (call.size, count)).astype(self.value_dtype)

        def one(flat: jax.Array) -> jax.Array:
            return jnp.asarray(call_flat(call, self.layout, flat)).astype(self.value_dtype).ravel()

        values = self.box.decode(position)
        if self.batch is None or count <= self.batch:
            return jax.vmap(one, in_axes=1, out_axes=1)(values)
        return jax.lax.map(one, values.T, batch_size=self.batch).T

    def outputs(self, position: jax.Array) -> jax.Array:
        """For positions (D, n), the objective in row 0 and the M constraint outputs below it."""
        return jnp.concatenate([self.run(call, position) for call in self.calls])

    def score(self, outputs: jax.Array) -> Score:
        # Without this, tangents of what `fun` closes over would be carried through the whole search.
        outputs = jax.lax.stop_gradient(outputs)
        value = jnp.where(jnp.isnan(outputs[0]), jnp.inf, outputs[0])
        if self.limits is None:
            return Score(value, None)
        violation = self.limits.violation(outputs[1:])
        # A feasible point with no value must not trap a chain by beating all its neighbours.
        return Score(value, jnp.where((violation == 0) & (value == jnp.inf), jnp.inf, violation))

    def evaluate(self, position: jax.Array) -> Score:
        return self.score(self.outputs(position))


class HostSide(NamedTuple):
    """What a problem keeps outside the compiled program."""

    relay: Relay
    evaluators: list[HostEvaluator]
    closes_over_tracer: bool


def _some_position(space: Space) -> np.ndarray:
    return space.box.lower / 2 + space.box.upper / 2 if space.starts is None else space.starts[:, :1]


def build_problem(
    fun: Callable[..., Any], args: Any, constraints: Any, space: Space
) -> tuple[Problem, HostSide]:
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}.")
    constraints = as_constraints(constraints)
    named = {"fun": (fun, args if isinstance(args, tuple) else (args,))}
    named |= {f"constraints[{index}]": (constraint.fun, ()) for index, constraint in enumerate(constraints)}

    box, relay = space.box, Relay()
    calls: list[Packed | HostCall] = []
    evaluators, shapes, traits = [], [], []
    for name, (function, arguments) in named.items():
        if isinstance(function, HostFunction):
            if is_traced(space, arguments, jnp.zeros(())):
                raise ValueError(f"{name} is a host_function, so it cannot run inside jit, vmap or scan.")
            evaluator = HostEvaluator(name, function, arguments, space, relay)
            if name != "fun":
                evaluator.discover_shape(_some_position(space))
            evaluators.append(evaluator)
            calls.append(HostCall(relay.handle, name, math.prod(evaluator.shape)))
            shapes.append(evaluator.shape)
        else:
            call = pack((function, arguments))
            traits.append(inspect(name, call, space.layout, jax.ShapeDtypeStruct((box.dim,), box.dtype)))
            calls.append(call)
            shapes.append(traits[-1].shape)

    value_dtype = float_dtype(box.lower, *(np.zeros((), trait.dtype) for trait in traits))
    limits = build_limits(constraints, shapes[1:], value_dtype) if constraints else None
    footprint = max((trait.footprint for trait in traits), default=0)
    is_differentiable = not evaluators and all(trait.is_differentiable for trait in traits)
    is_arithmetic = all(trait.is_arithmetic for trait in traits)
    problem = Problem(
        box, space.layout, calls, limits, value_dtype, footprint, is_differentiable, is_arithmetic
    )
    return problem, HostSide(relay, evaluators, any(trait.closes_over_tracer for trait in traits))
