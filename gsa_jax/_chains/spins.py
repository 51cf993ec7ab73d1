"""The walk on spins: sweeps of single flips, each scored by its change in energy.

Chains hold bits b, and the spins are s = 2 b - 1. The energy is offset + s J s / 2 + h s, for a symmetric J with
an empty diagonal.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, row_at, rows_from
from gsa_jax._chains.walk import Chains, Points, Walked
from gsa_jax._chains.walk import Refined
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, when
from gsa_jax._tsallis.stream import Stream, Use

_SPARE_RISES = 4096
Rises = Callable[[Stream, int], jax.Array]  # Acceptance thresholds: so many rows, for the stream's lanes.


def _put(rows: jax.Array, first: Any, new: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(rows, new, first, 0, allow_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseSpins:
    """One spin at a time, each with a product over all the others."""

    couplings: AnyArray
    fields: AnyArray
    offset: AnyArray

    def _signs(self, bits: jax.Array) -> jax.Array:
        return 2 * bits.astype(self.fields.dtype) - 1

    def _product(self, couplings: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.matmul(couplings, signs, precision=jax.lax.Precision.HIGHEST)

    def energies(self, problem: Problem, bits: jax.Array) -> jax.Array:
        signs = self._signs(bits)
        return self.offset + jnp.sum(signs * (self._product(self.couplings, signs) / 2 + self.fields[:, None]), axis=0)

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Any:
        return rises(stream, n_sweeps * len(self.fields)).reshape(n_sweeps, len(self.fields), -1)

    def downhill(self, width: int) -> Any:
        return jnp.zeros((1, len(self.fields), width), self.fields.dtype)

    def sweeps(self, problem: Problem, bits: jax.Array, rises: Any) -> jax.Array:
        def flip(signs: jax.Array, site: tuple) -> tuple[jax.Array, None]:
            index, couplings, field, rise = site
            own = row_at(signs, index)
            is_accepted = -2 * own * (self._product(couplings, signs) + field) < rise
            return _put(signs, index, jnp.where(is_accepted, -own, own)[None]), None

        def sweep(signs: jax.Array, rises: jax.Array) -> tuple[jax.Array, None]:
            return jax.lax.scan(flip, signs, (jnp.arange(len(bits)), self.couplings, self.fields, rises))

        return (jax.lax.scan(sweep, self._signs(bits), rises)[0] > 0).astype(bits.dtype)


class Tiles(NamedTuple):
    """A sparse model's edges, in equal tiles of K neighbours for each of R rows. Unused places have weight 0.

    A tile's rows are consecutive spins of one graph colour, so they can flip together. Spins with more than K
    neighbours take several tiles. A hub has tiles to itself, with its neighbours spread over all the rows.
    """

    neighbours: AnyArray  # (tiles, K, R)
    weights: AnyArray
    first: AnyArray  # (tiles,), like the rest. The spin of row 0.
    n_complete: AnyArray  # Rows whose last neighbours are in this tile.
    is_hub: AnyArray | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSpins:
    tiles: Tiles
    n_tiles: AnyArray  # The rest only round up the shape, so that similar graphs share a program.
    unit: AnyArray  # Of the weights.
    bias: AnyArray  # A spin's local field is this plus twice the sum of its tiles. Padded by R.
    fields: AnyArray
    offset: AnyArray
    # A row's weights are whole and sum to under 256, so four chains can share each 32-bit operation.
    fits_bytes: bool = static_field()

    def _scan_tiles(self, problem: Problem, bits: jax.Array, repeat: Callable[..., Any], visit: Callable[..., Any], state: Any) -> Any:
        """Call `visit(state, index, signs, fields, is_complete)` for each tile, which returns the state and any flips."""
        (size, width), height, dtype = bits.shape, self.tiles.weights.shape[2], self.bias.dtype
        is_packed = self.fits_bytes and width % 4 == 0

        def pack(bits: jax.Array) -> jax.Array:
            return bits.view(jnp.uint32) if is_packed else bits

        def unpack(words: jax.Array, kind: Any = jnp.int8) -> jax.Array:
            return words.view(kind) if is_packed else words

        def neighbour_sum(words: jax.Array, tile: Tiles) -> jax.Array:
            theirs, weights = words.at[tile.neighbours].get(mode="promise_in_bounds", wrap_negative_indices=False), tile.weights[..., None]
            if not self.fits_bytes:
                return jnp.sum(weights * theirs.astype(dtype), axis=0)
            # A negative weight counts the opposite bit, so that no byte borrows from the next.
            kind = jnp.uint32 if is_packed else jnp.int32
            opposite = jnp.where(weights < 0, kind(0x01010101 if is_packed else 1), kind(0))
            total = jnp.sum(jnp.abs(weights).astype(kind) * (theirs.astype(kind) ^ opposite), axis=0, dtype=kind)
            return unpack(jax.lax.optimization_barrier(total), jnp.uint8).astype(dtype)

        def take(carry: tuple, index: jax.Array, extra: Any) -> tuple:
            (words, partial, state), tile = carry, jax.tree.map(lambda field: row_at(field, index), self.tiles)
            partial += neighbour_sum(words, tile)
            total = partial if tile.is_hub is None else jnp.where(tile.is_hub, partial.sum(axis=0), partial)
            own = unpack(rows_from(words, tile.first, height))
            fields = rows_from(self.bias, tile.first, height)[:, None] + 2 * self.unit * total
            is_complete = jnp.arange(height)[:, None] < tile.n_complete
            state, flips = visit(state, extra, index, tile.first, 2 * own.astype(dtype) - 1, fields, is_complete)
            if flips is not None:
                words = _put(words, tile.first, pack(own ^ flips.astype(own.dtype)))
            return words, jnp.where(tile.n_complete > 0, 0, partial), state

        def sweep(carry: tuple, extra: Any) -> tuple[tuple, None]:
            def maybe(carry: tuple, index: jax.Array) -> tuple[tuple, None]:
                if not problem.pacing.is_serial:
                    return take(carry, index, extra), None
                return when(True, index < self.n_tiles, lambda: take(carry, index, extra), carry), None

            return jax.lax.scan(maybe, carry, jnp.arange(len(self.tiles.first), dtype=jnp.int32))

        start = pack(jnp.pad(bits, [(0, height), (0, 0)])), jnp.zeros((height, width), dtype), state
        words, _, state = repeat(sweep, start)[0]
        return unpack(words)[:size], state

    def energies(self, problem: Problem, bits: jax.Array) -> jax.Array:
        height = self.tiles.weights.shape[2]

        def add(total: jax.Array, _: None, index: Any, first: Any, signs: Any, fields: Any, is_complete: Any) -> tuple:
            own = rows_from(self.fields, first, height)[:, None]
            return total + jnp.where(is_complete, signs * (fields + own), 0), None

        zeros = jnp.zeros((height, bits.shape[1]), self.bias.dtype)
        return self.offset + self._scan_tiles(problem, bits, lambda sweep, start: sweep(start, None), add, zeros)[1].sum(axis=0) / 2

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Any:
        """A threshold for every flip would cost more than the flip, so each tile reads a random run of one table."""
        count, _, height = self.tiles.weights.shape
        width = len(stream.lanes)
        table = rises(stream, height + -(-_SPARE_RISES // width)).ravel()
        places = stream.first(1).below(n_sweeps * count, _SPARE_RISES, Use.CHOICE)
        return table, places.reshape(n_sweeps, count)

    def downhill(self, width: int) -> Any:
        count, _, height = self.tiles.weights.shape
        return jnp.zeros(height * width, self.bias.dtype), jnp.zeros((1, count), jnp.int32)

    def sweeps(self, problem: Problem, bits: jax.Array, rises: Any) -> jax.Array:
        table, places = rises

        def flip(_: None, places: jax.Array, index: Any, first: Any, signs: Any, fields: Any, is_complete: Any) -> tuple:
            rise = rows_from(table, row_at(places, index), signs.size).reshape(signs.shape)
            return None, is_complete & (-2 * signs * fields < rise)

        return self._scan_tiles(problem, bits, lambda sweep, start: jax.lax.scan(sweep, start, places), flip, None)[0]


class Sweeps(NamedTuple):
    """Some sweeps, after which the energy is worked out afresh, so that no rounding error builds up."""

    rises: Any
    n_sweeps: int
    is_start: jax.Array

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        model, before = problem.model, chains.current.position
        bits = when(problem.pacing.is_serial, ~self.is_start, lambda: model.sweeps(problem, before, self.rises), before)
        current = Points(bits, problem.evaluate(bits))
        changed = jnp.mean(bits != before, axis=0, dtype=jnp.float32)
        evals = jnp.where(self.is_start, 1, self.n_sweeps * len(bits)) * bits.shape[1]
        return Walked(Chains(current, chains.best.or_better(current)), changed, evals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flips:
    n_sweeps: int = static_field()

    def evals_per_step(self, problem: Problem) -> int:
        return self.n_sweeps * problem.box.dim

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        words = stream.bits(-(-problem.box.dim // 32), Use.RESTART)
        shifts = namespace(words).arange(32, dtype=np.uint32)[:, None]
        return (words[:, None] >> shifts & 1).astype(np.int8).reshape(-1, words.shape[1])[: problem.box.dim]

    def draw(self, problem: Problem, stream: Stream, rises: Rises, is_start: jax.Array) -> Sweeps:
        return Sweeps(problem.model.draw(stream, self.n_sweeps, rises), self.n_sweeps, is_start)

    def cost(self, problem: Problem) -> int:
        return problem.box.dim + 1

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array, is_thorough: Any = True) -> Refined:
        """Sweep downhill until no flip lowers the energy."""
        size, count = position.shape

        def sweep(carry: tuple) -> tuple:
            bits = problem.model.sweeps(problem, carry[0], problem.model.downhill(count))
            return bits, (bits == carry[0]).all(axis=0), carry[2] + size

        start = position, jnp.zeros(count, bool), jnp.int32(1)
        bits, is_done, evals = jax.lax.while_loop(lambda carry: ~carry[1].all() & (carry[2] + size <= budget), sweep, start)
        return Refined(Points(bits, problem.evaluate(bits)), is_done, is_done, evals * count, 0)
