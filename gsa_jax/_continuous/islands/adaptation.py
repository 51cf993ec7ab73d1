"""The life of an island's shape: where it begins, how fast it learns, and when it is spent."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, select
from gsa_jax._continuous.islands.energies import Energies, violation_slack
from gsa_jax._continuous.islands.shape import Shape
from gsa_jax._core.agreement import rounding
from gsa_jax._core.chains import Points
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use

# A new shape.
_WIDE = 0.25  # Its longest first jumps, in box lengths.
_WIDE_RANGE = 2.0  # The logarithm of how much shorter those of a wide shape may be.
_NARROW_SHARE = 0.2  # The share of new rounds that begin with a narrow shape.
_NARROWEST = 0.02  # The shortest first jumps of a narrow shape, as a share of `_WIDE`.
_NEARBY_SHARE = 0.25  # The share of new rounds that keep to the scale of x0.
_SLOWEST = 16  # The most times more slowly that it may learn.
_SLOWING = 0.04  # How much nearer that limit it may come with each step of the island's age.

# The end of a shape.
_CLOSING = 1e-4  # The size below which it has found its basin, and learns ever faster.
_HOVER = 0.6  # Patiences without progress, after which it is cooled. Among ripples it could hover for good.
_STALL = 5  # Patiences without progress, after which it is spent.
_SIZE_NEAR_0 = 0.4  # A value near 0 is rounded as if it were this power of eps times its depth.
_FUTILE = 1e-3  # It is spent once that spread is this share of its height above the best value.


def _patience(dim: int, width: int) -> float:
    """The unit in which a wait for progress is measured, in steps at the full learning rate."""
    return 10 + 30 * dim / width + dim / 2


class RestartDraws(NamedTuple):
    """The uniform numbers from which a new shape is made."""

    kind: jax.Array  # Narrow if it is low, and near x0 if it is high. It also sizes a wide shape.
    narrowness: jax.Array
    slowness: jax.Array
    centre: jax.Array

    @classmethod
    def draw(cls, stream: Stream, box: Box) -> "RestartDraws":
        uniform = stream.first(1).uniform(3 + box.dim, jnp.float32, Use.ROUND).astype(box.dtype)
        uniform = computed_once(uniform)
        kind, narrowness, slowness = uniform[:3, 0]
        return cls(kind, narrowness, slowness, centre=uniform[3:])


class Adaptation(NamedTuple):
    """A shape, from when it is drawn until it has closed in or stalled."""

    shape: Shape
    learning_rate: AnyArray
    record: Score  # Of its median trial.
    idle: AnyArray  # Steps since the record fell.
    to_beat: Score  # The round's record when the shape was drawn.

    @classmethod
    def blank(cls, problem: Problem) -> "Adaptation":
        box = problem.box
        one = box.dtype.type(1)
        shape = Shape.upright(centre=np.zeros((box.dim, 1), box.dtype), sizes=one)
        return cls(
            shape,
            learning_rate=one,
            record=problem.worst(),
            idle=np.int32(0),
            to_beat=problem.worst(),
        )

    @classmethod
    def new(
        cls,
        problem: Problem,
        current: Points,
        lowest: Score,
        draws: RestartDraws,
        *,
        known: AnyArray | None,
        is_new_round: jax.Array,
        is_fine: jax.Array,
        age: jax.Array,
    ) -> "Adaptation":
        """A new round's shape is anywhere, and wide or narrow. Within a round it is narrow, at the leader."""
        box = problem.box
        is_first = age == 0
        is_behind = lowest.beats(current.score)
        leader = jnp.where(is_behind, -jnp.inf, current.position).max(axis=1, keepdims=True)
        centre = jnp.where(is_new_round, box.from_unit(draws.centre, fallback=leader), leader)

        is_narrow = ~is_first & (~is_new_round | (draws.kind < _NARROW_SHARE))
        is_finer = is_fine & ~is_new_round  # By one more factor of `_NARROWEST`.
        log_narrow_size = math.log(_NARROWEST) * (draws.narrowness + is_finer)
        log_wide_size = jnp.where(is_first, 0, _WIDE_RANGE * (draws.kind - 1))
        sizes = _WIDE * jnp.exp(jnp.where(is_narrow, log_narrow_size, log_wide_size))
        if known is not None:  # The scale of x0 may be far below the box's.
            is_nearby = (box.scale < box.length) & (~is_new_round | (draws.kind > 1 - _NEARBY_SHARE))
            centre = jnp.where(is_nearby & is_new_round, known, centre)
            sizes *= jnp.where(is_nearby, box.scale * box.inverse_length, 1)

        # The longer an island has run, the slower the shapes that it can afford.
        slowest = jnp.minimum(1 + _SLOWING * age.astype(box.dtype), _SLOWEST)
        return cls(
            shape=Shape.upright(centre, sizes),
            learning_rate=jnp.where(is_narrow & is_new_round, 1, slowest**-draws.slowness),
            record=problem.worst(),
            idle=np.int32(0),
            to_beat=select(is_new_round | is_first, problem.worst(), lowest),
        )

    def followed(
        self,
        problem: Problem,
        energies: Energies,
        normal: jax.Array,
        jumps: Score,
        *,
        depth: jax.Array,
        best: jax.Array,
    ) -> tuple["Adaptation", jax.Array]:
        """With its shape fitted to the step's jumps. Also returns whether it is spent."""
        dim, width = normal.shape
        lowest = energies.lowest_jump
        spread = energies.jump_spread
        speed_up = jnp.sqrt(_CLOSING / jnp.abs(self.shape.factor).max())
        rate = jnp.clip(self.learning_rate * speed_up, self.learning_rate, 1)
        waited = self.idle * rate / _patience(dim, width)
        forgiven = jumps.forgive(violation_slack(jumps))
        shape = self.shape.learn(
            problem, normal, forgiven, rate=rate, centre_rate=rate, is_cooled=waited > _HOVER
        )

        median = lowest.lowered(-spread)
        noise = rounding(problem.eps, lowest.value) + rounding(problem.eps, problem.eps**_SIZE_NEAR_0 * depth)
        is_progress = median.beats(self.record.lowered(noise))
        followed = self._replace(
            shape=shape,
            record=select(is_progress, median, self.record),
            idle=jnp.where(is_progress, 0, self.idle + 1),
        )

        futile_spread = _FUTILE * (lowest.value - best)
        has_closed = lowest.is_feasible & (spread > 0) & (spread <= jnp.maximum(noise, futile_spread))
        has_stalled = waited > jnp.where(spread > 0, _STALL, 1)
        return followed, has_closed | has_stalled
