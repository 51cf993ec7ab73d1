"""Polish with the user's own optax optimizer."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gsa_jax._arrays import AnyArray
from gsa_jax._polish.descent import Optimizer, ValueOf
from gsa_jax._polish.slopes import Slopes, evals_per_slope
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem


class State(NamedTuple):
    trial: AnyArray
    optimizer: Any
    is_done: AnyArray
    is_minimum: AnyArray


def _line_search_steps(state: Any) -> list[jax.Array]:
    return [steps for _, steps in optax.tree.get_all_with_path(state, "num_linesearch_steps")]


@functools.lru_cache(maxsize=16)
def longest_line_search(optimizer: Any) -> int:
    """optax does not show its limit, so this counts the trials of a search in which every one fails."""
    point, optimizer = np.ones(1, np.float32), optax.with_extra_args_support(optimizer)
    if not _line_search_steps(jax.eval_shape(optimizer.init, point)):
        return 0

    def failed(point: jax.Array) -> Any:
        extras = {"value": point[0], "grad": point, "value_fn": lambda x: jnp.nan * x[0]}
        return sum(_line_search_steps(optimizer.update(point, optimizer.init(point), point, **extras)[1]))

    with jax.ensure_compile_time_eval():
        return int(jax.jit(failed)(point))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxPolish(Optimizer):
    """The optimizer sees the flat vector in the user's units. Each update is clipped to the box."""

    optimizer: Any = static_field()
    most_trials: int = static_field()

    def cost(self, problem: Problem) -> int:
        return evals_per_slope(problem) + self.most_trials

    def own_evals(self, state: State) -> Any:
        return sum(steps.max().astype(jnp.int32) for steps in _line_search_steps(state.optimizer))

    def resumed(self, state: State) -> State:
        return state._replace(is_done=jnp.zeros_like(state.is_done))

    def start(self, problem: Problem, position: jax.Array) -> State:
        # Weak types would change in the first update, which a loop does not allow.
        state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), self.optimizer.init(position))
        return State(position, state, np.False_, np.False_)

    def update(
        self, problem: Problem, state: State, found: Slopes, unit: jax.Array, value_of: ValueOf
    ) -> State:
        box, position = problem.box.flat, state.trial

        def inside(point: jax.Array) -> jax.Array:
            return box.project(jnp.where(box.is_continuous & ~jnp.isnan(point), point, position))

        def value_at(point: jax.Array) -> jax.Array:
            return value_of(problem.outputs_at(box.decode(inside(point)))).astype(box.dtype)

        gradient, value = found.gradient / unit, found.value.astype(box.dtype)
        change, after = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer, position, value=value, grad=gradient, value_fn=value_at
        )
        after = jax.tree.map(lambda new, old: new.astype(old.dtype), after, state.optimizer)
        moved = inside(position + change.astype(box.dtype))
        # A schedule may begin at a rate of 0, so an unmoved point alone is no sign of the end.
        return State(moved, after, (moved == position).all() & (gradient == 0).all(), state.is_minimum)
