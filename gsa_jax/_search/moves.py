"""Moves on real vectors. Positions have shape (D, chains)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.score import select
from gsa_jax._search.kernel import row_at

# A longer sweep is split into ticks, so that its random numbers fit in cache and a run can pause.
_LONGEST_WINDOW = 32


class Window(NamedTuple):
    """The coordinates that one tick sweeps."""

    first: Any
    size: int
    skip: Any  # The last window of a sweep overlaps the one before it by this many rows.

    def of(self, position: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(position, self.first, self.size, allow_negative_indices=False)


def windows_per_sweep(dim: int) -> int:
    return -(-dim // _LONGEST_WINDOW)


def window_size(dim: int) -> int:
    return -(-dim // windows_per_sweep(dim))


def window_at(tick: jax.Array, dim: int) -> Window:
    count, size = windows_per_sweep(dim), window_size(dim)
    if count == 1:
        return Window(0, size, 0)
    unclipped = tick % count * size
    first = jnp.minimum(unclipped, dim - size)
    return Window(first, size, unclipped - first)


class CoordinateMove(NamedTuple):
    """Try a new value for each coordinate of a window in turn, changing one row in place."""

    window: Window
    start: jax.Array  # The window's rows before the sweep.
    trials: jax.Array

    @property
    def span(self) -> tuple[Any, int]:
        return self.window.skip, self.window.size

    def _put(self, position: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
        place = self.window.first + index
        return jax.lax.dynamic_update_index_in_dim(position, row, place, 0, allow_negative_indices=False)

    def propose(self, position: jax.Array, index: jax.Array) -> jax.Array:
        return self._put(position, index, row_at(self.trials, index))

    def settle(self, trial: jax.Array, index: jax.Array, accepted: jax.Array) -> jax.Array:
        return self._put(
            trial, index, jnp.where(accepted, row_at(self.trials, index), row_at(self.start, index))
        )

    def recall(self, final: jax.Array, index: jax.Array) -> jax.Array:
        ahead = jnp.arange(self.window.size, dtype=jnp.int32)[:, None] - index[None]
        rows = jnp.where(ahead < 0, self.window.of(final), jnp.where(ahead == 0, self.trials, self.start))
        return jax.lax.dynamic_update_slice_in_dim(final, rows, self.window.first, 0)


class JumpMove(NamedTuple):
    """Try one whole new point."""

    start: jax.Array
    trial: jax.Array

    @property
    def span(self) -> tuple[Any, int]:
        return 0, 1

    def propose(self, position: jax.Array, index: jax.Array) -> jax.Array:
        return self.trial

    def settle(self, trial: jax.Array, index: jax.Array, accepted: jax.Array) -> jax.Array:
        return select(accepted, trial, self.start)

    def recall(self, final: jax.Array, index: jax.Array) -> jax.Array:
        return self.trial
