"""Choosing the best points that lie apart from one another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.box import Box
from gsa_jax._problem.score import Score, select

RADIUS = 0.02  # Points closer than this many box lengths in every coordinate count as one.


class Points(NamedTuple):
    position: jax.Array
    score: Score

    def at(self, index: jax.Array | slice) -> "Points":
        return Points(self.position[:, index], self.score.at(index))

    def join(self, other: "Points") -> "Points":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), self, other)


def is_near(box: Box, position: jax.Array, others: jax.Array) -> jax.Array:
    """(n, m): whether each of n positions is within the radius of each of m others."""
    return (jnp.abs(position[:, :, None] - others[:, None]) <= RADIUS * box.length[:, None]).all(axis=0)


def best_distinct(box: Box, points: Points, count: int) -> tuple[jax.Array, Score]:
    """The indices and scores of the best distinct points. When they run out, the scores are the worst."""

    def take(score: Score, _: None) -> tuple[Score, tuple[jax.Array, Score]]:
        index = score.argmin()
        is_covered = is_near(box, points.position, points.position[:, index, None])[:, 0]
        return select(is_covered, score.worst(), score), (index, score.at(index))

    return jax.lax.scan(take, points.score, length=count)[1]
