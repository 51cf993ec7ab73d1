"""The user's own cost of an order or a state, and the user's own move."""

import dataclasses
import random
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, is_under_trace
from gsa_jax._discrete.states import States, flat_state
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.tangents import Perturbation, without_derivative
from gsa_jax._problem.task import Task
from gsa_jax._problem.tracing import Function, trace
from gsa_jax._settings import solver_settings
from gsa_jax._tsallis.stream import KEY_WORDS, as_key


@jax.custom_jvp
def _cost(problem: Problem, state: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivative that the cost has at a fixed state."""
    return value


def _cost_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """A small change in the problem leaves the best order as it is."""
    problem, state, _ = primals
    with solver_settings():
        change = Perturbation.of(problem, tangents[0]).scalar_change(lambda moved: moved.call(0, state)[0])
    return _cost(*primals), change


_cost.defjvp(_cost_slope, symbolic_zeros=True)


@dataclasses.dataclass(frozen=True)
class CostTask(Task):
    never_finite_advice: ClassVar[str | None] = (
        "For a forbidden order, return a large finite cost in place of inf."
    )

    def with_finite_penalties(self) -> "CostTask":
        """If the cost's tables hold inf and no order in sight avoids it, the search needs a way down."""
        cost = self.functions[0]
        if is_traced(cost, self.space) or is_under_trace():
            return self
        if not any(map(_is_forbidding, cost.operands)):
            return self
        if not np.isposinf(cost.at(self.space.samples())).all():
            return self
        operands = [
            _with_penalty(np.asarray(operand), self.space.box.dim) if _is_forbidding(operand) else operand
            for operand in cost.operands
        ]
        functions = [dataclasses.replace(cost, operands=operands), *self.functions[1:]]
        problem = dataclasses.replace(self.problem, functions=functions)
        fields: dict[str, Any] = vars(self) | {"problem": problem}
        return PenalizedTask(**fields)

    def with_derivatives(self, x: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        if not is_traced(self.problem):
            return x, fun
        if all(slot.dtype.kind != "f" for slot in self.space.layout.slots):
            return x, _cost(self.problem, x, fun)
        # Real entries would move with the problem, in a way that only the move knows.
        x = without_derivative(self.problem, x) if x.dtype.kind == "f" else x
        return x, without_derivative(self.problem, fun)


def _is_forbidding(operand: AnyArray) -> bool:
    """Whether it is a table that holds inf."""
    return operand.dtype.kind == "f" and operand.size > 1 and bool(np.isposinf(np.asarray(operand)).any())


def _with_penalty(table: np.ndarray, n_terms: int) -> np.ndarray:
    """The table with inf replaced by more than any sum of `n_terms` of its other entries."""
    largest = np.abs(table).max(where=np.isfinite(table), initial=0) or 1
    return np.minimum(table, 2 * n_terms * largest).astype(table.dtype)


@dataclasses.dataclass(frozen=True)
class PenalizedTask(CostTask):
    """Its search has finite penalties, and its result the function's own values."""

    def reported(self, values: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = np.asarray(self.functions[0].at(values), fun.dtype).reshape(fun.shape)
        return values, np.where((fun < np.inf) & ~np.isnan(own), own, np.inf)


def _global_generators() -> tuple[object, ...]:
    """The states of Python's and NumPy's generators, in a form that can be compared."""
    _, words, *position = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), position


def trace_move(move: Callable[[jax.Array, PyTree], PyTree], layout: Layout, states: States) -> Function:
    """As a function of a key's two words and a flat state."""

    def call(move: Callable[..., PyTree], words: jax.Array, state: PyTree) -> jax.Array:
        return flat_state("What move returns", layout, states.dtype, move(as_key(words), state))

    def traced() -> Function:
        state = jax.ShapeDtypeStruct((states.dim,), states.dtype)
        return trace("move", call, move, layout, KEY_WORDS, state, needs_slopes=False)[0]

    before = _global_generators()
    function = traced()
    has_drawn = _global_generators() != before
    is_known = not is_traced(function)
    if has_drawn or (is_known and not traced().is_same(function)):
        raise ValueError(
            "move draws from Python's or NumPy's random numbers, so one move would be compiled and repeated. "
            "Draw from its key, as in jax.random.randint(key, (), 0, n)."
        )
    return function
