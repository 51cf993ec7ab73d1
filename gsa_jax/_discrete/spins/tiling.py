"""Laying a sparse graph out in tiles of spins that can flip together."""

import dataclasses
import itertools
import math

import numpy as np

from gsa_jax._discrete.spins.sparse import Tiles

_MOST_PADDING = 8  # Places in the tiles for each edge, beyond which tiles are halved,
_SHORTEST_HALVED = 64  # if they have this many rows.


@dataclasses.dataclass(frozen=True)
class Tiling:
    tiles: Tiles  # Without weights.
    n_tiles: int
    rows: np.ndarray  # Of each spin in a position.
    places: np.ndarray  # Of each directed edge in the flattened tiles.


def _colours(starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Greedy, in the user's order, which gives a lattice its two."""
    colours, ends, listed = [-1] * (len(starts) - 1), starts.tolist(), targets.tolist()
    for spin, (first, end) in enumerate(itertools.pairwise(ends)):
        taken, colour = {colours[other] for other in listed[first:end]}, 0
        while colour in taken:
            colour += 1
        colours[spin] = colour
    return np.array(colours)


def _groups(degrees: np.ndarray, colours: np.ndarray, depth: int, height: int) -> np.ndarray:
    """For spins by colour and falling degree: each group's first, size, tiles, and whether it is a hub."""
    shared, alone = (np.maximum(-(-degrees // room), 1) for room in (depth, depth * height))
    groups = []
    for first, end in itertools.pairwise([0, *np.flatnonzero(np.diff(colours)) + 1, len(degrees)]):
        # The busiest spins get tiles to themselves where that halves the count.
        costs = np.cumsum(alone[first:end]) + np.append(shared[first + 1 : end], 0)
        n_hubs = costs.argmin() + 1 if 2 * costs.min() + 8 < shared[first] else 0
        groups += [(spin, 1, alone[spin], True) for spin in range(first, first + n_hubs)]
        groups += [
            (spin, min(height, end - spin), shared[spin], False)
            for spin in range(first + n_hubs, end, height)
        ]
    return np.array(groups, int).T


def tile(size: int, sources: np.ndarray, targets: np.ndarray, most_shape: tuple[int, int] | None) -> Tiling:
    """For directed edges, each of which has its reverse among them.

    Tiles are as large as the graph allows, unless the hardware sets their greatest height and depth.
    """
    by_source = np.argsort(sources, kind="stable")
    degrees = np.bincount(sources, minlength=size)
    starts = np.append(0, np.cumsum(degrees))
    colours = _colours(starts, targets[by_source])
    spins = np.lexsort((-degrees, colours))
    rows, ranks = np.argsort(spins), np.empty(len(sources), int)
    ranks[by_source] = np.arange(len(sources)) - starts[sources[by_source]]

    mean = max(len(sources) / size, 1)
    if most_shape is not None:  # By the counts alone, so that similar graphs share a program.
        height = most_shape[0]
        depth = min(math.ceil(mean), most_shape[1])
    else:
        depth, height = int(min(degrees.max(initial=1), 2 * mean + 4)), int(np.bincount(colours).max())
    while True:
        first, count, n_tiles, is_hub = _groups(degrees[spins], colours[spins], depth, height)
        if height < _SHORTEST_HALVED or n_tiles.sum() * depth * height <= _MOST_PADDING * (
            len(sources) + size
        ):
            break
        height //= 2

    ends, group = np.cumsum(n_tiles), np.repeat(np.arange(len(first)), count)[rows[sources]]
    within = np.where(
        is_hub[group], ranks, (ranks // depth * height + rows[sources] - first[group]) * depth + ranks % depth
    )
    places, total = (ends - n_tiles)[group] * depth * height + within, int(ends[-1])
    padded = 2 ** (total - 1).bit_length() if most_shape else total
    neighbours, n_complete = np.zeros((padded, height, depth), np.uint32), np.zeros(padded, np.int32)
    neighbours.ravel()[places], n_complete[ends - 1] = rows[targets], count

    def by_tile(values: np.ndarray, dtype: type) -> np.ndarray:
        return np.pad(np.repeat(values, n_tiles), (0, padded - total)).astype(dtype)

    tiles = Tiles(
        neighbours,
        None,
        by_tile(first, np.int32),
        np.append(True, n_complete[:-1] > 0),
        n_complete,
        by_tile(is_hub, bool) if is_hub.any() else None,
    )
    return Tiling(tiles, total, rows.astype(np.int32), places)
