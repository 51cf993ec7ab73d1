"""Points and chains.

Chains lie along the last axis, so each operation is a vector operation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._problem.box import Box
from gsa_jax._problem.score import Score

RADIUS = 0.02  # Points closer than this many box lengths in every coordinate count as one.
_N_BEST = 4  # Points chosen for their score. The rest are chosen for their distance.


class Points(NamedTuple):
    position: AnyArray  # (D, n)
    score: Score

    def at(self, index: AnyArray | slice) -> "Points":
        return jax.tree.map(lambda field: field[..., index], self)

    def or_better(self, other: "Points") -> "Points":
        return select(other.score.beats(self.score), other, self)

    def or_better_at(self, places: jax.Array | slice, offered: "Points") -> "Points":
        """With the points at these places replaced wherever those offered are better."""
        kept = self.at(places).or_better(offered)
        return jax.tree.map(lambda field, part: field.at[..., places].set(part), self, kept)

    def leader(self) -> "Points":
        """The first of the best, as a batch of one."""
        index = self.score.argmin()
        return jax.tree.map(
            lambda field: jax.lax.dynamic_slice_in_dim(field, index, 1, -1, allow_negative_indices=False),
            self,
        )


class Chains(NamedTuple):
    current: Points
    best: Points

    def released(self, condition: jax.Array, position: jax.Array) -> "Chains":
        """Move the chains where `condition` holds to `position`.

        They get the worst score, so that each accepts whatever it is offered next.
        """
        moved = Points(position, self.current.score.worst())
        return self._replace(current=select(condition, moved, self.current))


class Walked(NamedTuple):
    """Chains after the moves of one step."""

    chains: Chains
    acceptance: jax.Array  # The share of its trials that each chain accepted.
    evals: AnyArray  # Of each chain.
    trials: PyTree = None  # What the kernel needs to know of the trials, to learn from them.


def tiled(tree: PyTree, count: int) -> PyTree:
    """Each field repeated along its last axis, up to a length of `count`."""

    def tile(field: AnyArray) -> jax.Array:
        n_copies = math.ceil(count / field.shape[-1])
        return jnp.tile(field, n_copies)[..., :count]

    return jax.tree.map(tile, tree)


def accepts(trial: Score, current: Score, rise: jax.Array, slack: jax.Array | None = None) -> jax.Array:
    """Eq. 5, with the random `rise` drawn beforehand. Violations up to `slack` are ignored."""
    return trial.forgive(slack).beats(current.forgive(slack), rise)


def offer(
    chains: Chains, trial: Points, rise: jax.Array, slack: jax.Array | None = None
) -> tuple[Chains, jax.Array]:
    """Judge one whole trial point for each chain. Also returns 1 where it was accepted, and 0 elsewhere."""
    accepted = accepts(trial.score, chains.current.score, rise, slack)
    moved = Chains(select(accepted, trial, chains.current), chains.best.or_better(trial))
    return moved, accepted.astype(jnp.float32)


def best_distinct(box: Box, points: Points, count: int) -> jax.Array:
    """The indices of the best few distinct points, then of those furthest from all that are taken."""

    def take(gaps: jax.Array, n_taken: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`gaps` holds each point's distance from the nearest that is taken."""
        is_usable = (gaps > RADIUS) & ((n_taken < _N_BEST) | (gaps == gaps.max()))
        index = select(is_usable, points.score, points.score.worst()).argmin()
        distances = box.distances(points.position, points.position[:, index, None])
        return jnp.minimum(gaps, distances.astype(gaps.dtype)), index

    gaps = jnp.where(points.score.value < np.inf, np.inf, 0).astype(np.float32)
    _, indices = jax.lax.scan(take, gaps, jnp.arange(count, dtype=np.int32))
    return indices
