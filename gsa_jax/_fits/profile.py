"""Profile intervals: how far each parameter can go, with the others refitted, before the fit is ruled out.

Each end of each interval is a chain, and all advance together, one evaluation in each iteration. A chain
holds its own parameter at some distance from the answer and descends in the others. Once that has settled,
it picks the next distance by Newton's method, kept between the furthest inside and the nearest outside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._fits.quadratic import Quadratic, Refit, least_damping, select_rows
from gsa_jax._fits.ranges import Ranges

MOST_ITERATIONS = 600
_SETTLED = 1e-4  # Of the allowed rise. A descent that can gain no more than this has ended.
_MOST_IDLE = 7  # Trials in a row that gain less than `_SETTLED`, after which a descent has ended.
_ON_TARGET = 1e-3  # A distance whose height is this close to 1 is the end of the interval.
_FIRST_STRIDE = 0.7  # Of the half-width that the covariance gives.
_GROWTH = 3  # The most by which the distance grows at once.
_CLOSED = 1e-4  # Of the distance: the gap between inside and outside at which they meet.
_FURTHEST = 1e8  # First strides. A parameter that is not ruled out there has no limit.
_ROUNDINGS = 4  # Of a parameter: the least distance that can be told from 0.


class Goal(NamedTuple):
    x: AnyArray  # The answer.
    value: AnyArray  # At the answer.
    rise: AnyArray  # A fit that lies this far above the answer's value is ruled out.
    half_widths: AnyArray  # Estimates, for the first stride.
    ranges: Ranges

    @property
    def headings(self) -> np.ndarray:
        """(2 D, D): each chain's own parameter, downward and then upward."""
        identity = np.eye(len(self.x), dtype=self.x.dtype)
        return np.concatenate([-identity, identity])

    def for_chains(self, downward: AnyArray, upward: AnyArray) -> AnyArray:
        return namespace(downward, upward).concatenate([downward, upward])

    @property
    def room(self) -> AnyArray:
        """The distance to the bound."""
        return self.for_chains(self.x - self.ranges.lower, self.ranges.upper - self.x)

    @property
    def first_stride(self) -> AnyArray:
        return _FIRST_STRIDE * self.for_chains(self.half_widths, self.half_widths)

    @property
    def resolution(self) -> AnyArray:
        """The least distance that rounding leaves."""
        rounding = _ROUNDINGS * np.finfo(self.x.dtype).eps * abs(self.x)
        return self.for_chains(rounding, rounding)


class _Bracket(NamedTuple):
    distance: AnyArray  # That of the present descent.
    inside: AnyArray  # The furthest distance that is not ruled out.
    anchor: AnyArray  # The best fit at the distance `inside`.
    tangent: AnyArray  # How the anchor moves with the distance.
    outside: AnyArray  # The nearest distance that is ruled out.
    has_met: AnyArray  # Inside and outside have met once before.
    end: AnyArray  # The distance to the end of the interval. NaN until it is known.

    @property
    def is_running(self) -> AnyArray:
        return namespace(self.end).isnan(self.end)


class _Sample(NamedTuple):
    """The profile at the distance where a descent has settled."""

    height: AnyArray  # The root of the rise over the allowed rise. The interval ends where it is 1.
    slope: AnyArray  # Of the height, with the distance.
    newton: AnyArray  # The distance at which Newton's method expects a height of 1.

    @property
    def is_inside(self) -> AnyArray:
        return self.height < 1


class _Chains(NamedTuple):
    descent: Refit
    bracket: _Bracket
    n_iterations: AnyArray


def _sample(goal: Goal, here: Quadratic, distance: AnyArray) -> _Sample:
    xp = namespace(goal, here, distance)
    height = xp.sqrt(xp.maximum(here.value - goal.value, 0) / goal.rise)
    slope = (here.gradient * goal.headings).sum(axis=1) / (2 * goal.rise * height)
    return _Sample(height, slope, newton=distance + (1 - height) / slope)


def _tangent(goal: Goal, here: Quadratic, can_move: AnyArray) -> AnyArray:
    """A unit move of each chain's own parameter, with the move of the others that best makes up for it."""
    push = (here.factor * goal.headings[:, None]).sum(axis=2)
    response = here._replace(misfit=push).step(can_move, least_damping(push.dtype))
    return goal.headings + response.offset


def _narrowed(bracket: _Bracket, sample: _Sample, position: AnyArray, tangent: AnyArray) -> _Bracket:
    """With the present distance as its new inside or its new outside."""
    if_inside = bracket._replace(inside=bracket.distance, anchor=position, tangent=tangent)
    if_outside = bracket._replace(outside=bracket.distance)
    return select_rows(sample.is_inside, if_inside, if_outside)


def _end(goal: Goal, bracket: _Bracket, sample: _Sample, meets: AnyArray) -> AnyArray:
    """The distance to the end of the interval, or NaN if the search must go on."""
    xp = namespace(goal, bracket, sample)
    is_furthest = (bracket.distance >= goal.room) | (bracket.distance > _FURTHEST * goal.first_stride)
    is_on_target = (xp.abs(sample.height - 1) < _ON_TARGET) & (sample.slope > 0)
    end = xp.where(meets & bracket.has_met, bracket.inside, np.nan)
    end = xp.where(sample.is_inside & is_furthest, goal.room, end)
    end = xp.where(is_on_target, xp.clip(sample.newton, bracket.inside, bracket.outside), end)
    return xp.minimum(end, goal.room)


def _next_distance(goal: Goal, bracket: _Bracket, sample: _Sample, meets: AnyArray) -> AnyArray:
    """By Newton's method where that stays in the bracket, and else by bisection."""
    xp = namespace(goal, bracket, sample)
    is_bracketed = (sample.newton > bracket.inside) & (sample.newton < bracket.outside)
    is_usable = is_bracketed & (sample.slope > 0) & (bracket.distance > 0)
    wanted = xp.where(is_usable, sample.newton, (bracket.inside + bracket.outside) / 2)
    just_outside = bracket.outside * (1 + _CLOSED / 4)
    wanted = xp.where(meets, just_outside, wanted)
    longest = xp.minimum(xp.maximum(_GROWTH * bracket.inside, goal.first_stride), goal.room)
    return xp.minimum(wanted, longest)


def _next_bracket(goal: Goal, bracket: _Bracket, descent: Refit) -> _Bracket:
    """With the outcome of a settled descent, and the next distance."""
    xp = namespace(goal, bracket, descent)
    sample = _sample(goal, descent.here, bracket.distance)
    tangent = _tangent(goal, descent.here, descent.can_move)
    bracket = _narrowed(bracket, sample, descent.position, tangent)

    # A long stride may have been ruled out only because its descent went astray. So when inside and outside
    # first meet, the outside is forgotten and tried again.
    meets = bracket.outside - bracket.inside <= _CLOSED * bracket.inside + goal.resolution
    return bracket._replace(
        distance=_next_distance(goal, bracket, sample, meets),
        outside=xp.where(meets, np.inf, bracket.outside),
        has_met=meets,
        end=_end(goal, bracket, sample, meets),
    )


def _starts(goal: Goal, bracket: _Bracket) -> AnyArray:
    """For the descents at the brackets' distances: along the tangent from the anchor."""
    stride = bracket.distance - bracket.inside
    starts = goal.ranges.clip(bracket.anchor + stride[:, None] * bracket.tangent)
    xp = namespace(starts)
    return xp.where(xp.isfinite(starts), starts, bracket.anchor)


def _iterate(goal: Goal, chains: _Chains, found: Quadratic) -> _Chains:
    least_gain = _SETTLED * goal.rise
    descent = chains.descent.observed(found, goal.ranges, least_gain=least_gain, is_loose=goal.headings == 0)
    has_settled = (descent.promise() <= least_gain) | (descent.n_idle >= _MOST_IDLE)
    moves_on = has_settled & chains.bracket.is_running
    bracket = select_rows(moves_on, _next_bracket(goal, chains.bracket, descent), chains.bracket)
    descent = select_rows(moves_on, Refit.start(_starts(goal, bracket)), descent)
    return _Chains(descent, bracket, chains.n_iterations + 1)


def _first_chains(goal: Goal) -> _Chains:
    xp = namespace(goal)
    count = 2 * len(goal.x)
    dtype = goal.x.dtype
    starts = xp.tile(goal.x, (count, 1))
    is_free = goal.for_chains(goal.ranges.is_free, goal.ranges.is_free)
    is_pinned = ~is_free | (goal.room <= 0) | (goal.rise <= 0) | (goal.first_stride <= goal.resolution)
    end = xp.where(goal.rise < np.inf, np.nan, goal.room)  # An infinite rise rules nothing out.
    bracket = _Bracket(
        distance=np.zeros(count, dtype),
        inside=np.zeros(count, dtype),
        anchor=starts,
        tangent=goal.headings,
        outside=np.full(count, np.inf, dtype),
        has_met=np.zeros(count, bool),
        end=xp.where(is_pinned, 0, end).astype(dtype),
    )
    return _Chains(Refit.start(starts), bracket, n_iterations=np.int32(0))


def _as_parameters(goal: Goal, distances: AnyArray) -> AnyArray:
    """The lower and upper ends, (2, D), from each chain's distance. An end at a bound equals it exactly."""
    xp = namespace(goal, distances)
    ranges = goal.ranges
    below, above = distances.reshape(2, -1)
    has_reached = (distances >= goal.room).reshape(2, -1)
    bounds = xp.stack([ranges.lower, ranges.upper])
    ends = xp.where(has_reached, bounds, xp.stack([goal.x - below, goal.x + above]))
    is_unknown = ranges.is_integer & (ranges.lower < ranges.upper)
    return xp.where(is_unknown | ~(goal.value < np.inf), np.nan, ends)


@np.errstate(all="ignore")
def profile(
    goal: Goal, evaluate: Callable[[AnyArray], Quadratic], most_iterations: int
) -> tuple[AnyArray, AnyArray]:
    """The lower and upper ends, (2, D), and the iterations taken. An end that was not found is NaN."""

    def goes_on(chains: _Chains) -> AnyArray:
        return chains.bracket.is_running.any() & (chains.n_iterations < most_iterations)

    def iterate(chains: _Chains) -> _Chains:
        return _iterate(goal, chains, evaluate(chains.descent.trial))

    chains = _first_chains(goal)
    if is_traced(goal):
        chains = jax.lax.while_loop(goes_on, iterate, chains)
    else:
        while goes_on(chains):
            chains = iterate(chains)
    return _as_parameters(goal, chains.bracket.end), chains.n_iterations
