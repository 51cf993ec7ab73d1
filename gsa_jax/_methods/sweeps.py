"""An island's sweeps of the coordinates: what they try, and how many of them a round earns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, rows_from
from gsa_jax._chains.coordinates import Sweep
from gsa_jax._methods.rounds import Seen, Votes
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select, when
from gsa_jax._tsallis.stream import Stream, Use, to_uniform
from gsa_jax._tsallis.visiting import Law, scalar_jumps

_LONGEST_SWEEP = 32  # A sweep of more coordinates takes several steps.
_COORDINATE_JUMP = 0.3  # At T(1), in box lengths.
_BORROWING = 0.5  # The share of jumps that leave from a partner's value.
_GAIN = 1e-3  # The share of the depth that a sweep must gain to count as fruitful.
_FIRST_CREDIT, _BONUS, _MOST_BONUSES = 2, 8, 4  # In sweeps.
_IDLE_GAP = 8  # Steps between sweeps that have no credit, for each coordinate.


def windows(dim: int) -> tuple[int, int]:
    """How many sweeps it takes to reach every coordinate, and the length of each."""
    count = -(-dim // _LONGEST_SWEEP)
    return count, -(-dim // count)


class Round(NamedTuple):
    """An island's search from one fresh start until nothing improves it."""

    record: Score
    polished: Score  # The best place at which a polish has ended.
    n_sweeps: AnyArray
    credit: AnyArray  # Sweeps that recent gains have earned. Below 0, the chains are stuck.
    wait: AnyArray  # Steps until the next sweep.

    @classmethod
    def new(cls, problem: Problem) -> "Round":
        """Its first step is only a jump, which every chain accepts."""
        return cls(problem.worst(), problem.worst(), np.int32(0), np.int32(_FIRST_CREDIT), wait=np.int32(1))

    def draw_sweep(
        self, problem: Problem, position: jax.Array, stream: Stream, law: Law, log_scale: jax.Array
    ) -> Sweep:
        """Jumps along each coordinate by Eq. 21, from the chain's own value or from a partner's."""
        (dim, width), (n_windows, count) = position.shape, windows(len(position))
        first = jnp.minimum(self.n_sweeps % n_windows * count, dim - count) if n_windows > 1 else 0
        start, box = rows_from(position, first, count), problem.box.rows(first, count)

        def trials() -> jax.Array:
            jumps = scalar_jumps(stream, count, "exact", law, log_scale).astype(box.dtype)
            # One rotation of all the chains is much cheaper than a gather.
            shift = 1 + stream.first(1).below(1, width - 1, Use.PARTNER)[0, 0]
            twice, bits = jax.lax.optimization_barrier(jnp.tile(start, 2)), stream.bits(count, Use.PLACE)
            partner = jax.lax.dynamic_slice_in_dim(twice, shift, width, 1, allow_negative_indices=False)
            origin = jnp.where(bits & 255 < int(_BORROWING * 256), partner, start)
            return box.wrap(
                origin + _COORDINATE_JUMP * box.length * jumps, to_uniform(bits).astype(box.dtype)
            )

        return Sweep(first, start, when(problem.pacing.is_serial, self.wait == 0, trials, start))

    def reviewed(
        self, problem: Problem, votes: Votes, seen: Seen, is_separable: jax.Array, width: int
    ) -> "Round":
        """Sweeps that lower the round's record earn more of them. Others become rare."""
        (n_windows, count), has_swept = windows(problem.box.dim), self.wait == 0
        record = select(seen.lowest.beats(self.record), seen.lowest, self.record)
        gain = _GAIN * votes.depth(record.value) + votes.tolerance(problem, record.value)
        bonus = max(64 // width, _BONUS) * n_windows
        earned = jnp.minimum(jnp.maximum(self.credit, 0) + bonus, _MOST_BONUSES * bonus)
        credit = jnp.where(
            seen.lowest_swept.beats(self.record.lowered(gain)), earned, self.credit - has_swept
        )
        # A small island's shape needs many steps, which it gets unless the coordinates can be mended one by
        # one.
        short_gap = jnp.where(is_separable | (self.n_sweeps == 0), 0, 32 * count // width)
        gap = jnp.where(credit > 0, short_gap, _IDLE_GAP * count)
        # An accelerator would pay for a skipped sweep, so it makes them all.
        wait = jnp.where(has_swept, gap * problem.pacing.is_serial, self.wait - 1)
        return Round(record, self.polished, self.n_sweeps + has_swept, credit, wait)
