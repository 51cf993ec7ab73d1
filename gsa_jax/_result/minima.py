"""Grouping the points that a run found into distinct minima."""

import numpy as np

from gsa_jax._result.parts import Candidates


def group(candidates: Candidates, n_chains: int, radius: float, limit: int | None) -> list[tuple[int, int]]:
    """The index and the chain count of each group of feasible candidates, best first."""
    units, fun = np.asarray(candidates.units), np.asarray(candidates.fun)
    usable = np.flatnonzero((fun < np.inf) & (np.asarray(candidates.violation) == 0))
    if not len(usable):
        return []
    # Sorted along the widest coordinate, a point's neighbours lie in one short run.
    axis = np.argmax(units[usable].std(axis=0))
    usable = usable[np.argsort(units[usable, axis], kind="stable")]
    points, keys = units[usable], units[usable, axis]
    is_free, groups = np.ones(len(usable), bool), list[tuple[int, int]]()
    for place in np.lexsort((usable, fun[usable])):
        if len(groups) == limit:
            break
        if is_free[place]:
            low, high = np.searchsorted(keys, keys[place] - radius), np.searchsorted(keys, keys[place] + radius, "right")
            nearby = low + np.flatnonzero(is_free[low:high])
            members = nearby[np.abs(points[nearby] - points[place]).max(axis=1) <= radius]
            is_free[members] = False
            # A polished point came from a chain, even if that chain has since found a better one.
            groups.append((int(usable[place]), max(int(np.sum(usable[members] < n_chains)), 1)))
    return groups
