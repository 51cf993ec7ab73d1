"""An island's sweeps of the coordinates: what they try, and when they are made.

All islands sweep in the same steps, as often as they ask to on average. So any hardware can skip the sweep in
the other steps, even if it takes all islands at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, computed_once, namespace, rows_from, select
from gsa_jax._continuous.islands.energies import Energies
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use, to_uniform
from gsa_jax._tsallis.visiting import Law, scalar_jumps

_LONGEST_SWEEP = 32  # A sweep of more coordinates takes several steps.
_COORDINATE_JUMP = 0.3  # At T(1), in box lengths.
# The share of jumps that leave from a partner's value. So good coordinates spread, and no chains merge.
_BORROWING = 0.5
_GAIN = 1e-3  # The share of the depth that a sweep must gain to count as fruitful.
_FIRST_CREDIT = 2  # Sweeps, for a new round.
_BONUS = 8  # The fewest sweeps that a fruitful one earns.
_BONUS_TRIALS = 64  # A small island earns enough sweeps for this many trials of each coordinate.
_MOST_BONUSES = 4  # The most credit, in bonuses.
_IDLE_GAP = 8  # Steps between sweeps that have no credit, for each coordinate.
_SHAPE_TRIALS = 32  # The shape's trials between sweeps that have credit, for each coordinate.


class Windows(NamedTuple):
    """The runs of coordinates that sweeps take in turn."""

    count: int  # type: ignore[assignment]
    length: int

    @classmethod
    def of(cls, dim: int) -> "Windows":
        count = ceil_div(dim, _LONGEST_SWEEP)
        return cls(count, length=ceil_div(dim, count))


def _rotated(rows: jax.Array, stream: Stream) -> jax.Array:
    """Each chain's partner's values. One rotation of all the chains is much cheaper than a gather."""
    width = rows.shape[1]
    shift = 1 + stream.first(1).below(1, width - 1, Use.PARTNER)[0, 0]
    twice = computed_once(jnp.tile(rows, 2))
    return jax.lax.dynamic_slice_in_dim(twice, shift, width, axis=1, allow_negative_indices=False)


class SweepTrials(NamedTuple):
    """A new value to try for each of some consecutive coordinates."""

    first: AnyArray  # The index of the first coordinate.
    start: jax.Array  # Their values before the sweep.
    trials: jax.Array


class Round(NamedTuple):
    """An island's search from one fresh start until nothing improves it."""

    record: Score
    polished: Score  # The best place at which a descent for it has ended.
    n_sweeps: AnyArray
    credit: AnyArray  # Sweeps that recent gains have earned. Below 0, the chains are stuck.

    @classmethod
    def new(cls, problem: Problem) -> "Round":
        return cls(
            record=problem.worst(),
            polished=problem.worst(),
            n_sweeps=np.int32(0),
            credit=np.int32(_FIRST_CREDIT),
        )

    def offered(self, has_news: jax.Array) -> "Round":
        """A record from elsewhere is harder to beat than the round's own, so it comes with sweeps."""
        return self._replace(credit=jnp.where(has_news, jnp.maximum(self.credit, _BONUS), self.credit))

    def draw_sweep(
        self,
        problem: Problem,
        position: jax.Array,
        stream: Stream,
        law: Law,
        log_scale: jax.Array,
        is_due: AnyArray,
    ) -> SweepTrials:
        """Jumps along each coordinate by Eq. 21, from the chain's own value or from a partner's."""
        dim = len(position)
        windows = Windows.of(dim)
        first: AnyArray = 0
        if windows.count > 1:
            first = jnp.minimum(self.n_sweeps % windows.count * windows.length, dim - windows.length)
        start = rows_from(position, first, windows.length)
        box = problem.box.rows(first, windows.length)

        def trials() -> jax.Array:
            jumps = scalar_jumps(stream, windows.length, "exact", law, log_scale).astype(box.dtype)
            partner = _rotated(start, stream)
            bits = stream.bits(windows.length, Use.PLACE)
            is_borrowed = (bits & 255) < int(_BORROWING * 256)
            origin = jnp.where(is_borrowed, partner, start)
            landing = origin + _COORDINATE_JUMP * box.length * jumps
            return box.wrap(landing, to_uniform(bits).astype(box.dtype))

        return SweepTrials(first, start, problem.control_flow.if_needed(is_due, trials, start))

    def reviewed(
        self,
        dim: int,
        width: int,
        energies: Energies,
        *,
        has_swept: AnyArray,
        depth: jax.Array,
        tolerance: jax.Array,
    ) -> "Round":
        """Sweeps that lower the round's record earn more of them."""
        is_fruitful = energies.lowest_swept.beats(self.record.lowered(_GAIN * depth + tolerance))
        bonus = max(_BONUS_TRIALS // width, _BONUS) * Windows.of(dim).count
        earned = jnp.minimum(jnp.maximum(self.credit, 0) + bonus, _MOST_BONUSES * bonus)
        return self._replace(
            record=select(energies.lowest.beats(self.record), energies.lowest, self.record),
            n_sweeps=self.n_sweeps + has_swept,
            credit=jnp.where(is_fruitful, earned, self.credit - has_swept),
        )


class SweepTimes(NamedTuple):
    """The steps in which sweeps are made, until the next review."""

    first: AnyArray
    gap: AnyArray
    last: AnyArray
    previous: AnyArray  # The step of the last sweep before `first`.

    @classmethod
    def never(cls) -> "SweepTimes":
        latest = np.int32(2**31 - 1)
        long_ago = np.int32(-(2**20))
        return cls(first=latest, gap=np.int32(1), last=latest, previous=long_ago)

    def is_due(self, step: AnyArray) -> AnyArray:
        return (step >= self.first) & (step <= self.last) & ((step - self.first) % self.gap == 0)

    def replanned(
        self, dim: int, width: int, step: AnyArray, rounds: Round, is_separable: AnyArray
    ) -> "SweepTimes":
        """The times after this step. All islands sweep as many times as the one with most credit may."""
        xp = namespace(step, rounds)
        length = Windows.of(dim).length
        # A small island's shape needs many steps. It gets them unless coordinates can be mended one by one.
        busy_gap = xp.where(is_separable, 1, 1 + _SHAPE_TRIALS * length // width)
        wanted_gaps = xp.where(rounds.credit > 0, busy_gap, 1 + _IDLE_GAP * length)
        gap = xp.round(1 / xp.mean(1 / wanted_gaps.astype(np.float32))).astype(np.int32)

        passed = xp.minimum(step, self.last)
        previous = xp.where(passed >= self.first, passed - (passed - self.first) % self.gap, self.previous)
        first = xp.maximum(previous + gap, step + 1)
        credit = rounds.credit.max()
        last = xp.where(credit > 0, first + gap * (credit - 1), self.never().last)
        return SweepTimes(first, gap, last, previous)


def are_fruitful(rounds: Round) -> AnyArray:
    """Whether sweeps have earned credit beyond what a new round is given."""
    return rounds.credit.max() > _FIRST_CREDIT
