"""Grouping the points that a run found into distinct minima."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._problem.box import encode
from gsa_jax._result.parts import Candidates, Found

_CROWD = 8  # Chains. A group of at least this many is a crowd.
_MOST_CROWDS = 256  # That can take in stragglers. As many groups are gathered beyond those that are wanted.
_ALIKE = 1 / 16  # Radii. Two chains that are this close have reached the same point.
_LONE_REACH = 4  # Radii around a crowd that has no other to measure against.


class FlatMinimum(NamedTuple):
    values: np.ndarray  # (D,), in the user's units.
    fun: float
    n_chains: int  # Around it.
    is_polished: bool


@dataclasses.dataclass
class _Group:
    leader: int  # The index of the candidate that stands for it.
    count: int  # Of its chains.
    is_settled: bool  # Polished, or if nothing was, reached by two chains alike.


@dataclasses.dataclass
class _Cloud:
    """Every candidate: the chains' best points, then the polished minima."""

    units: np.ndarray
    fun: np.ndarray
    period: np.ndarray  # Of each coordinate, or infinity.
    n_chains: int

    def distances(self, indices: np.ndarray, index: int) -> np.ndarray:
        apart = np.abs(self.units[indices] - self.units[index])
        return np.minimum(apart, self.period - apart).max(axis=1)


def _gather(cloud: _Cloud, ranked: np.ndarray, radius: float) -> Iterator[_Group]:
    """Each remaining point in turn, with those around it."""
    # Sorted along the widest coordinate, a point's neighbours lie in one short run.
    straight = cloud.units[ranked] * np.isinf(cloud.period)
    keys = straight[:, np.argmax(straight.std(axis=0))]
    order = np.argsort(keys, kind="stable")
    indices = ranked[order]
    keys = keys[order]
    is_free = np.ones(len(ranked), bool)
    has_polished = ranked.max() >= cloud.n_chains
    for place in np.argsort(order):
        if not is_free[place]:
            continue
        low = np.searchsorted(keys, keys[place] - radius)
        high = np.searchsorted(keys, keys[place] + radius, side="right")
        nearby = low + np.flatnonzero(is_free[low:high])
        distances = cloud.distances(indices[nearby], indices[place])
        members = nearby[distances <= radius]
        is_free[members] = False

        count = int(np.sum(indices[members] < cloud.n_chains))
        holds_polished = count < len(members)
        is_repeated = not has_polished and bool(np.sum(distances <= _ALIKE * radius) > 1)
        yield _Group(int(indices[place]), count, is_settled=holds_polished or is_repeated)


def _without_stragglers(cloud: _Cloud, groups: list[_Group], radius: float) -> Iterator[_Group]:
    """A few unsettled chains on the slope of a crowd's basin are on their way down, and count with it."""
    crowds = [group for group in groups if group.count >= _CROWD][:_MOST_CROWDS]
    leaders = np.array([crowd.leader for crowd in crowds], int)
    if len(crowds) > 1:  # Each reaches half-way to the nearest other.
        reaches = [np.sort(cloud.distances(leaders, index))[1] / 2 for index in leaders]
    else:
        reaches = [_LONE_REACH * radius for _ in leaders]
    for group in groups:
        is_in_reach = cloud.distances(leaders, group.leader) < reaches
        is_home = is_in_reach & (cloud.fun[leaders] < cloud.fun[group.leader])
        if group.is_settled or group.count >= _CROWD or not is_home.any():
            yield group
        else:
            crowds[is_home.argmax()].count += group.count


def _identical(values: np.ndarray, ranked: np.ndarray, n_chains: int) -> list[_Group]:
    """Groups of equal points, for problems that have no distances."""
    groups: dict[bytes, _Group] = {}
    for index in ranked:
        group = groups.setdefault(values[index].tobytes(), _Group(index, count=0, is_settled=True))
        if index < n_chains:
            group.count += 1
    return list(groups.values())


def _nearby(cloud: _Cloud, ranked: np.ndarray, radius: float, n_wanted: int | None) -> list[_Group]:
    """Groups of points within the radius of their leader."""
    most = None if n_wanted is None else n_wanted + _MOST_CROWDS
    groups = list(itertools.islice(_gather(cloud, ranked, radius), most))
    return list(_without_stragglers(cloud, groups, radius))


def _all_points(candidates: Candidates) -> Found:
    """The chains' best points, then the polished minima."""
    found = [points for points in (candidates.chains, candidates.minima) if points is not None]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _cloud(candidates: Candidates, points: Found, unit: np.ndarray) -> _Cloud:
    # Whole values are distinct however wide their range.
    units = np.where(candidates.integer, points.values, encode(points.values, candidates.log) / unit)
    is_periodic = candidates.periodic is not None and candidates.periodic & ~candidates.integer
    period = np.where(is_periodic, candidates.length / unit, np.inf)
    return _Cloud(units, points.fun, period, n_chains=len(candidates.chains.fun))


def distinct_minima(
    candidates: Candidates, radius: float, limit: int | None = None, *, unit: np.ndarray | None = None
) -> list[FlatMinimum]:
    """Best first: the best point and the polished minima, or if there are none, every group of chains.

    The radius is in a `unit` for each coordinate, by default the box's length.
    """
    candidates = jax.device_get(candidates)
    n_chains = len(candidates.chains.fun)
    points = _all_points(candidates)
    usable = np.flatnonzero((points.fun < np.inf) & (points.violation == 0))
    if not len(usable):
        return []

    by_value = usable[np.argsort(points.fun[usable], kind="stable")]
    best = by_value[0]
    polished = by_value[by_value >= n_chains]
    # The best point leads its group, and polished points lead theirs.
    comes_later = (by_value < n_chains) & (by_value != best)
    ranked = by_value[np.argsort(comes_later, kind="stable")]

    if candidates.length is None:
        groups = _identical(points.values, ranked, n_chains)
        is_best_polished = any(
            np.array_equal(points.values[index], points.values[best]) for index in polished
        )
    else:
        cloud = _cloud(candidates, points, candidates.length if unit is None else unit)
        groups = _nearby(cloud, ranked, radius, n_wanted=len(polished) or limit)
        is_best_polished = bool((cloud.distances(polished, best) <= radius).any())

    listed = []
    for group in groups:
        leader = group.leader
        is_polished = is_best_polished if leader == best else leader >= n_chains
        if is_polished or leader == best or not len(polished):
            # A polished point came from a chain, even if that chain has since found a better one.
            count = max(group.count, 1)
            listed.append(FlatMinimum(points.values[leader], float(points.fun[leader]), count, is_polished))
    return listed[:limit]
