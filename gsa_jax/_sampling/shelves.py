"""What jumps are made from: other chains' positions, and differences between them.

The even populations fill one half of the table and the odd ones the other. Each half has a shelf of
differences for each band of energies, since the distribution may be far narrower at its bottom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace
from gsa_jax._problem.box import Box

SHELF = 128  # Columns.

# The quantiles at which bands end. The lowest are fine, since that is where the distribution is going.
_BANDS = np.array([0, 1, 2, 4, 8, 16, 32, 48, 64, 80, 96, 112, 128]) / 128
# The shelves that follow those of the bands.
STRANGERS = len(_BANDS) - 1  # Their differences may lead from one basin to another.
POSITIONS = STRANGERS + 1
_N_SHELVES = POSITIONS + 1


class Shelves(NamedTuple):
    table: AnyArray  # (D, columns)
    edges: AnyArray  # The energies between the bands.

    @classmethod
    def blank(cls, box: Box, value_dtype: np.dtype) -> "Shelves":
        table = np.zeros((box.dim, 2 * _N_SHELVES * SHELF), box.dtype)
        return cls(table, edges=np.zeros(len(_BANDS) - 2, value_dtype))

    @classmethod
    def of(cls, box: Box, position: AnyArray, energy: AnyArray) -> "Shelves":
        """From some consecutive chains of each population: (populations, D, n) and (populations, n)."""
        xp = namespace(position, energy)
        even, odd = (_half(box, position[first::2], energy[first::2]) for first in range(2))
        return cls(xp.concatenate([even.table, odd.table], axis=1), edges=xp.minimum(even.edges, odd.edges))

    def band_of(self, energy: jax.Array) -> jax.Array:
        return sum(((energy > edge).astype(np.int32) for edge in self.edges), start=jnp.int32(0))

    def pick(self, population: jax.Array, shelf: jax.Array, place: jax.Array) -> jax.Array:
        """For each chain, a column from the half that its own population had no part in."""
        column = computed_once((((population + 1) & 1) * _N_SHELVES + shelf) * SHELF + place)
        return jnp.asarray(self.table).at[:, column].get(mode="promise_in_bounds")


def _half(box: Box, position: AnyArray, energy: AnyArray) -> Shelves:
    xp = namespace(box, position, energy)
    position = position.swapaxes(0, 1).reshape(box.dim, -1)
    count = energy.size

    # Neighbours mostly share an ancestor, and so a basin. A pair has the higher of its energies.
    levels = energy.reshape(-1, 2).max(axis=1)
    order = xp.argsort(levels)
    ends = (_BANDS * len(order)).astype(np.int32)
    ranks = np.linspace(ends[:-1], ends[1:], SHELF, endpoint=False, dtype=np.int32).T.ravel()
    neighbours = 2 * order[ranks]

    anyone = np.linspace(0, count, SHELF, endpoint=False, dtype=np.int32)
    strangers = (anyone + count // 3) % count
    differences = (
        position[:, xp.append(neighbours, anyone)] - position[:, xp.append(neighbours + 1, strangers)]
    )
    if box.periodic is not None:  # The shorter way round.
        differences -= xp.where(box.periodic, box.length * xp.round(differences * box.inverse_length), 0)
    return Shelves(
        xp.concatenate([differences, position[:, anyone]], axis=1), edges=levels[order[ends[1:-1]]]
    )
