"""Grouping the points that a run found into distinct minima."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from gsa_jax._problem.box import encode
from gsa_jax._result.parts import Candidates

_CROWD = 8  # Chains.
_MOST_CROWDS = 256
_ALIKE = 1 / 16  # Radii.
_LONE_REACH = 4  # Radii around a crowd that has no other to measure against.


@dataclasses.dataclass
class _Group:
    leader: int
    count: int
    is_settled: bool  # Polished, or if nothing was, reached by two chains alike.


@dataclasses.dataclass
class _Cloud:
    """Every candidate: the chains' best points, then the polished minima."""

    units: np.ndarray  # In box lengths.
    fun: np.ndarray
    is_periodic: np.ndarray
    n_chains: int

    def distances(self, indices: np.ndarray, index: int) -> np.ndarray:
        apart = np.abs(self.units[indices] - self.units[index])
        return np.where(self.is_periodic, np.minimum(apart, 1 - apart), apart).max(axis=1)


def _gather(cloud: _Cloud, ranked: np.ndarray, radius: float) -> Iterator[_Group]:
    """Each remaining point in turn, with those around it."""
    # Sorted along the widest coordinate, a point's neighbours lie in one short run.
    straight = cloud.units[ranked] * ~cloud.is_periodic
    keys = straight[:, np.argmax(straight.std(axis=0))]
    order = np.argsort(keys, kind="stable")
    indices, keys, is_free = ranked[order], keys[order], np.ones(len(ranked), bool)
    has_polished = ranked.max() >= cloud.n_chains
    for place in np.argsort(order):
        if is_free[place]:
            low = np.searchsorted(keys, keys[place] - radius)
            nearby = low + np.flatnonzero(is_free[low : np.searchsorted(keys, keys[place] + radius, "right")])
            distances = cloud.distances(indices[nearby], indices[place])
            members = nearby[distances <= radius]
            is_free[members] = False
            count = int(np.sum(indices[members] < cloud.n_chains))
            is_settled = count < len(members) or (
                not has_polished and np.sum(distances <= _ALIKE * radius) > 1
            )
            yield _Group(int(indices[place]), count, bool(is_settled))


def _without_stragglers(cloud: _Cloud, groups: list[_Group], radius: float) -> Iterator[_Group]:
    """A few unsettled chains on the slope of a crowd's basin are on their way down, and count with it."""
    crowds = [group for group in groups if group.count >= _CROWD][:_MOST_CROWDS]
    leaders = np.array([crowd.leader for crowd in crowds], int)
    reaches = [
        np.sort(cloud.distances(leaders, index))[1] / 2 if len(crowds) > 1 else _LONE_REACH * radius
        for index in leaders
    ]
    for group in groups:
        is_home = (cloud.distances(leaders, group.leader) < reaches) & (
            cloud.fun[leaders] < cloud.fun[group.leader]
        )
        if group.is_settled or group.count >= _CROWD or not is_home.any():
            yield group
        else:
            crowds[is_home.argmax()].count += group.count


def _identical(values: np.ndarray, ranked: np.ndarray, n_chains: int) -> list[_Group]:
    groups: dict[bytes, _Group] = {}
    for index in ranked:
        groups.setdefault(values[index].tobytes(), _Group(index, 0, True)).count += int(index < n_chains)
    return list(groups.values())


def group(
    candidates: Candidates, radius: float, limit: int | None
) -> list[tuple[np.ndarray, float, int, bool]]:
    """Best first: a point, its value, the chains around it, and whether it is a polished minimum."""
    chains, minima, length, integer, log, periodic = jax.device_get(candidates)
    values, fun, violation = (
        np.concatenate(parts) for parts in zip(*filter(None, (chains, minima)), strict=True)
    )
    usable, n_chains = np.flatnonzero((fun < np.inf) & (violation == 0)), len(chains.fun)
    if not len(usable):
        return []
    # The best point leads its group, and polished points lead theirs.
    ranked = usable[np.argsort(fun[usable], kind="stable")]
    polished = ranked[ranked >= n_chains]
    ranked = ranked[np.argsort((ranked < n_chains) & (ranked != ranked[0]), kind="stable")]
    if length is None:
        groups = _identical(values, ranked, n_chains)
        is_best_polished = any(np.array_equal(values[index], values[ranked[0]]) for index in polished)
    else:
        # Whole values are distinct however wide their range.
        units = np.where(integer, values, encode(values, log) / length)
        cloud = _Cloud(units, fun, np.zeros_like(log) if periodic is None else periodic & ~integer, n_chains)
        most = len(polished) + _MOST_CROWDS if len(polished) else limit and limit + _MOST_CROWDS
        groups = list(
            _without_stragglers(cloud, list(itertools.islice(_gather(cloud, ranked, radius), most)), radius)
        )
        is_best_polished = bool((cloud.distances(polished, ranked[0]) <= radius).any())
    listed = []
    for found in groups:
        is_polished = is_best_polished if found.leader == ranked[0] else found.leader >= n_chains
        if is_polished or found.leader == ranked[0] or not len(polished):
            # A polished point came from a chain, even if that chain has since found a better one.
            listed.append((values[found.leader], float(fun[found.leader]), max(found.count, 1), is_polished))
    return listed[:limit]
