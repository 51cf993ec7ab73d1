"""The default polish: Newton directions from a model of the Hessian, projected on the box.

A trust radius stands in for a line search.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._polish.curvature import Damped, Dense, Lesson, Limited, dot
from gsa_jax._polish.descent import Optimizer, ValueOf
from gsa_jax._polish.slopes import Slopes
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import select

_FIRST_RADIUS = 0.1  # In units, like every length here.
_RADIUS_GROWTH = 16
_STALLS_TO_STOP = 3
_LARGEST_DENSE = 64
_MEMORY = 10


class State(NamedTuple):
    position: AnyArray
    here: Slopes  # Its value is NaN until the position has been evaluated.
    trial: AnyArray
    step: AnyArray
    radius: AnyArray
    stalls: AnyArray
    curvature: Any
    is_accepted: AnyArray
    is_correcting: AnyArray  # The trial leaves from a rejected one.
    is_minimum: AnyArray  # Higher ground has been seen, so this is no plateau.

    @property
    def is_done(self) -> jax.Array:
        return self.stalls >= _STALLS_TO_STOP


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton(Optimizer):
    memory: int | None = static_field(default=None)  # Take L-BFGS with this many pairs, whatever the size.
    tolerance: Any = 0.0  # A smaller gain, in the objective's units, counts as a stall.

    def start(self, problem: Problem, position: jax.Array) -> State:
        zeros, hessian = jnp.zeros_like(position), None
        curvature: Any
        if problem.loss is not None:
            curvature, hessian = Damped.start(position), jnp.outer(zeros, zeros)
        elif self.memory is None and len(position) <= _LARGEST_DENSE:
            curvature = Dense.start(position)
        else:
            curvature = Limited.start(position, self.memory or _MEMORY)
        here = Slopes(np.array(np.nan, problem.value_dtype), zeros, hessian, None, None)
        radius = np.array(_FIRST_RADIUS, position.dtype)
        return State(
            position, here, position, zeros, radius, np.int32(0), curvature, np.True_, np.False_, np.False_
        )

    def resumed(self, state: State) -> State:
        return state._replace(
            here=state.here._replace(value=jnp.full_like(state.here.value, jnp.nan)),
            trial=state.position,
            step=jnp.zeros_like(state.step),
            radius=jnp.maximum(state.radius, _FIRST_RADIUS),
            stalls=jnp.zeros_like(state.stalls),
        )

    def needs_slopes(self, state: State) -> jax.Array:
        return state.is_accepted | state.is_correcting

    def _judge(self, state: State, found: Slopes) -> State:
        """Accept or reject the trial, and set the radius by how it fared."""
        here, step, eps = state.here, state.step, float(jnp.finfo(state.step.dtype).eps)
        is_first, rise, length = jnp.isnan(here.value), found.value - here.value, jnp.abs(step).max()
        slope, new_slope = dot(jnp.stack([here.gradient, found.gradient]), step)
        # Where values differ only by rounding, the slopes still tell which point is lower.
        is_level = jnp.abs(rise) <= 4 * eps * jnp.abs(here.value)
        is_accepted = is_first | jnp.where(is_level, slope + new_slope < 0, rise < 0)
        is_stalled = is_level | (jnp.abs(rise) < self.tolerance) | (slope == 0) & ~is_accepted
        is_stalled |= ~is_first & (length < jnp.where(is_accepted, eps * eps, eps**0.75)) | jnp.isinf(
            here.value
        )
        # The parabola through both values and the first slope says how far to retreat.
        retreat = jnp.fmin(jnp.fmax(slope / (2 * (slope - rise)), 0.1), 0.5).astype(length.dtype)
        position, here = select(is_accepted, (state.trial, found), (state.position, here))
        return state._replace(
            position=position,
            here=here,
            radius=jnp.where(
                is_accepted, jnp.maximum(state.radius, _RADIUS_GROWTH * length), retreat * length
            ),
            stalls=jnp.where(
                is_stalled | state.is_done, state.stalls + 1, jnp.where(is_accepted, 0, state.stalls)
            ),
            is_accepted=is_accepted,
            is_minimum=state.is_minimum | (~is_first & ~is_level & jnp.isfinite(here.value)),
        )

    def update(
        self, problem: Problem, state: State, found: Slopes, unit: jax.Array, value_of: ValueOf
    ) -> State:
        box, change, before = problem.box.flat, found.gradient - state.here.gradient, state
        state = self._judge(state, found)
        position, here, corrects = state.position, state.here, state.is_correcting
        if problem.loss is not None and problem.limits is None:
            # A long step along a curved valley lands on its wall. One more from there often finds the floor.
            corrects = (
                ~state.is_accepted
                & ~before.is_correcting
                & (state.stalls == before.stalls)
                & (found.value < jnp.inf)
            )
            position, here, radius = select(
                corrects, (before.trial, found, before.radius), (position, here, state.radius)
            )
            state = state._replace(radius=radius, is_correcting=corrects)
        gradient, (lower, upper) = here.gradient, box.walls

        is_free = box.is_continuous & ~(
            (position <= lower) & (gradient > 0) | (position >= upper) & (gradient < 0)
        )
        gradient, change = jnp.where(is_free, gradient, 0), jnp.where(is_free | (state.step != 0), change, 0)
        lesson = Lesson(state.step, change, state.is_accepted, here._replace(gradient=gradient), is_free)
        curvature, newton = state.curvature.newton(lesson)
        newton = jnp.where(is_free, newton, 0)

        # With no slope at all, a small probe to either side tells a minimum from a saddle or a plateau.
        probe = jnp.where(state.stalls % 2, 1e-3, -1e-3) * np.cos(np.arange(len(unit)), dtype=unit.dtype)
        gain = dot(newton, gradient)
        is_newton = (gain > 0) & (gain < jnp.inf)
        direction = jnp.where(is_newton, newton, gradient)
        longest = jnp.abs(direction).max()
        move = jnp.where(is_newton & (longest < state.radius), direction, direction / longest * state.radius)
        move = jnp.where(longest > 0, move, probe * box.is_continuous)
        trial = jnp.clip(position - move * unit, lower, upper)
        if problem.loss is not None:
            curvature = select(corrects, state.curvature, curvature)
        return state._replace(
            trial=box.project(trial), step=(trial - state.position) / unit, curvature=curvature
        )
