"""The default polish: optax's L-BFGS directions, projected on the box.

A trust radius stands in for a line search. Every start then makes exactly one evaluation in each
iteration, so a batch advances together, the count is exact, and the objective is compiled once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import select
from gsa_jax._search.merit import Merit
from gsa_jax._search.polisher import Refined, unevaluated
from gsa_jax._search.slopes import Slopes, evals_per_slope, slopes

_FIRST_RADIUS = 0.01  # In box lengths, like every length here.
_STALLS_TO_STOP = 3
_ITERATIONS = 1000
_LONGEST_INNER_ROUND = 40  # Iterations before the multipliers are updated anyway.


class _Descent(NamedTuple):
    position: jax.Array
    outputs: jax.Array
    jacobian: jax.Array
    merit: Merit
    radius: jax.Array
    stalls: jax.Array
    trial: jax.Array
    curvature: Any  # optax's state.
    best: Refined


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left * right, axis=0)


def _safe_change(
    step: jax.Array, change: jax.Array, gradient: jax.Array, is_accepted: jax.Array
) -> jax.Array:
    """The change in gradient or, if it shows no usable curvature, one that resizes the next step."""
    square = _dot(change, change)
    is_usable = (_dot(step, change) > jnp.finfo(step.dtype).tiny) & (square < jnp.inf)
    curvature = jnp.sqrt(_dot(gradient, gradient) / _dot(step, step)) * jnp.where(
        is_accepted, 0.25, 4
    ).astype(step.dtype)
    return select(is_usable, change, jnp.nan_to_num(curvature, posinf=0)[None] * step)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    memory: int = static_field(default=10)
    tolerance: Any = 0.0  # A smaller gain, in the objective's units, counts as a stall.

    def full_cost(self, problem: Problem) -> int:
        return _ITERATIONS * evals_per_slope(problem)

    def _newton_step(
        self, state: Any, step: jax.Array, change: jax.Array, gradient: jax.Array
    ) -> tuple[jax.Array, Any]:
        """Record one pair of differences for each start, and apply the inverse Hessian to its gradient."""
        # optax takes differences from its previous call, which may have been a rejected trial.
        state = state._replace(params=jnp.zeros_like(step.T), updates=jnp.zeros_like(step.T))
        axes = type(state)(None, *[0] * (len(state) - 1))

        def one(state: Any, step: jax.Array, change: jax.Array, gradient: jax.Array) -> tuple[jax.Array, Any]:
            return optax.scale_by_lbfgs(self.memory).update(
                gradient, state._replace(updates=gradient - change), step
            )

        with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths.
            return jax.vmap(one, (axes, 1, 1, 1), (1, axes))(state, step, change, gradient)

    def _iterate(self, problem: Problem, state: _Descent, found: Slopes) -> _Descent:
        """Judge the trial that was just evaluated, and choose the next."""
        box, limits, is_first = problem.box, problem.limits, state.curvature.count == 0
        eps = float(jnp.finfo(box.dtype).eps)
        merit = select(is_first, Merit.start(found.jacobian), state.merit)
        value, gradient = merit.at(limits, state.outputs, state.jacobian)
        new_value, new_gradient = merit.at(limits, found.outputs, found.jacobian)
        step = (state.trial - state.position) / box.length
        length, noise = jnp.abs(step).max(axis=0), 4 * eps * jnp.abs(value)

        # Where values differ only by rounding, the slopes still tell which point is lower.
        is_level = jnp.abs(new_value - value) <= noise
        is_accepted = is_first | jnp.where(
            is_level, _dot(gradient + new_gradient, step) < 0, new_value < value
        )
        is_stalled = ~is_first & (
            is_level | (length < eps * eps) | ((length < eps**0.75) & ~is_accepted) | ~jnp.isfinite(value)
        )
        is_stalled |= ~is_first & (
            jnp.abs(new_value - value) * merit.scales[0].astype(value.dtype) < self.tolerance
        )
        stalls = jnp.where(is_stalled, state.stalls + 1, jnp.where(is_accepted, 0, state.stalls))
        radius = jnp.where(is_accepted, jnp.maximum(state.radius, 3 * length), length / 3)
        change = new_gradient - gradient
        position, outputs, jacobian, gradient = select(
            is_accepted, (state.trial, found.outputs, found.jacobian, new_gradient), (*state[:3], gradient)
        )

        if limits is not None:
            is_done = stalls >= _STALLS_TO_STOP
            is_due = is_done | ((state.curvature.count + 1) % _LONGEST_INNER_ROUND == 0)
            merit, is_settled = merit.updated(limits, outputs, is_due)
            stalls = jnp.where(is_done & ~is_settled, 0, stalls)
            radius = jnp.where(is_due, jnp.maximum(radius, _FIRST_RADIUS), radius)
            gradient = merit.at(limits, outputs, jacobian)[1]

        is_held = ((position <= box.lower) & (gradient > 0)) | ((position >= box.upper) & (gradient < 0))
        gradient, change = jnp.where(is_held, 0, gradient), jnp.where(is_held & (step == 0), 0, change)
        change = _safe_change(step, change, gradient, is_accepted)
        newton, curvature = self._newton_step(state.curvature, step, change, gradient)
        newton = jnp.where(is_held, 0, newton)
        slope = _dot(newton, gradient)
        newton = select((slope > 0) & (slope < jnp.inf), newton, gradient)
        newton *= jnp.minimum(radius / jnp.abs(newton).max(axis=0), 1)[None]
        trial = box.clip(position - jnp.nan_to_num(newton) * box.length)
        return _Descent(position, outputs, jacobian, merit, radius, stalls, trial, curvature, state.best)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        (dim, count), dtype, cost = position.shape, position.dtype, evals_per_slope(problem)
        n_outputs = 1 + (0 if problem.limits is None else len(problem.limits.lower))

        def advance(state: _Descent) -> _Descent:
            found, best = slopes(problem, state.trial), state.best
            lowest = select(found.lowest_score.beats(best.score), found[2:], best[:2])
            best = Refined(*lowest, best.evals + cost, best.grads + int(problem.is_differentiable))  # type: ignore[call-arg]
            return self._iterate(problem, state._replace(best=best), found)

        def goes_on(state: _Descent) -> jax.Array:
            return (state.best.evals + cost <= budget) & (state.stalls < _STALLS_TO_STOP).any()

        curvature = jax.vmap(optax.scale_by_lbfgs(self.memory).init, 1)(position)
        jacobian = jnp.zeros((n_outputs, dim, count), dtype)
        start = _Descent(
            position=position,
            outputs=jnp.zeros((n_outputs, count), problem.value_dtype),
            jacobian=jacobian,
            merit=Merit.start(jacobian),
            radius=jnp.full(count, _FIRST_RADIUS, dtype),
            stalls=jnp.zeros(count, jnp.int32),
            trial=position,
            curvature=curvature._replace(
                count=curvature.count[0], weights_memory=curvature.weights_memory.astype(dtype)
            ),
            best=unevaluated(problem, position),
        )
        return jax.lax.while_loop(goes_on, advance, start).best
