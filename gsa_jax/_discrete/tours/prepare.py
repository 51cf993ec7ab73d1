"""A tour's distances, laid out as its walk needs them, and whether the float in use is fine enough."""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._discrete.neighbourhood import Prepared, Span, as_floats
from gsa_jax._discrete.numbers import is_out_of_range
from gsa_jax._discrete.states import States
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._discrete.tours.walk import N_NEIGHBOURS, Cities

_HOT = 0.4  # The first temperature, in units of `_length_scale`.
_COLD = 0.04  # The last temperature, in the same units.
_N_SCALE_NEIGHBOURS = 5  # The nearest neighbours of each city that set the length scale.
_PROPOSAL_COST = 32  # Operations to score one move.

_MOST_ROUNDING = 0.1  # Of a tour's length, as a share of the least difference among a city's shortest edges.
_MOST_SAMPLED = 256  # Cities whose edges are sorted.


def with_finite_penalty(distances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The distances with a penalty in place of each forbidden edge, and that penalty.

    The penalty is just enough to make a tour with such an edge worse than any without. An edge is forbidden
    if it is infinite, or if it is the longest and longer than the penalty that the other edges call for.
    """
    xp = namespace(distances)
    shortest = distances.min()

    def penalty_above(longest: AnyArray) -> AnyArray:
        return longest + len(distances) * (longest - shortest) + (longest == shortest)

    longest = distances.max(where=distances < np.inf, initial=0)
    second_longest = distances.max(where=distances < longest, initial=shortest)
    lower_penalty = penalty_above(second_longest)
    is_longest_forbidden = (longest > lower_penalty) & (distances.max() == longest)
    penalty = xp.where(is_longest_forbidden, lower_penalty, penalty_above(longest))
    if xp is np and distances.max() < penalty:
        return distances, penalty
    return xp.minimum(distances, penalty), penalty


def _nearest(distances: AnyArray) -> AnyArray:
    """For each row, the columns of its few nearest other cities, the nearest first."""
    xp = namespace(distances)
    size = len(distances)
    count = max(min(N_NEIGHBOURS, size - 1), 1)
    distances = xp.where(xp.eye(size, dtype=bool), np.inf, distances)
    neighbours = xp.argpartition(distances, count - 1, axis=1)[:, :count]
    by_distance = xp.argsort(xp.take_along_axis(distances, neighbours, axis=1), axis=1)
    return xp.take_along_axis(neighbours, by_distance, axis=1).astype(np.int32)


def _length_scale(cities: Cities, penalty: AnyArray) -> AnyArray:
    """The mean range of a city's few shortest edges, or if that is 0 the spread of all allowed edges."""
    xp = namespace(cities)
    lengths = xp.take_along_axis(cities.distances, cities.successors, axis=1)
    lengths = xp.where(lengths < penalty, lengths, lengths[:, :1])
    gap = (lengths[:, :_N_SCALE_NEIGHBOURS].max(axis=1) - lengths[:, 0]).mean()
    return xp.where(gap > 0, gap, cities.distances.std(where=cities.distances < penalty))


def prepare_tour(tour: Tour) -> Prepared:
    xp = namespace(tour)
    distances, penalty = as_floats(with_finite_penalty(xp.asarray(tour.distances)))
    cities = Cities(
        distances=distances,
        successors=_nearest(distances),
        predecessors=_nearest(distances.T),
        is_symmetric=(distances == distances.T).all(),
    )
    states = States(tour.size, np.dtype(np.int32), is_order=True)
    scale = _length_scale(cities, penalty)
    return Prepared(cities, states, Span(hot=_HOT * scale, cold=_COLD * scale), cost=_PROPOSAL_COST)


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
    nearest = xp.sort(edges, axis=1)[:, :_N_SCALE_NEIGHBOURS]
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
