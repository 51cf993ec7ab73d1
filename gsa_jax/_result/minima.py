"""Grouping the points that a run found into distinct minima."""

import jax
import numpy as np

from gsa_jax._problem.box import encode
from gsa_jax._result.parts import Candidates

_STRAGGLING = 4  # Radii.


def group(candidates: Candidates, radius: float, limit: int | None) -> list[tuple[np.ndarray, float, int]]:
    """The best point, its value and the chain count of each group of feasible candidates, best first."""
    chains, polished, length, integer, log = jax.device_get(candidates)
    values, fun, violation = (np.concatenate(parts) for parts in zip(chains, polished, strict=True))
    # Whole values are distinct however wide their range.
    units = np.where(integer, values, encode(values, log) / length)
    usable = np.flatnonzero((fun < np.inf) & (violation == 0))
    if not len(usable):
        return []
    # Sorted along the widest coordinate, a point's neighbours lie in one short run.
    axis = np.argmax(units[usable].std(axis=0))
    usable = usable[np.argsort(units[usable, axis], kind="stable")]
    points, keys = units[usable], units[usable, axis]
    is_free, groups = np.ones(len(usable), bool), list[tuple[np.ndarray, float, int]]()
    for place in np.lexsort((usable, fun[usable])):
        if len(groups) == limit:
            break
        if is_free[place]:
            reach = _STRAGGLING * radius
            low, high = (
                np.searchsorted(keys, keys[place] - reach),
                np.searchsorted(keys, keys[place] + reach, "right"),
            )
            nearby = low + np.flatnonzero(is_free[low:high])
            distances = np.abs(points[nearby] - points[place]).max(axis=1)
            members = nearby[distances <= radius]
            # A few unpolished points around a crowd are chains still on their way down to it.
            outskirts = nearby[
                (distances > radius) & (distances <= reach) & (usable[nearby] < len(chains.fun))
            ]
            if 2 * len(outskirts) <= len(members):
                members = np.concatenate([members, outskirts])
            is_free[members] = False
            # A polished point came from a chain, even if that chain has since found a better one.
            count = max(int(np.sum(usable[members] < len(chains.fun))), 1)
            groups.append((values[usable[place]], float(fun[usable[place]]), count))
    return groups
