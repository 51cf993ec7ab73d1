"""Whether JAX's present float can tell a tour from its neighbours."""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._discrete.numbers import is_out_of_range
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._discrete.tours.prepare import N_SCALE_NEIGHBOURS, with_finite_penalty

_MOST_ROUNDING = 0.1  # Of a tour's length, as a share of the least difference among a city's shortest edges.
_MOST_SAMPLED = 256  # Cities whose edges are sorted.


def _sampled_edges(tour: Tour) -> AnyArray:
    """The edges of some cities, a row for each, with inf for those that no tour may use."""
    xp = namespace(tour)
    distances, penalty = with_finite_penalty(xp.asarray(tour.distances))
    cities = np.arange(0, tour.size, 1 + tour.size // _MOST_SAMPLED)
    is_edge = (cities[:, None] != np.arange(tour.size)) & (distances[cities] < penalty)
    return xp.where(is_edge, distances[cities], np.inf)


def _least_difference(edges: AnyArray, shortest: AnyArray) -> AnyArray:
    """Among the few shortest edges of a city, as the median over the cities."""
    xp = namespace(edges)
    nearest = xp.sort(edges, axis=1)[:, :N_SCALE_NEIGHBOURS]
    differences = xp.diff(xp.where(nearest < np.inf, nearest, shortest[:, None]), axis=1)
    # In a lattice, equal edges differ by the rounding of its coordinates. Whole numbers have none.
    are_whole = (edges == edges.round()).all()
    rounding = xp.where(are_whole, 0, np.finfo(edges.dtype).eps ** 0.7 * xp.abs(shortest[:, None]))
    least = differences.min(axis=1, where=differences > rounding, initial=np.inf)
    n_known = (least < np.inf).sum()
    return xp.sort(least)[n_known // 2]


def is_too_coarse(tour: Tour) -> AnyArray:
    """A toll on every edge, or one long crossing that every tour must make, hides the rest of the length."""
    xp = namespace(tour)
    edges = _sampled_edges(tour)
    is_edge = edges < np.inf
    shortest = xp.where(is_edge.any(axis=1), edges.min(axis=1), 0)
    longest = xp.abs(edges).max(where=is_edge, initial=0)
    length = tour.size * xp.abs(shortest).mean() + longest
    difference = _least_difference(edges, shortest)
    if xp is np and is_out_of_range(difference, length):
        return np.True_
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    return eps * length > _MOST_ROUNDING * difference
