"""Attempts to beat the record, by descents that start from it.

Rounds that agree show only where rounds tend to end. In a sum of wells the second-lowest value belongs to
many minima, so rounds agree on it before one finds the lowest, which is a single jump away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._continuous.hopping.jumps import Jumps
from gsa_jax._core.chains import Points

# Of all the work that a block's descents have done: a record has survived once this share has gone to
# challenging it. So the harder a record was to agree on, the harder it is challenged.
_SURVIVED = 0.12
_SOUGHT = 0.15  # A little more is sought, since the work grows until the next review.


class Effort(NamedTuple):
    """Each chain's work, in beats."""

    total: AnyArray
    challenging: AnyArray  # Against the block's present record.

    @classmethod
    def none(cls, count: int) -> "Effort":
        return cls(total=np.zeros(count, np.float32), challenging=np.zeros(count, np.float32))

    def after_beat(self, is_challenging: jax.Array) -> "Effort":
        return Effort(self.total + 1, self.challenging + is_challenging)

    def _exceeds(self, share: float) -> AnyArray:
        return self.challenging.sum(axis=-1) > share * self.total.sum(axis=-1)

    @property
    def has_survived(self) -> AnyArray:
        return self._exceeds(_SURVIVED)

    @property
    def is_ample(self) -> AnyArray:
        return self._exceeds(_SOUGHT)


class Challenge(NamedTuple):
    """A block's challenge, as it stands at the start of a step."""

    record: Points  # The block's best, as a batch of one.
    is_due: AnyArray

    @classmethod
    def of(cls, best: Points, effort: Effort) -> "Challenge":
        record = best.leader()
        return cls(record, is_due=(record.score.value[0] < jnp.inf) & ~effort.is_ample)

    def redirected(
        self, origin: jax.Array, jumps: Jumps, best: Points, *, is_chosen: jax.Array
    ) -> tuple[jax.Array, Jumps]:
        """The chosen chains leave from the record instead, mixed with the best point of a rival."""
        record = self.record.position
        mixed = record + jumps.mixing * (best.position[:, jumps.rival] - record)
        offsets = jnp.where(is_chosen, jumps.challenge_offsets, jumps.offsets)
        return jnp.where(is_chosen, mixed, origin), jumps._replace(offsets=offsets)

    def standing(self, best: Points, effort: Effort, tolerance: AnyArray) -> Effort:
        """The effort that still counts after the step. A new record has had none."""
        is_beaten = best.score.beats(self.record.score.lowered(tolerance)).any()
        return effort._replace(challenging=jnp.where(is_beaten, 0, effort.challenging))
