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
    is_settled: bool  # Polished, or reached by two chains alike.


def _gather(
    units: np.ndarray, fun: np.ndarray, usable: np.ndarray, n_chains: int, radius: float
) -> Iterator[_Group]:
    """Each best remaining point with those around it."""
    # Sorted along the widest coordinate, a point's neighbours lie in one short run.
    axis = np.argmax(units[usable].std(axis=0))
    usable = usable[np.argsort(units[usable, axis], kind="stable")]
    points, keys, is_free = units[usable], units[usable, axis], np.ones(len(usable), bool)
    for place in np.lexsort((usable, fun[usable])):
        if is_free[place]:
            low = np.searchsorted(keys, keys[place] - radius)
            nearby = low + np.flatnonzero(is_free[low : np.searchsorted(keys, keys[place] + radius, "right")])
            distances = np.abs(points[nearby] - points[place]).max(axis=1)
            members = nearby[distances <= radius]
            is_free[members] = False
            count = int(np.sum(usable[members] < n_chains))
            is_settled = count < len(members) or np.sum(distances <= _ALIKE * radius) > 1
            yield _Group(int(usable[place]), count, bool(is_settled))


def _without_stragglers(
    groups: list[_Group], units: np.ndarray, fun: np.ndarray, radius: float
) -> Iterator[_Group]:
    """A few unsettled chains on the slope of a crowd's basin are on their way down, and count with it."""
    crowds = [group for group in groups if group.count >= _CROWD][:_MOST_CROWDS]
    leaders = np.array([crowd.leader for crowd in crowds], int)

    def distances(index: int) -> np.ndarray:
        return np.abs(units[leaders] - units[index]).max(axis=1)

    reaches = [
        np.sort(distances(index))[1] / 2 if len(crowds) > 1 else _LONE_REACH * radius for index in leaders
    ]
    for group in groups:
        is_home = (distances(group.leader) < reaches) & (fun[leaders] < fun[group.leader])
        if group.is_settled or group.count >= _CROWD or not is_home.any():
            yield group
        else:
            crowds[is_home.argmax()].count += group.count


def group(candidates: Candidates, radius: float, limit: int | None) -> list[tuple[np.ndarray, float, int]]:
    """The best point, its value and the chain count of each group of feasible candidates, best first."""
    chains, polished, length, integer, log = jax.device_get(candidates)
    values, fun, violation = (np.concatenate(parts) for parts in zip(chains, polished, strict=True))
    # Whole values are distinct however wide their range.
    units = np.where(integer, values, encode(values, log) / length)
    usable = np.flatnonzero((fun < np.inf) & (violation == 0))
    if not len(usable):
        return []
    gathered = _gather(units, fun, usable, len(chains.fun), radius)
    groups = list(itertools.islice(gathered, limit and limit + _MOST_CROWDS))
    kept = list(_without_stragglers(groups, units, fun, radius))[:limit]
    # A polished point came from a chain, even if that chain has since found a better one.
    return [(values[found.leader], float(fun[found.leader]), max(found.count, 1)) for found in kept]
