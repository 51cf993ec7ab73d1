"""A tour's distances, laid out as its walk needs them."""

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._discrete.neighbourhood import Prepared, as_floats
from gsa_jax._discrete.states import States
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._discrete.tours.walk import N_NEIGHBOURS, Cities


def prepare_tour(tour: Tour) -> Prepared:
    xp, size = namespace(tour), tour.size
    distances, count = as_floats(tour.distances), max(min(N_NEIGHBOURS, size - 1), 1)

    def nearest(matrix: AnyArray) -> AnyArray:
        matrix = xp.where(xp.eye(size, dtype=bool), np.inf, matrix)
        near = xp.argpartition(matrix, count - 1, axis=1)[:, :count]
        return xp.take_along_axis(
            near, xp.argsort(xp.take_along_axis(matrix, near, axis=1), axis=1), axis=1
        ).astype(np.int32)

    cities = Cities(distances, nearest(distances), nearest(distances.T), (distances == distances.T).all())
    near = xp.take_along_axis(distances, cities.successors, axis=1)
    gaps = near[:, min(4, count - 1)] - near[:, 0]
    scale = xp.where(gaps.mean() > 0, gaps.mean(), distances.std())
    return Prepared(cities, States(size, np.dtype(np.int32), is_order=True), scale, 32)
