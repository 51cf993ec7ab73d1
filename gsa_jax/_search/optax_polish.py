"""Polish with the user's own optax optimizer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import select
from gsa_jax._search.polisher import Refined, unevaluated
from gsa_jax._search.slopes import evals_per_slope, slopes

_ITERATIONS = 1000
_LONGEST_LINE_SEARCH = 64  # optax does not expose the limit, whose defaults are far below this.


def _line_search_steps(state: Any) -> list[jax.Array]:
    return [steps for _, steps in optax.tree.get_all_with_path(state, "num_linesearch_steps")]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxPolish:
    """The optimizer sees the flat vector in the user's units. Each update is clipped to the box."""

    optimizer: Any = static_field()

    def full_cost(self, problem: Problem) -> int:
        return _ITERATIONS * evals_per_slope(problem)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        box, optimizer, cost = (
            problem.box,
            optax.with_extra_args_support(self.optimizer),
            evals_per_slope(problem),
        )
        state = jax.vmap(optimizer.init, 1)(position)
        most = cost + _LONGEST_LINE_SEARCH * len(_line_search_steps(state))
        if most > cost and not problem.is_differentiable:
            raise ValueError(
                "polish: an optimizer with a line search needs a fun that JAX can differentiate."
            )

        def update(
            flat: jax.Array, state: Any, value: jax.Array, gradient: jax.Array
        ) -> tuple[jax.Array, Any]:
            def value_at(point: jax.Array) -> jax.Array:
                inside = box.clip(
                    jnp.where(box.is_continuous[:, 0] & ~jnp.isnan(point), point, flat)[:, None]
                )
                return problem.outputs(inside)[0, 0].astype(box.dtype)

            change, after = optimizer.update(
                gradient, state, flat, value=value, grad=gradient, value_fn=value_at
            )
            return change, jax.tree.map(
                lambda new, old: new.astype(old.dtype), jax.lax.stop_gradient(after), state
            )

        def advance(carry: tuple) -> tuple:
            position, state, best, _ = carry
            found = slopes(problem, position)
            value, gradient = found.outputs[0].astype(box.dtype), found.jacobian[0] / box.length
            with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
                change, state = jax.vmap(update, (1, 0, 0, 1), (1, 0))(position, state, value, gradient)
            change = jax.lax.stop_gradient(change).astype(box.dtype)
            moved = box.clip(jnp.where(box.is_continuous & jnp.isfinite(change), position + change, position))
            searched = sum(steps.max().astype(jnp.int32) for steps in _line_search_steps(state))
            lowest, score = select(found.lowest_score.beats(best.score), found[2:], best[:2])
            grads = best.grads + int(problem.is_differentiable) + searched
            # A schedule may begin at a rate of 0, so an unmoved point alone is no sign of the end.
            is_flat = (moved == position).all() & (gradient == 0).all()
            return moved, state, Refined(lowest, score, best.evals + cost + searched, grads), is_flat

        state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)
        start = position, state, unevaluated(problem, position), jnp.bool(False)
        return jax.lax.while_loop(
            lambda carry: (carry[2].evals + most <= budget) & ~carry[3], advance, start
        )[2]
