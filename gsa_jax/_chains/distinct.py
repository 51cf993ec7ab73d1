"""Choosing the best points that lie apart from one another."""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._chains.walk import Points
from gsa_jax._problem.box import Box
from gsa_jax._problem.score import Score, select

RADIUS = 0.02  # Points closer than this many box lengths in every coordinate count as one.


def is_near(box: Box, position: AnyArray, others: AnyArray) -> AnyArray:
    """(..., n, m): whether each of the positions (..., D, n) is within the radius of each of m others."""
    xp, left, right = namespace(box, position, others), position[..., None], others[..., None, :]
    if box.is_discrete:
        return (left == right).all(axis=-3)
    distance = xp.abs(left - right) / box.length[..., None]
    if box.periodic is not None:
        distance = xp.where(box.periodic[..., None], xp.minimum(distance, 1 - distance), distance)
    if box.coding is not None:  # Whole values are distinct however wide their range.
        distance = xp.where(box.coding.integer[..., None], xp.abs(xp.round(left) - xp.round(right)), distance)
    return (distance <= RADIUS).all(axis=-3)


def best_distinct(box: Box, points: Points, count: int) -> jax.Array:
    """The indices of the best distinct points. When they run out, 0."""

    def take(score: Score, _: None) -> tuple[Score, jax.Array]:
        index = score.argmin()
        is_covered = is_near(box, points.position, points.position[:, index, None])[:, 0]
        return select(is_covered, score.worst(), score), index

    return jax.lax.scan(take, points.score, length=count)[1]


@np.errstate(all="ignore")
def with_minima(box: Box, known: Points, found: Points, is_minimum: AnyArray) -> Points:
    """The best distinct minima of each block, as many as are known. Blocks lie along the first axis."""
    xp, count = namespace(box, known, found), known.position.shape[-1]
    found = found._replace(score=jax.tree.map(lambda field: xp.where(is_minimum, field, np.inf), found.score))
    position, score = jax.tree.map(lambda *fields: xp.concatenate(fields, axis=-1), known, found)
    value, order = xp.where(score.is_feasible, score.value, np.inf), np.arange(position.shape[-1])

    is_same = is_near(box, position, found.position) & (order[:, None] != order[count:])
    each, new = value[:, :, None], value[:, None, count:]
    wins = (each < new) | ((each == new) & (order[:, None] < order[count:]))
    is_beaten = xp.concatenate([(is_same & ~wins)[:, :count].any(axis=2), (is_same & wins).any(axis=1)], axis=1)
    value = xp.where(is_beaten, np.inf, value)
    kept = xp.argsort(value, axis=1, stable=True)[:, :count]
    score = jax.tree.map(lambda field: xp.take_along_axis(field, kept, axis=1), score._replace(value=value))
    return Points(xp.take_along_axis(position, kept[:, None], axis=2), score)
