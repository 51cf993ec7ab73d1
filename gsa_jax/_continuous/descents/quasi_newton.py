"""The default optimizer: Newton directions from a model of the Hessian, projected on the box.

A trust radius stands in for a line search. Every length is in the descent's units.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, select
from gsa_jax._continuous.descents.curvature import Dense, Limited, Secant, dot
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.slopes import Slopes
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem

_FIRST_RADIUS = 0.1
_RADIUS_GROWTH = 16  # After an accepted step, times its length.
_LEAST_RETREAT, _MOST_RETREAT = 0.5, 0.1  # After a rejected one, likewise.
_STALLS_TO_STOP = 4  # The last is a probe,
_PROBE = 1e-3  # of this length, which owes nothing to the model.
_LARGEST_DENSE = 64  # Coordinates, beyond which L-BFGS takes the place of BFGS,
_N_PAIRS = 8  # with this memory.


class State(NamedTuple):
    position: AnyArray
    here: Slopes  # Its value is NaN until the position has been evaluated.
    trial: AnyArray
    step: AnyArray  # From the position to the trial.
    radius: AnyArray
    stalls: AnyArray
    curvature: Any
    is_new: AnyArray
    is_accepted: AnyArray
    has_slope: AnyArray

    @property
    def is_done(self) -> jax.Array:
        return self.stalls >= _STALLS_TO_STOP

    @property
    def is_last_try(self) -> jax.Array:
        return self.stalls == _STALLS_TO_STOP - 1

    def ended(self, is_chosen: jax.Array) -> "State":
        return self._replace(stalls=jnp.where(is_chosen, _STALLS_TO_STOP, self.stalls))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton(Optimizer):
    n_pairs: int | None = static_field(default=None)  # Take L-BFGS with this memory, whatever the size.

    def _memory(self, dim: int) -> int | None:
        return self.n_pairs or (_N_PAIRS if dim > _LARGEST_DENSE else None)

    def blank_curvature(self, dim: int, count: int, dtype: np.dtype) -> Any:
        n_pairs = self._memory(dim)
        return (
            Dense.blank(dim, count, dtype) if n_pairs is None else Limited.blank(dim, count, dtype, n_pairs)
        )

    def operations(self, problem: Problem) -> int:
        dim = problem.box.dim
        n_pairs = self._memory(dim)
        return super().operations(problem) + dim * (8 * dim if n_pairs is None else 16 * n_pairs)

    def start(self, problem: Problem, position: AnyArray) -> State:
        dim, count = position.shape
        zeros = np.zeros(position.shape, position.dtype)
        return State(
            position=position,
            here=Slopes(value=np.full(count, np.nan, problem.value_dtype), gradient=zeros),
            trial=position,
            step=zeros,
            radius=np.full(count, _FIRST_RADIUS, position.dtype),
            stalls=np.zeros(count, np.int32),
            curvature=self.blank_curvature(dim, count, position.dtype),
            is_new=np.ones(count, bool),
            is_accepted=np.ones(count, bool),
            has_slope=np.zeros(count, bool),
        )

    def _from(self, state: State, is_chosen: jax.Array, position: jax.Array, radius: AnyArray) -> State:
        return state._replace(
            here=state.here._replace(value=jnp.where(is_chosen, jnp.nan, state.here.value)),
            trial=jnp.where(is_chosen, position, state.trial),
            step=jnp.where(is_chosen, 0, state.step),
            radius=jnp.where(is_chosen, radius, state.radius),
            stalls=jnp.where(is_chosen, 0, state.stalls),
        )

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        state = self._from(state, is_chosen, position, _FIRST_RADIUS)
        return state._replace(is_new=state.is_new | is_chosen, has_slope=state.has_slope & ~is_chosen)

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        return self._from(state, is_chosen, state.position, jnp.maximum(state.radius, _FIRST_RADIUS))

    def used_slopes(self, state: State) -> jax.Array:
        return state.is_accepted

    def judge(self, state: State, found: Slopes, tolerance: AnyArray) -> State:
        """Accept or reject the trial, and set the radius by how it fared."""
        here = state.here
        eps = float(jnp.finfo(state.step.dtype).eps)
        is_first = jnp.isnan(here.value)
        rise = found.value - here.value
        length = jnp.abs(state.step).max(axis=0)
        slope, new_slope = dot(jnp.stack([here.gradient, found.gradient]), state.step)

        # Where values differ only by rounding, the slopes still tell which point is lower.
        is_level = jnp.abs(rise) <= 4 * eps * jnp.abs(here.value)
        is_accepted = is_first | jnp.where(is_level, slope + new_slope < 0, rise < 0)
        position, here = select(is_accepted, (state.trial, found), (state.position, here))

        is_slight = is_level | (jnp.abs(rise) < tolerance)
        is_short = ~is_first & (length < jnp.where(is_accepted, eps * eps, eps**0.75))
        is_failed_probe = ((slope == 0) | state.is_last_try) & ~is_accepted
        is_stalled = is_slight | is_short | is_failed_probe
        stalls = jnp.where(is_stalled, state.stalls + 1, jnp.where(is_accepted, 0, state.stalls))

        # The parabola through both values and the first slope says how far to retreat.
        retreat = jnp.fmin(jnp.fmax(slope / (2 * (slope - rise)), _MOST_RETREAT), _LEAST_RETREAT)
        grown = jnp.maximum(state.radius, _RADIUS_GROWTH * length)
        return state._replace(
            position=position,
            here=here,
            radius=jnp.where(is_accepted, grown, retreat.astype(length.dtype) * length),
            stalls=jnp.where(jnp.isinf(here.value), _STALLS_TO_STOP, stalls),
            is_new=state.is_new | (state.is_last_try & ~is_stalled),  # The model had lost its way.
            is_accepted=is_accepted,
            has_slope=state.has_slope | (~is_first & ~is_level & jnp.isfinite(here.value)),
        )

    def propose(
        self,
        problem: Problem,
        state: State,
        change: jax.Array,
        position: jax.Array,
        origin: Slopes,
        unit: jax.Array,
    ) -> State:
        """The next trial, from a position with these slopes.

        The last step changed the gradient by `change`.
        """
        box = problem.box
        lower, upper = box.walls
        is_held_below = (position <= lower) & (origin.gradient > 0)
        is_held_above = (position >= upper) & (origin.gradient < 0)
        is_free = box.is_continuous & ~(is_held_below | is_held_above)
        gradient = jnp.where(is_free, origin.gradient, 0)
        secant = Secant(
            step=state.step,
            change=jnp.where(is_free | (state.step != 0), change, 0),
            is_accepted=state.is_accepted,
            origin=origin._replace(gradient=gradient),
            is_free=is_free,
            is_new=state.is_new,
        )
        curvature, newton = state.curvature.newton(secant)
        newton = jnp.where(is_free, newton, 0)

        gain = dot(newton, gradient)
        is_newton = (gain > 0) & (gain < jnp.inf) & ~state.is_last_try
        direction = jnp.where(is_newton, newton, gradient)
        longest = jnp.abs(direction).max(axis=0)
        radius = jnp.where(state.is_last_try, _PROBE, state.radius)
        move = jnp.where(is_newton & (longest < radius), direction, direction / longest * radius)

        # Along coordinates with no slope at all, a probe tells a minimum from a saddle or a plateau.
        is_flat = is_free & (gradient == 0)
        is_probe = ~(longest > 0) | (state.is_last_try & is_flat.any(axis=0))
        oblique = np.cos(np.arange(box.dim), dtype=unit.dtype)[:, None]
        probe = jnp.where(is_flat, jnp.where(state.stalls == 1, _PROBE, -_PROBE) * oblique, 0)
        trial = jnp.clip(position - jnp.where(is_probe, probe, move) * unit, lower, upper)
        return state._replace(
            trial=box.project(trial),
            step=(trial - state.position) / unit,
            curvature=curvature,
            is_new=jnp.zeros_like(state.is_new),
        )

    def update(
        self,
        problem: Problem,
        state: State,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> State:
        change = slopes.gradient - state.here.gradient
        judged = self.judge(state, slopes, tolerance)
        return self.propose(problem, judged, change, judged.position, judged.here, unit)
