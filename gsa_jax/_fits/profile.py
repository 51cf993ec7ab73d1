"""Profile intervals: how far each parameter can go, with the others refitted, before the fit is ruled out.

Each end of each interval is a chain, and all advance together, one evaluation in each iteration. A chain
holds its own parameter at some distance from the answer and descends in the others. Once that has settled,
it picks the next distance by Newton's method, kept between the furthest inside and the nearest outside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace
from gsa_jax._fits.quadratic import Quadratic, least_damping, next_damping
from gsa_jax._fits.ranges import Ranges

MOST_ITERATIONS = 600
_SETTLED = 1e-4  # Of the allowed rise. A descent that can gain no more than this has ended,
_MOST_IDLE = 7  # and so has one whose last few trials have not.
_ON_TARGET = 1e-3  # In the root of the rise over the allowed rise.
_FIRST_STRIDE = 0.7  # Of the half-width that the covariance gives.
_GROWTH = 3  # The most by which the distance grows at once.
_CLOSED = 1e-4  # Of the distance: the gap between inside and outside at which they meet.
_FURTHEST = 1e8  # First strides. A parameter that is not ruled out there has no limit.


class Goal(NamedTuple):
    x: AnyArray  # The answer,
    value: AnyArray  # its value,
    rise: AnyArray  # and how far above that a fit is ruled out.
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
        rounding = 4 * np.finfo(self.x.dtype).eps * abs(self.x)
        return self.for_chains(rounding, rounding)


class _Descent(NamedTuple):
    trial: AnyArray
    position: AnyArray
    here: Quadratic  # Its value is infinite until the position has been evaluated.
    damping: AnyArray
    n_idle: AnyArray


class _Bracket(NamedTuple):
    distance: AnyArray  # That of the present descent.
    inside: AnyArray  # The furthest distance that is not ruled out,
    anchor: AnyArray  # the best fit there,
    tangent: AnyArray  # and how that moves with the distance.
    outside: AnyArray
    has_met: AnyArray  # Inside and outside have met once before.
    end: AnyArray  # NaN until it is known.


class _Chains(NamedTuple):
    descent: _Descent
    bracket: _Bracket
    n_iterations: AnyArray


def _where(condition: AnyArray, these: PyTree, those: PyTree) -> PyTree:
    """For trees with the chains along the first axis."""
    xp = namespace(condition, these, those)
    return jax.tree.map(
        lambda this, that: xp.where(condition.reshape(-1, *[1] * (this.ndim - 1)), this, that), these, those
    )


def _new_descent(starts: AnyArray) -> _Descent:
    count, dim = starts.shape
    dtype = starts.dtype
    unknown = Quadratic(
        np.full(count, np.inf, dtype), np.zeros((count, dim, dim), dtype), np.zeros((count, dim), dtype)
    )
    damping = np.full(count, least_damping(dtype))
    return _Descent(starts, starts, unknown, damping, n_idle=np.zeros(count, np.int32))


def _descend(goal: Goal, descent: _Descent, found: Quadratic) -> tuple[_Descent, AnyArray, AnyArray]:
    """Also returns whether each has settled, and which of its parameters can move."""
    xp = namespace(goal, descent, found)
    is_lower = found.value < descent.here.value
    has_gained = found.value < descent.here.value - _SETTLED * goal.rise
    position, here = _where(is_lower, (descent.trial, found), (descent.position, descent.here))
    damping = next_damping(descent.damping, is_lower)
    n_idle = xp.where(has_gained, 0, descent.n_idle + 1)

    can_move = goal.ranges.can_move(position, here.gradient) & (goal.headings == 0)
    step, _ = here.step(can_move, damping)
    _, promise = here.step(can_move, least_damping(damping.dtype))
    has_settled = (promise <= _SETTLED * goal.rise) | (n_idle >= _MOST_IDLE)
    return _Descent(goal.ranges.clip(position + step), position, here, damping, n_idle), has_settled, can_move


def _narrowed(goal: Goal, bracket: _Bracket, descent: _Descent, can_move: AnyArray) -> _Bracket:
    """With the outcome of a settled descent, and the next distance."""
    xp = namespace(goal, bracket, descent)
    here = descent.here
    distance = bracket.distance
    height = xp.sqrt(xp.maximum(here.value - goal.value, 0) / goal.rise)
    slope = (here.gradient * goal.headings).sum(axis=1) / (2 * goal.rise * height)
    newton = distance + (1 - height) / slope

    push = (here.factor * goal.headings[:, None]).sum(axis=2)
    tangent = goal.headings + here._replace(misfit=push).step(can_move, least_damping(push.dtype))[0]
    further = bracket._replace(inside=distance, anchor=descent.position, tangent=tangent)
    is_inside = height < 1
    bracket = _where(is_inside, further, bracket._replace(outside=distance))

    # A long stride may have been ruled out only because its descent went astray. So it is tried again.
    meets = bracket.outside - bracket.inside <= _CLOSED * bracket.inside + goal.resolution
    is_unlimited = is_inside & ((distance >= goal.room) | (distance > _FURTHEST * goal.first_stride))
    end = xp.where(meets & bracket.has_met, bracket.inside, np.nan)
    end = xp.where(is_unlimited, goal.room, end)
    is_on_target = (xp.abs(height - 1) < _ON_TARGET) & (slope > 0)
    end = xp.where(is_on_target, xp.clip(newton, bracket.inside, bracket.outside), end)

    is_usable = (slope > 0) & (newton > bracket.inside) & (newton < bracket.outside) & (distance > 0)
    wanted = xp.where(is_usable, newton, (bracket.inside + bracket.outside) / 2)
    wanted = xp.where(meets, bracket.outside * (1 + _CLOSED / 4), wanted)
    longest = xp.minimum(xp.maximum(_GROWTH * bracket.inside, goal.first_stride), goal.room)
    return bracket._replace(
        distance=xp.minimum(wanted, longest),
        outside=xp.where(meets, np.inf, bracket.outside),
        has_met=meets,
        end=xp.minimum(end, goal.room),
    )


def _iterate(goal: Goal, chains: _Chains, found: Quadratic) -> _Chains:
    descent, has_settled, can_move = _descend(goal, chains.descent, found)
    is_running = chains.bracket.end != chains.bracket.end
    moves_on = has_settled & is_running
    bracket = _where(moves_on, _narrowed(goal, chains.bracket, descent, can_move), chains.bracket)
    stride = bracket.distance - bracket.inside
    starts = goal.ranges.clip(bracket.anchor + stride[:, None] * bracket.tangent)
    starts = namespace(starts).where(abs(starts) < np.inf, starts, bracket.anchor)
    return _Chains(_where(moves_on, _new_descent(starts), descent), bracket, chains.n_iterations + 1)


def _first_chains(goal: Goal) -> _Chains:
    xp = namespace(goal)
    count = 2 * len(goal.x)
    starts = xp.tile(goal.x, (count, 1))
    zeros = np.zeros(count, goal.x.dtype)
    is_free = goal.for_chains(goal.ranges.is_free, goal.ranges.is_free)
    is_pinned = ~is_free | (goal.room <= 0) | (goal.rise <= 0) | (goal.first_stride <= goal.resolution)
    end = xp.where(is_pinned, 0, xp.where(goal.rise < np.inf, np.nan, goal.room)).astype(goal.x.dtype)
    bracket = _Bracket(zeros, zeros, starts, goal.headings, zeros + np.inf, np.zeros(count, bool), end)
    return _Chains(_new_descent(starts), bracket, n_iterations=np.int32(0))


@np.errstate(all="ignore")
def profile(
    goal: Goal, evaluate: Callable[[AnyArray], Quadratic], most_iterations: int
) -> tuple[AnyArray, AnyArray]:
    """The lower and upper ends, (2, D), and the iterations taken. An end that was not found is NaN."""

    def goes_on(chains: _Chains) -> AnyArray:
        return (chains.bracket.end != chains.bracket.end).any() & (chains.n_iterations < most_iterations)

    def iterate(chains: _Chains) -> _Chains:
        return _iterate(goal, chains, evaluate(chains.descent.trial))

    chains = _first_chains(goal)
    if is_traced(goal):
        chains = jax.lax.while_loop(goes_on, iterate, chains)
    else:
        while goes_on(chains):
            chains = iterate(chains)

    xp = namespace(goal, chains)
    ranges = goal.ranges
    below, above = chains.bracket.end.reshape(2, -1)
    has_reached = (chains.bracket.end >= goal.room).reshape(2, -1)
    ends = xp.where(
        has_reached, xp.stack([ranges.lower, ranges.upper]), xp.stack([goal.x - below, goal.x + above])
    )
    is_unknown = ranges.is_integer & (ranges.lower < ranges.upper)
    return xp.where(is_unknown | ~(goal.value < np.inf), np.nan, ends), chains.n_iterations
