"""Spins with few neighbours each, laid out in tiles. The energy is that of `dense.py`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, put_rows, row_at, rows_from
from gsa_jax._discrete.neighbourhood import ModelProblem, Rises
from gsa_jax._tsallis.stream import Stream, Use

_SPARE_RISES = 4096
_N_MEASURED = 2  # Chains.


class Tiles(NamedTuple):
    """A sparse model's edges, in equal tiles of R rows with K neighbours each. Unused places have weight 0.

    A tile's rows are consecutive spins of one graph colour, so they can flip together. Spins with more than K
    neighbours take several tiles. A hub has tiles to itself, with its neighbours spread over all the rows.
    """

    neighbours: AnyArray  # (tiles, R, K)
    weights: AnyArray
    first: AnyArray  # (tiles,), like the rest. The spin of row 0.
    is_new: AnyArray  # The rows' first neighbours are in this tile.
    n_complete: AnyArray  # Rows whose last neighbours are.
    is_hub: AnyArray | None


class Edges(NamedTuple):
    """Each in both directions. Some have the weight 0."""

    sources: jax.Array
    targets: jax.Array
    weights: jax.Array
    fields: jax.Array


class Site(NamedTuple):
    """A tile's spins, for the chains that lie in one byte of the words."""

    signs: jax.Array
    fields: jax.Array
    is_complete: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSpins:
    """Bits are held as floats, or four to a uint32 if each spin's weights are whole and sum to under 256."""

    tiles: Tiles
    n_tiles: AnyArray  # The rest only round up the shape, so that similar graphs share a program.
    unit: AnyArray  # Of the weights.
    bias: AnyArray  # A spin's local field is this plus twice the sum of its tiles. Padded by R.
    fields: AnyArray
    offset: AnyArray
    # For uint32 words: what the negative weights can take from each byte. Adding it undoes any borrowing
    # between them.
    lift: AnyArray | None

    @property
    def chains_per_word(self) -> int:
        return 1 if self.lift is None else 4

    @property
    def _height(self) -> int:
        return self.tiles.weights.shape[1]

    def _join(self, parts: list[jax.Array]) -> jax.Array:
        if self.chains_per_word == 1:
            return parts[0].astype(self.bias.dtype)
        return functools.reduce(
            jnp.bitwise_or, (part.astype(jnp.uint32) << 8 * i for i, part in enumerate(parts))
        )

    def _split(self, words: jax.Array) -> list[jax.Array]:
        if self.chains_per_word == 1:
            return [words]
        return [(words >> 8 * i & 255).astype(jnp.int32).astype(self.bias.dtype) for i in range(4)]

    def _words(self, bits: jax.Array) -> jax.Array:
        padded = jnp.pad(bits, [(0, self._height), (0, -bits.shape[1] % self.chains_per_word)])
        return self._join(jnp.split(padded, self.chains_per_word, axis=1))

    def _sites(self, words: jax.Array, sums: jax.Array, tile: Tiles) -> list[Site]:
        own, bias = (rows_from(rows, tile.first, self._height) for rows in (words, self.bias[:, None]))
        if tile.is_hub is not None:
            sums = jnp.where(tile.is_hub, sums.sum(axis=0, dtype=sums.dtype), sums)
        if self.lift is not None:
            sums += rows_from(self.lift[:, None], tile.first, self._height)
        is_complete = jnp.arange(self._height, dtype=jnp.int32)[:, None] < tile.n_complete
        pairs = zip(self._split(own), self._split(sums), strict=True)
        return [Site(2 * bits - 1, bias + 2 * self.unit * part, is_complete) for bits, part in pairs]

    def _pass(
        self, problem: ModelProblem, words: jax.Array, visit: Callable[..., Any], state: Any
    ) -> tuple[jax.Array, Any]:
        """For each tile, `visit(state, index, first, sites)` gives the state and any new bits."""

        def take(index: jax.Array, words: jax.Array, sums: jax.Array, state: Any) -> tuple:
            tile = jax.tree.map(lambda field: row_at(field, index), self.tiles)
            theirs = words.at[tile.neighbours].get(mode="promise_in_bounds", wrap_negative_indices=False)
            sums = jnp.where(tile.is_new, 0, sums) + jnp.sum(
                tile.weights[..., None] * theirs, axis=1, dtype=words.dtype
            )
            sums = computed_once(sums)

            def visited() -> tuple:
                after, bits = visit(state, index, tile.first, self._sites(words, sums, tile))
                if bits is None:
                    return words, after
                return put_rows(words, tile.first, computed_once(self._join(bits))), after

            words, state = problem.control_flow.if_needed(tile.n_complete > 0, visited, (words, state))
            return words, sums, state

        def maybe(carry: tuple, index: jax.Array) -> tuple[tuple, None]:
            return problem.control_flow.if_needed(
                index < self.n_tiles, lambda: take(index, *carry), carry
            ), None

        start = words, jnp.zeros_like(words[: self._height]), state
        return jax.lax.scan(maybe, start, jnp.arange(len(self.tiles.first), dtype=jnp.int32))[0][::2]

    def energies(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        def add(totals: list, index: jax.Array, first: jax.Array, sites: list[Site]) -> tuple:
            own = rows_from(self.fields, first, self._height)[:, None]
            terms = (jnp.where(site.is_complete, site.signs * (site.fields + own), 0) for site in sites)
            return [total + term for total, term in zip(totals, terms, strict=True)], None

        words = self._words(bits)
        totals = self._pass(problem, words, add, self._split(jnp.zeros_like(words[: self._height])))[1]
        return self.offset + jnp.concatenate(totals, axis=1).sum(axis=0)[: bits.shape[1]] / 2

    def edges(self, size: int) -> Edges:
        tiles = self.tiles
        rows = np.arange(self._height, dtype=np.int32) * (
            1 if tiles.is_hub is None else ~tiles.is_hub[:, None]
        )
        sources = jnp.broadcast_to((tiles.first[:, None] + rows)[..., None], tiles.neighbours.shape)
        weights = tiles.weights if self.lift is None else tiles.weights.view(jnp.int32)
        return Edges(
            sources=jnp.minimum(sources.ravel(), size - 1),
            targets=tiles.neighbours.ravel().astype(jnp.int32),
            weights=self.unit * weights.ravel().astype(self.unit.dtype),
            fields=self.fields[:size],
        )

    def flip_changes(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        """In the energy, for each single flip of the first few chains."""
        edges = self.edges(len(bits))
        signs = 2 * bits[:, :_N_MEASURED].astype(self.fields.dtype) - 1
        pulls = edges.weights[:, None] * signs[edges.targets]
        return -2 * signs * jnp.broadcast_to(edges.fields[:, None], signs.shape).at[edges.sources].add(pulls)

    def _run_length(self, width: int) -> int:
        return self._height * (width + -width % self.chains_per_word)

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Any:
        """A threshold would cost more than its flip, so each tile reads a random run of one table."""
        count, width = len(self.tiles.first), len(stream.lanes)
        table = rises.with_idle_ties(stream, -(-(self._run_length(width) + _SPARE_RISES) // width)).ravel()
        return table, stream.first(1).below(n_sweeps * count, _SPARE_RISES, Use.CHOICE).reshape(
            n_sweeps, count
        )

    def downhill(self, width: int) -> Any:
        return jnp.zeros(self._run_length(width), self.bias.dtype), jnp.zeros(
            (1, len(self.tiles.first)), jnp.int32
        )

    def sweeps(
        self, problem: ModelProblem, bits: jax.Array, drawn: tuple, factors: AnyArray = None
    ) -> jax.Array:
        """Each sweep's thresholds are multiplied by its factor, if it has one."""
        table, places = drawn

        def flip(
            table: jax.Array, places: jax.Array, index: jax.Array, _: jax.Array, sites: list[Site]
        ) -> tuple:
            bits = []
            for part, (signs, fields, is_complete) in enumerate(sites):
                rise = rows_from(table, row_at(places, index) + part * signs.size, signs.size).reshape(
                    signs.shape
                )
                bits.append((signs > 0) ^ (is_complete & (-2 * signs * fields < rise)))
            return places, bits

        def sweep(words: jax.Array, drawn: tuple) -> tuple[jax.Array, None]:
            places, factor = drawn
            scaled = table if factor is None else computed_once(factor * table)
            return self._pass(problem, words, functools.partial(flip, scaled), places)[0], None

        words, _ = jax.lax.scan(sweep, self._words(bits), (places, factors))
        return jnp.concatenate(self._split(words), axis=1)[: len(bits), : bits.shape[1]].astype(bits.dtype)
