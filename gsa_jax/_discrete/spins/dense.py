"""Spins with a full matrix of couplings.

Chains hold bits b, and the spins are s = 2 b - 1. The energy is offset + s J s / 2 + h s, for a symmetric J
with an empty diagonal.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import (
    AnyArray,
    ceil_div,
    columns_from,
    computed_once,
    matmul,
    power_of_two_below,
    put_rows,
    rows_from,
)
from gsa_jax._discrete.neighbourhood import FreshRises, ModelProblem, Rises
from gsa_jax._tsallis.stream import Stream, Use

_FEWEST_WINDOWS = 10  # In a sweep.
_LONGEST_WINDOW = 128  # Spins.
_N_CORRECTIONS = 2  # Of the guess at a window's flips.
_LONGEST_EXACT_WINDOW = 8


class Thresholds(NamedTuple):
    rises: AnyArray  # (sweeps, spins, chains)
    shifts: AnyArray  # Of each sweep's windows, so that no spin is always the last in one.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseSpins:
    """A sweep takes the spins in windows, each with one product for its local fields.

    Within a window each spin must see the flips of those before it. So the flips are guessed all at once, and
    corrected a few times. They are made only as far as the last correction changed nothing, and that far they
    are exactly those of one spin at a time, however strong the couplings.
    """

    couplings: AnyArray
    fields: AnyArray
    offset: AnyArray

    def signs(self, bits: jax.Array) -> jax.Array:
        return 2 * bits.astype(self.fields.dtype) - 1

    def energies(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        signs = self.signs(bits)
        halved = matmul(self.couplings, signs) / 2 + self.fields[:, None]
        return self.offset + jnp.sum(signs * halved, axis=0)

    def local_fields(self, signs: jax.Array) -> jax.Array:
        return matmul(self.couplings, signs) + self.fields[:, None]

    def flip_changes(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        """The change in energy that each single flip would make."""
        signs = self.signs(bits)
        return -2 * signs * self.local_fields(signs)

    @property
    def _window(self) -> int:
        return min(power_of_two_below(len(self.fields) / _FEWEST_WINDOWS), _LONGEST_WINDOW)

    def sweep_bytes(self, n_sweeps: int) -> int:
        """For each chain: its thresholds, and the bits that they are made from."""
        return 2 * n_sweeps * self.fields.size * self.fields.dtype.itemsize

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Thresholds:
        size = len(self.fields)
        thresholds = rises.with_idle_ties(stream, n_sweeps * size)
        shifts = stream.first(1).below(n_sweeps, self._window, Use.CHOICE)[:, 0]
        return Thresholds(thresholds.reshape(n_sweeps, size, -1), shifts)

    def downhill(self, width: int) -> Thresholds:
        """The draws of one sweep that accepts no rise."""
        rises = jnp.zeros((1, len(self.fields), width), self.fields.dtype)
        return Thresholds(rises, shifts=np.zeros(1, np.int32))

    def _flip_window(
        self, signs: jax.Array, first: jax.Array, rises: jax.Array, n_corrections: int
    ) -> jax.Array:
        window = len(rises)
        own = rows_from(signs, first, window)
        fields = rows_from(self.fields, first, window)
        rows = rows_from(self.couplings, first, window)
        local = matmul(rows, signs) + fields[:, None]

        def sign_changes(local: jax.Array) -> jax.Array:
            return computed_once(jnp.where(-2 * own * local < rises, -2 * own, 0))

        guess = sign_changes(local)
        earlier = jnp.tril(columns_from(rows, first, window), -1)
        for _ in range(min(n_corrections, window - 1)):
            previous = guess
            guess = sign_changes(local + matmul(earlier, previous))
        if window - 1 > n_corrections:
            places = np.arange(window, dtype=np.int32)[:, None]
            first_unsure = jnp.where(guess != previous, places, window).min(axis=0)
            guess = jnp.where(places <= first_unsure, guess, 0)
        return put_rows(signs, first, own + guess)

    def sweeps(
        self, problem: ModelProblem, bits: jax.Array, drawn: Thresholds, factors: AnyArray = None
    ) -> jax.Array:
        """Each sweep's thresholds are multiplied by its factor, if it has one."""
        size = len(bits)
        window = self._window
        starts = np.arange(0, size + window - 1, window, dtype=np.int32)

        def sweep(signs: jax.Array, inputs: tuple[Thresholds, AnyArray]) -> tuple[jax.Array, None]:
            (thresholds, shift), factor = inputs
            thresholds = thresholds if factor is None else factor * thresholds

            def flip(signs: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
                rises = rows_from(thresholds, first, window)
                return self._flip_window(signs, first, rises, _N_CORRECTIONS), None

            return jax.lax.scan(flip, signs, jnp.clip(starts - shift, 0, size - window))

        signs, _ = jax.lax.scan(sweep, self.signs(bits), (drawn, factors))
        return (signs > 0).astype(bits.dtype)

    def exact_sweeps(
        self, problem: ModelProblem, bits: jax.Array, rises: FreshRises, n_sweeps: int
    ) -> jax.Array:
        """Sweeps that keep Boltzmann's distribution. A window that stopped early would not."""
        size = len(bits)
        window = min(self._window, _LONGEST_EXACT_WINDOW)
        n_windows = ceil_div(size, window)

        def flip(signs: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
            first = jnp.minimum(number % n_windows * window, size - window)
            return self._flip_window(signs, first, rises(number * window, window), n_corrections=window), None

        signs, _ = jax.lax.scan(flip, self.signs(bits), jnp.arange(n_sweeps * n_windows, dtype=jnp.int32))
        return (signs > 0).astype(bits.dtype)
