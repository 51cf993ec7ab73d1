"""The kinds of jump, and how their sizes and shares are learned."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._tsallis.special import quick_log
from gsa_jax._tsallis.stream import Stream, Use

_HOP_SHARE = 0.1
_STRETCH_SHARE = 0.25
_LEAST_SHARE = 0.1  # Of the other jumps, for each of their two kinds.
_LARGEST_SIZE = 32
_MEAN_LOG_RADIUS = np.euler_gamma / 2
_LEARNING_RATE = 0.5


class Kind(enum.IntEnum):
    WHOLE = 0  # By a multiple of the difference between two neighbours.
    SINGLE = 1  # The same, along one coordinate.
    STRETCH = 2  # Towards a chain or away from it, which changes the energy far more than the others can.
    HOP = 3  # By the very difference between two strangers, along all coordinates or one.


_SCALED = np.arange(Kind.HOP, dtype=np.int32)  # The kinds whose size is learned.


class Plan(NamedTuple):
    """An entry for each move of a step. All the chains of a block share it."""

    kind: jax.Array
    size: jax.Array
    coordinate: jax.Array  # The one that moves, or -1 for all.


class Gains(NamedTuple):
    """Sums over the moves of each scaled kind. A gain is the mean square of the change in beta E."""

    n_moves: AnyArray
    gain: AnyArray
    gain_by_log_size: AnyArray

    @classmethod
    def blank(cls, n_blocks: int) -> "Gains":
        zeros = np.zeros((n_blocks, len(_SCALED)), np.float32)
        return cls(zeros, zeros, zeros)

    @classmethod
    def of(cls, plan: Plan, gain: jax.Array) -> "Gains":
        is_kind = plan.kind == _SCALED[:, None]
        terms = cls(np.float32(1), gain, gain * quick_log(plan.size))
        return jax.tree.map(lambda term: jnp.where(is_kind, term, 0).sum(axis=1), terms)


class Steering(NamedTuple):
    log_scales: AnyArray
    whole_share: AnyArray

    @classmethod
    def for_gaussian(cls, dim: int) -> "Steering":
        return cls(np.log([1.5 / dim**0.5, 1.5, 0.5 / dim**0.5], dtype=np.float32), np.float32(0.5))

    def plan(self, stream: Stream, *, n_moves: int, dim: int) -> Plan:
        """From a stream of one lane."""

        def uniform(use: Use) -> jax.Array:
            return stream.uniform(n_moves, jnp.float32, use)[:, 0]

        # Evenly spaced, so that each step has its share of every kind.
        choice = (uniform(Use.ROUND)[0] + np.arange(n_moves, dtype=np.float32) * np.float32(0.618034)) % 1
        is_hop = choice < _HOP_SHARE
        is_stretch = choice > 1 - _STRETCH_SHARE
        is_whole = is_stretch | (uniform(Use.CHOICE) < self.whole_share)
        scaled = jnp.where(is_stretch, Kind.STRETCH, jnp.where(is_whole, Kind.WHOLE, Kind.SINGLE))

        # A Gaussian times this radius is Eq. 21 with two degrees of freedom.
        radius = jax.lax.rsqrt(-quick_log(uniform(Use.RADIUS)))
        size = jnp.minimum(jnp.exp(jnp.asarray(self.log_scales)[scaled]) * radius, _LARGEST_SIZE)
        return Plan(
            kind=jnp.where(is_hop, Kind.HOP, scaled).astype(np.int32),
            size=jnp.where(is_hop, 1, size),
            coordinate=jnp.where(is_whole, -1, stream.below(n_moves, dim, Use.PLACE)[:, 0]),
        )

    def after(self, gains: Gains) -> "Steering":
        """Towards the sizes and the kind that changed the energy most."""
        xp = namespace(self, gains)
        best = gains.gain_by_log_size / gains.gain - _MEAN_LOG_RADIUS
        log_scales = self.log_scales + _LEARNING_RATE * xp.where(gains.gain > 0, best - self.log_scales, 0)
        by_whole, by_single, _ = (gains.gain / gains.n_moves) ** 2
        share = xp.clip(by_whole / (by_whole + by_single), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return Steering(xp.minimum(log_scales, 1), xp.where(xp.isnan(share), self.whole_share, share))
