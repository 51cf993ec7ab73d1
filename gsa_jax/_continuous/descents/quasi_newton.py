"""The default optimizer: Newton directions from a model of the Hessian, projected on the box.

A trust radius stands in for a line search. Every length is in the descent's units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._continuous.descents.curvature import Dense, Limited, Secant, dot
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.slopes import Slopes
from gsa_jax._problem.problem import Problem

_FIRST_RADIUS = 0.1
_LEAST_RETREAT = 0.5  # After a rejected step, the radius is at most this share of its length.
_MOST_RETREAT = 0.1  # After a rejected step, the radius is at least this share of its length.
_ROUNDINGS = 4  # Values within this many roundings of each other are level.
_SHORT_POWER = 0.75  # Of eps: a rejected step that is shorter is a stall.
_STALLS_TO_STOP = 4  # The last try before stopping is a probe, which owes nothing to the model.
_PROBE = 1e-3  # The length of a probe.
_LARGEST_DENSE = 64  # Coordinates, beyond which L-BFGS takes the place of BFGS.
_N_PAIRS = 8  # The memory of L-BFGS.


class State(NamedTuple):
    position: AnyArray
    here: Slopes  # Its value is NaN until the position has been evaluated.
    trial: AnyArray
    step: AnyArray  # From the position to the trial.
    radius: AnyArray
    stalls: AnyArray
    curvature: PyTree  # The model of the Hessian, from `blank_curvature`.
    is_new: AnyArray  # The model is to forget what it has learned.
    is_accepted: AnyArray  # Of the last trial.
    has_slope: AnyArray

    @property
    def is_done(self) -> jax.Array:
        return self.stalls >= _STALLS_TO_STOP

    @property
    def is_last_try(self) -> jax.Array:
        return self.stalls == _STALLS_TO_STOP - 1

    def ended(self, is_chosen: jax.Array) -> "State":
        return self._replace(stalls=jnp.where(is_chosen, _STALLS_TO_STOP, self.stalls))


class _Outcome(NamedTuple):
    """How a trial compares with the position that it left from."""

    is_first: jax.Array  # The trial is the position itself, which had no value yet.
    rise: jax.Array
    length: jax.Array  # Of the step.
    slope: jax.Array  # Along the step, at its start.
    is_level: jax.Array  # The values differ only by rounding.
    is_accepted: jax.Array
    is_stair: jax.Array  # It is lower, with no slope at either end. Probes would only creep down such stairs.


def _compare(state: State, found: Slopes) -> _Outcome:
    here = state.here
    eps = float(jnp.finfo(state.step.dtype).eps)
    is_first = jnp.isnan(here.value)
    rise = found.value - here.value
    length = jnp.abs(state.step).max(axis=0)
    slope, new_slope = dot(jnp.stack([here.gradient, found.gradient]), state.step)

    # Where values differ only by rounding, the slopes still tell which point is lower.
    is_level = jnp.abs(rise) <= _ROUNDINGS * eps * jnp.abs(here.value)
    is_accepted = is_first | jnp.where(is_level, slope + new_slope < 0, rise < 0)
    is_stair = is_accepted & ~is_first & (slope == 0) & (new_slope == 0)
    return _Outcome(is_first, rise, length, slope, is_level, is_accepted, is_stair)


def _is_stalled(state: State, outcome: _Outcome, tolerance: AnyArray) -> jax.Array:
    eps = float(jnp.finfo(state.step.dtype).eps)
    is_slight = outcome.is_level | (jnp.abs(outcome.rise) < tolerance)
    shortest = jnp.where(outcome.is_accepted, eps * eps, eps**_SHORT_POWER)
    is_short = ~outcome.is_first & (outcome.length < shortest)
    is_failed_probe = ((outcome.slope == 0) | state.is_last_try) & ~outcome.is_accepted
    return is_slight | is_short | is_failed_probe


def _next_radius(radius: jax.Array, outcome: _Outcome, growth: int) -> jax.Array:
    # The parabola through both values and the first slope says how far to retreat.
    vertex = outcome.slope / (2 * (outcome.slope - outcome.rise))
    retreat = jnp.fmin(jnp.fmax(vertex, _MOST_RETREAT), _LEAST_RETREAT)
    grown = jnp.maximum(radius, growth * outcome.length)
    shrunk = retreat.astype(outcome.length.dtype) * outcome.length
    return jnp.where(outcome.is_accepted, grown, shrunk)


def is_held(position: jax.Array, gradient: jax.Array, lower: AnyArray, upper: AnyArray) -> jax.Array:
    """Which coordinates the gradient presses against a bound."""
    is_held_below = (position <= lower) & (gradient > 0)
    is_held_above = (position >= upper) & (gradient < 0)
    return is_held_below | is_held_above


def _next_move(state: State, newton: jax.Array, gradient: jax.Array, is_free: jax.Array) -> jax.Array:
    """What to subtract from the position: a Newton step within the radius, a gradient step, or a probe."""
    gain = dot(newton, gradient)
    is_newton = (gain > 0) & (gain < jnp.inf) & ~state.is_last_try
    direction = jnp.where(is_newton, newton, gradient)
    length = jnp.abs(direction).max(axis=0)
    radius = jnp.where(state.is_last_try, _PROBE, state.radius)
    move = jnp.where(is_newton & (length < radius), direction, direction / length * radius)

    # Along coordinates with no slope at all, a probe tells a minimum from a saddle or a plateau.
    is_flat = is_free & (gradient == 0)
    has_direction = length > 0
    is_probe = ~has_direction | (state.is_last_try & is_flat.any(axis=0))
    oblique = np.cos(np.arange(len(gradient)), dtype=state.step.dtype)[:, None]
    signed_length = jnp.where(state.stalls == 1, _PROBE, -_PROBE)  # So that both sides are tried.
    probe = jnp.where(is_flat, signed_length * oblique, 0)
    return jnp.where(is_probe, probe, move)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton(Optimizer):
    n_pairs: int | None = jax.tree.static(default=None)  # Take L-BFGS with this memory, whatever the size.
    # After an accepted step, the radius is at least this many times its length.
    radius_growth: int = jax.tree.static(default=16)

    def _memory(self, dim: int) -> int | None:
        """The pairs that L-BFGS keeps, or None for BFGS."""
        return self.n_pairs or (_N_PAIRS if dim > _LARGEST_DENSE else None)

    def blank_curvature(self, dim: int, count: int, dtype: np.dtype) -> PyTree:
        n_pairs = self._memory(dim)
        if n_pairs is None:
            return Dense.blank(dim, count, dtype)
        return Limited.blank(dim, count, dtype, n_pairs)

    def model_size(self, dim: int) -> int:
        n_pairs = self._memory(dim)
        return dim * (dim if n_pairs is None else 2 * n_pairs)

    def operations(self, problem: Problem) -> int:
        dim = problem.box.dim
        n_pairs = self._memory(dim)
        per_coordinate = 8 * dim if n_pairs is None else 16 * n_pairs
        return super().operations(problem) + dim * per_coordinate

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

    def _begun_at(self, state: State, is_chosen: jax.Array, position: jax.Array, radius: AnyArray) -> State:
        return state._replace(
            here=state.here._replace(value=jnp.where(is_chosen, jnp.nan, state.here.value)),
            trial=jnp.where(is_chosen, position, state.trial),
            step=jnp.where(is_chosen, 0, state.step),
            radius=jnp.where(is_chosen, radius, state.radius),
            stalls=jnp.where(is_chosen, 0, state.stalls),
        )

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        state = self._begun_at(state, is_chosen, position, _FIRST_RADIUS)
        return state._replace(is_new=state.is_new | is_chosen, has_slope=state.has_slope & ~is_chosen)

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        return self._begun_at(state, is_chosen, state.position, jnp.maximum(state.radius, _FIRST_RADIUS))

    def newton(self, curvature: PyTree, secant: Secant) -> tuple[PyTree, jax.Array]:
        """The model once it has learned from a trial, and its step."""
        return curvature.newton(secant)

    def used_slopes(self, state: State) -> jax.Array:
        return state.is_accepted

    def judge(self, state: State, found: Slopes, tolerance: AnyArray) -> State:
        """Accept or reject the trial, and set the radius by how it fared."""
        outcome = _compare(state, found)
        position = select(outcome.is_accepted, state.trial, state.position)
        here = select(outcome.is_accepted, found, state.here)

        is_stalled = _is_stalled(state, outcome, tolerance)
        stalls = jnp.where(is_stalled, state.stalls + 1, jnp.where(outcome.is_accepted, 0, state.stalls))
        is_model_lost = state.is_last_try & ~is_stalled  # A probe has gained where the model could not.
        shows_slope = ~outcome.is_first & ~outcome.is_level & ~outcome.is_stair & jnp.isfinite(here.value)
        return state._replace(
            position=position,
            here=here,
            radius=_next_radius(state.radius, outcome, self.radius_growth),
            stalls=jnp.where(jnp.isinf(here.value) | outcome.is_stair, _STALLS_TO_STOP, stalls),
            is_new=state.is_new | is_model_lost,
            is_accepted=outcome.is_accepted,
            has_slope=state.has_slope | shows_slope,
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
        is_free = box.is_continuous & ~is_held(position, origin.gradient, lower, upper)
        gradient = jnp.where(is_free, origin.gradient, 0)
        secant = Secant(
            step=state.step,
            change=jnp.where(is_free | (state.step != 0), change, 0),
            is_accepted=state.is_accepted,
            origin=origin._replace(gradient=gradient),
            is_free=is_free,
            is_new=state.is_new,
        )
        curvature, newton = self.newton(state.curvature, secant)
        newton = jnp.where(is_free, newton, 0)

        move = _next_move(state, newton, gradient, is_free)
        trial = jnp.clip(position - move * unit, lower, upper)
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
