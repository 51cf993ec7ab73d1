"""Choosing the best points that lie apart from one another."""

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._chains.walk import Points
from gsa_jax._problem.box import Box
from gsa_jax._problem.score import select

RADIUS = 0.02  # Points closer than this many box lengths in every coordinate count as one.
_N_BEST = 4


def distances(box: Box, position: AnyArray, others: AnyArray) -> AnyArray:
    """(..., n, m): from positions (..., D, n) to m others, along the furthest coordinate."""
    xp, left, right = namespace(box, position, others), position[..., None], others[..., None, :]
    if box.is_discrete:
        return (left != right).any(axis=-3).astype(np.float32)
    distance = xp.abs(left - right) / box.length[..., None]
    if box.periodic is not None:
        distance = xp.where(box.periodic[..., None], xp.minimum(distance, 1 - distance), distance)
    if box.coding is not None:  # Whole values are distinct however wide their range.
        distance = xp.where(box.coding.integer[..., None], xp.abs(xp.round(left) - xp.round(right)), distance)
    return distance.max(axis=-3)


def best_distinct(box: Box, points: Points, count: int) -> jax.Array:
    """The indices of the best few distinct points, then of those furthest from all that are taken."""

    def take(gaps: jax.Array, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_usable = (gaps > RADIUS) & ((turn < _N_BEST) | (gaps == gaps.max()))
        index = select(is_usable, points.score, points.score.worst()).argmin()
        found = distances(box, points.position, points.position[:, index, None])[:, 0]
        return jnp.minimum(gaps, found.astype(gaps.dtype)), index

    gaps = jnp.where(points.score.value < np.inf, np.inf, 0).astype(np.float32)
    return jax.lax.scan(take, gaps, jnp.arange(count, dtype=np.int32))[1]


@np.errstate(all="ignore")
def with_minima(box: Box, known: Points, found: Points, is_minimum: AnyArray) -> Points:
    """The best distinct minima of each block, as many as are known. Blocks lie along the first axis."""
    xp, count = namespace(box, known, found), known.position.shape[-1]
    found = found._replace(score=jax.tree.map(lambda field: xp.where(is_minimum, field, np.inf), found.score))
    position, score = jax.tree.map(lambda *fields: xp.concatenate(fields, axis=-1), known, found)
    value, order = xp.where(score.is_feasible, score.value, np.inf), np.arange(position.shape[-1])

    is_same = (distances(box, position, found.position) <= RADIUS) & (order[:, None] != order[count:])
    each, new = value[:, :, None], value[:, None, count:]
    wins = (each < new) | ((each == new) & (order[:, None] < order[count:]))
    is_beaten = xp.concatenate(
        [(is_same & ~wins)[:, :count].any(axis=2), (is_same & wins).any(axis=1)], axis=1
    )
    value = xp.where(is_beaten, np.inf, value)
    kept = xp.argsort(value, axis=1, stable=True)[:, :count]
    score = jax.tree.map(lambda field: xp.take_along_axis(field, kept, axis=1), score._replace(value=value))
    return Points(xp.take_along_axis(position, kept[:, None], axis=2), score)
