"""The life of an island's shape: where it begins, how fast it learns, and when it is spent."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._chains.walk import Points
from gsa_jax._methods.rounds import Seen, Votes, violation_slack
from gsa_jax._methods.shape import Shape
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select

_WIDE = 0.25  # The longest first jumps of a shape, in box lengths.
_NARROW_SHARE, _NARROWEST = 0.2, 0.02  # Of new rounds, and of that length.
_NEARBY_SHARE = 0.25  # Of new rounds, which keep to the scale of x0.
_SLOWING, _SLOWEST = (
    0.04,
    16,
)  # The slowest pace that a shape may draw: its growth in each step, and its limit.
_SHRINKING, _STALL = 0.02, 5  # After one patience without progress, in each step. And patiences to the end.
_FUTILE = 1e-7  # Of the height above the best value, to which a shape closes in.


class Course(NamedTuple):
    """A shape, from when it is drawn until it has closed in or stalled."""

    shape: Shape
    pace: AnyArray
    record: Score  # Of its median trial.
    idle: AnyArray  # Steps since that fell.
    to_beat: Score  # The round's record when it was drawn.

    @classmethod
    def unborn(cls, problem: Problem) -> "Course":
        box, one = problem.box, problem.box.dtype.type(1)
        shape = Shape.upright(np.zeros((box.dim, 1), box.dtype), one)
        return cls(shape, one, problem.worst(), np.int32(0), problem.worst())

    @classmethod
    def new(
        cls,
        problem: Problem,
        current: Points,
        seen: Seen,
        known: AnyArray | None,
        luck: jax.Array,
        is_over: jax.Array,
        is_fine: jax.Array,
        step: jax.Array,
    ) -> "Course":
        """A new round's shape is anywhere, and wide or narrow.

        Within a round it is narrow, around the leader.
        """
        box, is_start = problem.box, step == 0
        kind, depth, haste, place = luck[0, 0], luck[1, 0], luck[2, 0], luck[3:]
        depth += is_fine & ~is_over
        leader = jnp.where(seen.lowest.beats(current.score), -jnp.inf, current.position).max(
            axis=1, keepdims=True
        )
        centre = jnp.where(is_over, box.spread(place, fallback=leader), leader)
        is_narrow = ~is_start & (~is_over | (kind < _NARROW_SHARE))
        sizes = _WIDE * jnp.exp(
            jnp.where(is_narrow, math.log(_NARROWEST) * depth, (kind - 1) * 2.0 * ~is_start)
        )
        if known is not None:  # The scale of x0 may be far below the box's.
            is_nearby = (box.scale < box.length) & (~is_over | (kind > 1 - _NEARBY_SHARE))
            centre = jnp.where(is_nearby & is_over, known, centre)
            sizes *= jnp.where(is_nearby, box.scale * box.inverse_length, 1)
        # The longer a run has gone on, the slower the shapes that it can afford.
        slowest = jnp.minimum(1 + _SLOWING * step.astype(box.dtype), _SLOWEST)
        pace = jnp.where(is_narrow & is_over, 1, slowest**-haste)
        to_beat = select(is_over | is_start, problem.worst(), seen.lowest)
        return cls(Shape.upright(centre, sizes), pace, problem.worst(), np.int32(0), to_beat)

    def followed(
        self, problem: Problem, votes: Votes, record: Score, seen: Seen, normal: jax.Array, jumps: Score
    ) -> tuple["Course", jax.Array]:
        """With its shape fitted to the step's jumps. Also returns whether it is spent."""
        lowest, spread, (dim, width) = seen.lowest_jump, seen.jump_spread, normal.shape
        patience = 10 + 30 * dim / width + dim / 2
        waited = self.idle * self.pace / patience
        # Among ripples a shape can hover for good, so one that makes no progress is cooled.
        cooling = jnp.where(waited > 1, _SHRINKING, 0).astype(self.pace.dtype)
        shape = self.shape.learn(problem, normal, jumps.forgive(violation_slack(jumps)), self.pace, cooling)
        eps, median = float(jnp.finfo(problem.box.dtype).eps), lowest.lowered(-spread)
        rounding = eps**0.85 * jnp.abs(lowest.value) + eps**1.25 * votes.depth(lowest.value)
        is_progress = median.beats(self.record.lowered(0.01 * spread + rounding))
        after = self._replace(
            shape=shape,
            record=select(is_progress, median, self.record),
            idle=jnp.where(is_progress, 0, self.idle + 1),
        )

        futile = _FUTILE * (lowest.value - jnp.minimum(votes.best, record.value))
        has_closed = lowest.is_feasible & (spread > 0) & (spread <= jnp.maximum(rounding, futile))
        return after, has_closed | (waited > jnp.where(spread > 0, _STALL, 1))

    def given_up(self, record: Score) -> "Course":
        """One that the next step finds spent, with nothing gained."""
        return self._replace(idle=np.int32(2**30), record=self.record.lowered(np.inf), to_beat=record)
