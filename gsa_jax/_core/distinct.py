"""Choosing the best points that lie apart from one another."""

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import select
from gsa_jax._core.chains import Points
from gsa_jax._problem.box import Box

RADIUS = 0.02  # Points closer than this many box lengths in every coordinate count as one.
_N_BEST = 4  # Points chosen for their score. The rest are chosen for their distance.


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
