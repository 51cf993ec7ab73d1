"""The memory that an array shares with its views.

A write changes no value. It adds a piece, and notes which cells now come from that piece. So a loop that
fills an array becomes one concatenation, and not a chain of copies.
"""

import functools

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_tracer


def _take(flat: AnyArray, indices: np.ndarray) -> AnyArray:
    first = int(indices.flat[0])
    if np.array_equal(indices.ravel(), np.arange(first, first + indices.size)):
        return flat[first : first + indices.size].reshape(indices.shape)
    return flat[indices]


def _joined(pieces: list[AnyArray]) -> AnyArray:
    """The entries of all the pieces in one vector. The known pieces come first."""
    known = [piece.ravel() for piece in pieces if not is_tracer(piece)]
    traced = [piece.ravel() for piece in pieces if is_tracer(piece)]
    if len(known) > 1:
        known = [np.concatenate(known)]
    parts = known + traced
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


class Storage:
    def __init__(self, content: AnyArray, *, is_writable: bool = True) -> None:
        self.is_writable = is_writable
        self.dtype = content.dtype
        self._pieces = [content]

    @property
    def version(self) -> int:
        """It rises with each write."""
        return len(self._pieces)

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """For each cell, the piece that holds its value."""
        return np.zeros(self._pieces[0].size, int)

    @functools.cached_property
    def _offsets(self) -> np.ndarray:
        """For each cell, its place in that piece."""
        return np.arange(self._pieces[0].size)

    def read(self, cells: np.ndarray) -> AnyArray:
        """The values of these cells, in their shape. It is a NumPy array if all are known."""
        if not cells.size:
            return np.zeros(cells.shape, self.dtype)
        owners, ranks = np.unique(self._owners[cells], return_inverse=True)
        pieces = [self._pieces[owner] for owner in owners]
        # Where each piece starts in `_joined(pieces)`, which puts the known ones first.
        order = np.argsort([is_tracer(piece) for piece in pieces], kind="stable")
        sizes = np.array([piece.size for piece in pieces])[order]
        starts = np.empty_like(sizes)
        starts[order] = np.cumsum(sizes) - sizes
        indices = np.asarray(starts[ranks].reshape(cells.shape) + self._offsets[cells])

        is_whole_piece = len(pieces) == 1 and pieces[0].shape == cells.shape
        if is_whole_piece and np.array_equal(indices.ravel(), np.arange(cells.size)):
            return pieces[0]
        return _take(_joined(pieces), indices)

    def write(self, cells: np.ndarray, piece: AnyArray) -> None:
        """`piece` has the shape of `cells`."""
        self._owners[cells] = len(self._pieces)
        self._offsets[cells] = np.arange(cells.size).reshape(cells.shape)
        self._pieces.append(piece)
