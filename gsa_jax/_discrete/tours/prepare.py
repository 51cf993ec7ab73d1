"""A tour's distances, laid out as its walk needs them."""

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._discrete.neighbourhood import Prepared, Span, as_floats
from gsa_jax._discrete.states import States
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._discrete.tours.walk import N_NEIGHBOURS, Cities

_HOT, _COLD = 0.4, 0.04  # Times the mean gap between a city's nearest neighbour and its fifth.


def _with_finite_penalty(distances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Forbidden edges get the least length that is worse than any tour without them. Also returns that.

    They are those that are infinite, or that share one length beyond it.
    """
    xp = namespace(distances)

    def penalty_above(longest: AnyArray) -> AnyArray:
        return longest + len(distances) * (longest - distances.min()) + (longest == distances.min())

    longest = distances.max(where=distances < np.inf, initial=0)
    ordinary = penalty_above(distances.max(where=distances < longest, initial=distances.min()))
    is_huge = (longest > ordinary) & (distances.max() == longest)
    penalty = xp.where(is_huge, ordinary, penalty_above(longest))
    if xp is np and distances.max() < penalty:
        return distances, penalty
    return xp.minimum(distances, penalty), penalty


def prepare_tour(tour: Tour) -> Prepared:
    xp = namespace(tour)
    size = tour.size
    distances, penalty = as_floats(_with_finite_penalty(xp.asarray(tour.distances)))
    count = max(min(N_NEIGHBOURS, size - 1), 1)

    def nearest(matrix: AnyArray) -> AnyArray:
        matrix = xp.where(xp.eye(size, dtype=bool), np.inf, matrix)
        near = xp.argpartition(matrix, count - 1, axis=1)[:, :count]
        return xp.take_along_axis(
            near, xp.argsort(xp.take_along_axis(matrix, near, axis=1), axis=1), axis=1
        ).astype(np.int32)

    cities = Cities(distances, nearest(distances), nearest(distances.T), (distances == distances.T).all())
    near = xp.take_along_axis(distances, cities.successors, axis=1)
    near = xp.where(near < penalty, near, near[:, :1])
    gap = (near[:, :5].max(axis=1) - near[:, 0]).mean()
    scale = xp.where(gap > 0, gap, distances.std(where=distances < penalty))
    return Prepared(
        cities, States(size, np.dtype(np.int32), is_order=True), Span(_HOT * scale, _COLD * scale), cost=32
    )
