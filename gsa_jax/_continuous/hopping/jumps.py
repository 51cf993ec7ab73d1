"""The jumps from one minimum towards the next, by Eq. 21. There are two kinds.

A heavy-tailed jump, with `q_visit`, moves a random share of the coordinates. It re-draws some parts of a
model and keeps the rest. A Gaussian jump, which is Eq. 21 at q = 1, moves them all a little. It suits
atoms and the like, where a heavy tail would only tear a good structure apart.

Some jumps leave from the record, to challenge it.
Rounds that agree show only where rounds tend to end. In a sum of wells the second-lowest value belongs to
many minima, so rounds agree on it before one finds the lowest, which is a single jump away.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, select
from gsa_jax._continuous.descents.slopes import unit_at
from gsa_jax._core.chains import Points
from gsa_jax._core.numbers import Numbers
from gsa_jax._problem.box import Box, anywhere
from gsa_jax._tsallis.stream import Stream, Use, to_uniform
from gsa_jax._tsallis.visiting import Law, scalar_jumps, visiting_law

VECTORS_PER_JUMP = 4  # The fields of `Jumps` that have a row for each coordinate.

_GAUSSIAN = visiting_law(1.0, "exact", np.dtype(np.float32))
_LARGEST_SCALE = 0.3  # The largest scale of a heavy-tailed jump, in box lengths.
_SMALLEST_SCALE = 0.03
_FURTHEST = 2.0  # Box lengths, beyond which a jump lands anywhere.
_NEARBY_SHARE = 0.5  # The share of jumps that keep to the scale of x0.

# A challenge either mixes the record with another point, or jumps from it.
_MIXING_SHARE = 0.5  # Of the challenges.
_OTHERS_CHALLENGED = 0.5  # The most coordinates, on average, that a challenge's jump moves beside its one.
_SOFTEST_MIX = 0.1  # The range of a mix's weights, before they are clipped to lie between 0 and 1.
_SHARPEST_MIX = 100.0

# Of all the work that a block's descents have done: a record has survived once this share has gone to
# challenging it. So the harder a record was to agree on, the harder it is challenged.
_SURVIVED = 0.12
_SOUGHT = 0.15  # A little more is sought, since the work grows until the next review.


class Chances(NamedTuple):
    """The uniform numbers of one jump, beside those of its coordinates."""

    acceptance: jax.Array
    kind: jax.Array  # Whether it is Gaussian.
    size: jax.Array
    share: jax.Array  # How many of the coordinates move.
    coordinate: jax.Array  # Which coordinate moves in any case.
    reach: jax.Array  # Whether to keep to the scale of x0.
    mingling: jax.Array  # Whether a team's chain looks to its neighbour.
    challenge: jax.Array  # Whether a challenge mixes or jumps.
    rival: jax.Array  # Whose best point it mixes in.


class Jumps(NamedTuple):
    """All that is random in a jump from each chain. None of it depends on where the chain is."""

    rise: jax.Array  # How far uphill the minimum that it leaves may lie, at a temperature of 1.
    is_gaussian: jax.Array
    is_nearby: jax.Array  # It keeps to the scale of x0.
    offsets: jax.Array  # (D, n): in box lengths, or if it is Gaussian in the chain's own scale.
    anywhere: jax.Array  # Where a fresh start lands, or a jump that is too long.
    mingling: jax.Array  # Uniform, for a team.
    challenge_offsets: jax.Array  # In place of `offsets`, from the record.
    rival: jax.Array  # The chain whose best point a challenge mixes with the record.
    mixing: jax.Array  # (D, n): the weight of that point.

    def with_hints(self, box: Box, stream: Stream, hints: jax.Array) -> "Jumps":
        """In half of the jumps, half of the coordinates that have an infinite bound land on one of these."""
        bits = stream.bits(box.dim, Use.PARTNER)
        values = hints[(bits >> 8) % len(hints)]
        is_chosen_coordinate = (bits & 1) == 1
        is_chosen_jump = (bits[0] & 2) == 2
        is_chosen = is_chosen_coordinate & is_chosen_jump
        is_hinted = is_chosen & ~box.is_finite & (box.clip(values) == values)
        return self._replace(
            offsets=jnp.where(is_hinted, jnp.inf, self.offsets),
            anywhere=jnp.where(is_hinted, values, self.anywhere),
        )

    def landings(
        self, box: Box, origin: jax.Array, *, gaussian_scale: jax.Array, is_fresh: jax.Array, has_x0: bool
    ) -> jax.Array:
        """The next start of each chain. That of one which `is_fresh` is anywhere."""
        offsets = self.offsets * jnp.where(self.is_gaussian, gaussian_scale, 1)
        length = jnp.where(self.is_nearby, unit_at(box, origin), box.length) if has_x0 else box.length
        landing = box.reflect(origin + length * offsets.astype(box.dtype))
        return jnp.where(is_fresh | (jnp.abs(offsets) > _FURTHEST), self.anywhere, landing)


def _mixing(uniform: jax.Array, sharpness: jax.Array) -> jax.Array:
    """Weights from 0 or 1 for each coordinate, which mends a wrong well, to halves, for rotated wells."""
    slope = _SOFTEST_MIX * (_SHARPEST_MIX / _SOFTEST_MIX) ** sharpness
    return jnp.clip(0.5 + slope * (uniform - 0.5), 0, 1)


def draw_jumps(
    box: Box,
    stream: Stream,
    numbers: Numbers,
    law: Law,
    *,
    n_chains: int,
    gaussian_share: AnyArray,
    known: AnyArray | None,
) -> Jumps:
    uniform = stream.uniform(len(Chances._fields), jnp.float32, Use.ACCEPTANCE)
    chances = Chances(*computed_once(uniform))
    is_gaussian = chances.kind < gaussian_share
    log_heavy_scale = math.log(_LARGEST_SCALE) + chances.size * math.log(_SMALLEST_SCALE / _LARGEST_SCALE)
    log_gaussian_scale = (chances.size - 0.5) / 2
    log_scale = jnp.where(is_gaussian, log_gaussian_scale, log_heavy_scale)
    offsets = scalar_jumps(stream, box.dim, "exact", select(is_gaussian, _GAUSSIAN, law), log_scale)

    certain = (chances.coordinate * box.dim).astype(jnp.int32)
    is_certain = np.arange(box.dim, dtype=np.int32)[:, None] == certain
    n_others = box.dim**chances.share - 1  # As often one or two as a half or all of them.
    choices = box.dim * to_uniform(stream.bits(box.dim, Use.CHOICE))
    is_drawn = choices < n_others

    is_mix = chances.challenge < (_MIXING_SHARE if n_chains > 1 else 0)
    is_challenged = is_gaussian | is_certain | (choices < jnp.minimum(n_others, _OTHERS_CHALLENGED))

    is_nearby = chances.reach < _NEARBY_SHARE
    places = to_uniform(stream.bits(box.dim, Use.PLACE)).astype(box.dtype)
    return Jumps(
        rise=numbers.rises_from(chances.acceptance, temp=np.float32(1)),
        is_gaussian=is_gaussian,
        is_nearby=is_nearby,
        offsets=jnp.where(is_gaussian | is_certain | is_drawn, offsets, 0),
        anywhere=anywhere(box, places, known, is_nearby),
        mingling=chances.mingling,
        challenge_offsets=jnp.where(is_challenged & ~is_mix, offsets, 0),
        rival=(chances.rival * n_chains).astype(jnp.int32),
        mixing=jnp.where(is_mix, _mixing(places, chances.size), 0),
    )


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
