"""Laying a sparse graph out in tiles of spins that can flip together."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import ceil_div
from gsa_jax._discrete.spins.sparse import Tiles

_MOST_PADDING = 8  # Places in the tiles for each edge and spin, beyond which the tiles' height is halved.
_SHORTEST_HALVED = 64  # Tiles with fewer rows are never halved.
_HUB_MARGIN = 8  # Tiles that hubs must save, beyond halving the count.


@dataclasses.dataclass(frozen=True)
class Tiling:
    tiles: Tiles  # Without weights.
    n_tiles: int  # Those in use. The rest are padding.
    rows: np.ndarray  # The row of each spin in a position.
    places: np.ndarray  # The place of each directed edge in the flattened tiles.


class _Groups(NamedTuple):
    """Runs of consecutive rows that share their tiles. Each field has one entry for each group."""

    first_row: np.ndarray
    n_rows: np.ndarray
    n_tiles: np.ndarray
    is_hub: np.ndarray  # The group is one spin, whose neighbours fill all the rows of its tiles.


def _colours(starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A greedy colouring, in the user's order, which gives a lattice its two colours.

    The neighbours of spin i are `targets[starts[i] : starts[i + 1]]`.
    """
    colours = [-1] * (len(starts) - 1)
    neighbours = targets.tolist()
    for spin, (first, end) in enumerate(itertools.pairwise(starts.tolist())):
        taken = {colours[other] for other in neighbours[first:end]}
        colour = 0
        while colour in taken:
            colour += 1
        colours[spin] = colour
    return np.array(colours)


def _tiles_needed(degrees: np.ndarray, neighbours_per_tile: int) -> np.ndarray:
    return np.maximum(ceil_div(degrees, neighbours_per_tile), 1)


def _count_hubs(tiles_as_hub: np.ndarray, tiles_as_row: np.ndarray) -> int:
    """How many of one colour's spins, the busiest first, get tiles to themselves."""
    # With each number of hubs: their own tiles, and those of the busiest spin that is left.
    costs = np.cumsum(tiles_as_hub) + np.append(tiles_as_row[1:], 0)
    is_worthwhile = 2 * costs.min() + _HUB_MARGIN < tiles_as_row[0]
    return int(costs.argmin()) + 1 if is_worthwhile else 0


def _group(degrees: np.ndarray, colours: np.ndarray, height: int, depth: int) -> _Groups:
    """For spins that are sorted by colour, and then by falling degree."""
    tiles_as_row = _tiles_needed(degrees, depth)
    tiles_as_hub = _tiles_needed(degrees, depth * height)
    colour_changes = np.flatnonzero(np.diff(colours)) + 1
    groups = []
    for first, end in itertools.pairwise([0, *colour_changes, len(degrees)]):
        n_hubs = _count_hubs(tiles_as_hub[first:end], tiles_as_row[first:end])
        for row in range(first, first + n_hubs):
            groups.append((row, 1, tiles_as_hub[row], True))
        for row in range(first + n_hubs, end, height):
            groups.append((row, min(height, end - row), tiles_as_row[row], False))
    return _Groups(*np.array(groups, int).T)


def _largest_shape(
    degrees: np.ndarray, colours: np.ndarray, most_shape: tuple[int, int] | None
) -> tuple[int, int]:
    """The height and depth of a tile, before any halving."""
    mean_degree = max(int(degrees.sum()) / len(degrees), 1)
    if most_shape is not None:  # By the counts alone, so that similar graphs share a program.
        most_height, most_depth = most_shape
        return most_height, min(math.ceil(mean_degree), most_depth)
    height = int(np.bincount(colours).max())
    depth = int(min(degrees.max(initial=1), 2 * mean_degree + 4))
    return height, depth


def _fit_height(degrees: np.ndarray, colours: np.ndarray, height: int, depth: int) -> tuple[_Groups, int]:
    """Halve the height while the tiles are mostly padding. Returns the groups, and the height they have."""
    most_places = _MOST_PADDING * (degrees.sum() + len(degrees))
    while True:
        groups = _group(degrees, colours, height, depth)
        if height < _SHORTEST_HALVED or groups.n_tiles.sum() * depth * height <= most_places:
            return groups, height
        height //= 2


def _edge_places(groups: _Groups, rows: np.ndarray, ranks: np.ndarray, height: int, depth: int) -> np.ndarray:
    """In the flattened tiles, given the row of each edge's source and its rank among that spin's edges."""
    group_of_row = np.repeat(np.arange(len(groups.n_rows)), groups.n_rows)
    group = group_of_row[rows]
    first_tiles = np.cumsum(groups.n_tiles) - groups.n_tiles

    tile_in_group, column = np.divmod(ranks, depth)
    row_in_tile = rows - groups.first_row[group]
    place_in_group = (tile_in_group * height + row_in_tile) * depth + column
    place_in_group = np.where(groups.is_hub[group], ranks, place_in_group)
    return first_tiles[group] * depth * height + place_in_group


def _tiles(groups: _Groups, neighbours: np.ndarray) -> Tiles:
    n_padded = len(neighbours)
    ends = np.cumsum(groups.n_tiles)
    n_complete = np.zeros(n_padded, np.int32)
    n_complete[ends - 1] = groups.n_rows

    def by_tile(values: np.ndarray, dtype: type) -> np.ndarray:
        return np.pad(np.repeat(values, groups.n_tiles), (0, n_padded - ends[-1])).astype(dtype)

    return Tiles(
        neighbours=neighbours,
        weights=None,
        first=by_tile(groups.first_row, np.int32),
        is_new=np.append(True, n_complete[:-1] > 0),
        n_complete=n_complete,
        is_hub=by_tile(groups.is_hub, bool) if groups.is_hub.any() else None,
    )


def tile(size: int, sources: np.ndarray, targets: np.ndarray, most_shape: tuple[int, int] | None) -> Tiling:
    """For directed edges, each of which has its reverse among them.

    Tiles are as large as the graph allows, unless the hardware sets their greatest height and depth.
    """
    by_source = np.argsort(sources, kind="stable")
    degrees = np.bincount(sources, minlength=size)
    starts = np.append(0, np.cumsum(degrees))
    ranks = np.empty(len(sources), int)
    ranks[by_source] = np.arange(len(sources)) - starts[sources[by_source]]

    colours = _colours(starts, targets[by_source])
    spins = np.lexsort((-degrees, colours))
    rows = np.argsort(spins)

    height, depth = _largest_shape(degrees, colours, most_shape)
    groups, height = _fit_height(degrees[spins], colours[spins], height, depth)
    places = _edge_places(groups, rows[sources], ranks, height, depth)

    n_tiles = int(groups.n_tiles.sum())
    n_padded = n_tiles if most_shape is None else 2 ** (n_tiles - 1).bit_length()
    neighbours = np.zeros((n_padded, height, depth), np.uint32)
    neighbours.ravel()[places] = rows[targets]
    return Tiling(_tiles(groups, neighbours), n_tiles, rows.astype(np.int32), places)
