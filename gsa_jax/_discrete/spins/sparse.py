"""Spins with few neighbours each, laid out in tiles. The energy is that of `dense.py`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, ceil_div, computed_once, put_rows, row_at, rows_from
from gsa_jax._discrete.neighbourhood import FreshRises, ModelProblem, Rises
from gsa_jax._tsallis.stream import Stream, Use

_BYTES_PER_WORD = 4
_SPARE_RISES = 4096  # Thresholds in the table beyond one tile's, so the number of places a tile can begin at.
_N_MEASURED = 2  # Chains whose flips are measured to find the range of temperatures.


class Tiles(NamedTuple):
    """A sparse model's edges, in equal tiles of R rows with K neighbours each. Unused places have weight 0.

    A tile's rows are consecutive spins of one graph colour, so they can flip together. Spins with more than K
    neighbours take several tiles. A hub has tiles to itself, with its neighbours spread over all the rows.
    """

    neighbours: AnyArray  # (tiles, R, K)
    weights: AnyArray  # (tiles, R, K)
    first: AnyArray  # (tiles,): the spin of row 0.
    is_new: AnyArray  # (tiles,): whether the tile holds its rows' first neighbours.
    n_complete: AnyArray  # (tiles,): the number of rows whose last neighbours it holds.
    is_hub: AnyArray | None  # (tiles,), or None if the model has no hub.


class Edges(NamedTuple):
    """A sparse model as a list of edges, each in both directions. Padding has the weight 0."""

    sources: jax.Array
    targets: jax.Array
    weights: jax.Array
    fields: jax.Array  # One for each spin.


class Site(NamedTuple):
    """A tile's spins, for the chains that lie in one byte of the words."""

    signs: jax.Array
    fields: jax.Array
    is_complete: jax.Array  # The rows whose local fields are whole.

    def flipped(self, rises: jax.Array) -> jax.Array:
        """The bits, once each flip that these thresholds allow has been made."""
        is_flipped = self.is_complete & (-2 * self.signs * self.fields < rises)
        return (self.signs > 0) ^ is_flipped


class Thresholds(NamedTuple):
    """A threshold would cost more than its flip, so each tile reads a random run of one table."""

    table: jax.Array
    places: jax.Array  # (sweeps, tiles): where each run begins.


class _Pass(NamedTuple):
    """What a pass over the tiles carries from one to the next."""

    words: jax.Array
    sums: jax.Array  # Of the present rows' weighted neighbours, over their tiles so far.
    state: PyTree  # The visitor's own.


# From its state, a tile's index, first spin and sites, to its next state and any new bits for the sites.
_Visitor = Callable[[PyTree, jax.Array, jax.Array, list[Site]], tuple[PyTree, list[jax.Array] | None]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseSpins:
    """A sweep holds its bits in words, each a float for one chain or a uint32 with a byte for each of four.

    Bytes are used if the weights are whole numbers of a unit, and each spin's sizes sum to under 256 units.
    """

    tiles: Tiles
    n_tiles: AnyArray  # Those in use. The rest round up the shape, so that similar graphs share a program.
    unit: AnyArray  # Of the weights.
    bias: AnyArray  # A spin's local field is this plus twice the sum of its tiles. Padded by R.
    fields: AnyArray
    offset: AnyArray
    # For uint32 words: what the negative weights can take from each byte. Adding it undoes any borrowing
    # between them.
    lift: AnyArray | None

    @property
    def chains_per_word(self) -> int:
        return 1 if self.lift is None else _BYTES_PER_WORD

    @property
    def _height(self) -> int:
        return self.tiles.weights.shape[1]

    def sweep_bytes(self, n_sweeps: int) -> int:
        """For each chain: its words, and the neighbours that one tile gathers."""
        return 2 * (self.bias.size + math.prod(self.tiles.weights.shape[1:])) * self.bias.dtype.itemsize

    def _join(self, parts: list[jax.Array]) -> jax.Array:
        if self.chains_per_word == 1:
            return parts[0].astype(self.bias.dtype)
        shifted = (part.astype(jnp.uint32) << 8 * byte for byte, part in enumerate(parts))
        return functools.reduce(jnp.bitwise_or, shifted)

    def _split(self, words: jax.Array) -> list[jax.Array]:
        if self.chains_per_word == 1:
            return [words]
        parts = ((words >> 8 * byte) & 0xFF for byte in range(_BYTES_PER_WORD))
        return [part.astype(jnp.int32).astype(self.bias.dtype) for part in parts]

    def _words(self, bits: jax.Array) -> jax.Array:
        padded = jnp.pad(bits, [(0, self._height), (0, -bits.shape[1] % self.chains_per_word)])
        return self._join(jnp.split(padded, self.chains_per_word, axis=1))

    def _bits(self, words: jax.Array, *, like: jax.Array) -> jax.Array:
        size, width = like.shape
        return jnp.concatenate(self._split(words), axis=1)[:size, :width].astype(like.dtype)

    def _sites(self, words: jax.Array, sums: jax.Array, tile: Tiles) -> list[Site]:
        own = rows_from(words, tile.first, self._height)
        bias = rows_from(self.bias[:, None], tile.first, self._height)
        if tile.is_hub is not None:
            sums = jnp.where(tile.is_hub, sums.sum(axis=0, dtype=sums.dtype), sums)
        if self.lift is not None:
            sums += rows_from(self.lift[:, None], tile.first, self._height)
        is_complete = jnp.arange(self._height, dtype=jnp.int32)[:, None] < tile.n_complete
        pairs = zip(self._split(own), self._split(sums), strict=True)
        return [Site(2 * bits - 1, bias + 2 * self.unit * part, is_complete) for bits, part in pairs]

    def _visit_tile(self, problem: ModelProblem, visit: _Visitor, carried: _Pass, index: jax.Array) -> _Pass:
        words, sums, state = carried
        tile = jax.tree.map(lambda field: row_at(field, index), self.tiles)
        neighbours = words.at[tile.neighbours].get(mode="promise_in_bounds", wrap_negative_indices=False)
        earlier_sums = jnp.where(tile.is_new, 0, sums)
        tile_sums = jnp.sum(tile.weights[..., None] * neighbours, axis=1, dtype=words.dtype)
        sums = computed_once(earlier_sums + tile_sums)

        def visited() -> tuple[jax.Array, PyTree]:
            next_state, bits = visit(state, index, tile.first, self._sites(words, sums, tile))
            if bits is None:
                return words, next_state
            return put_rows(words, tile.first, computed_once(self._join(bits))), next_state

        words, state = problem.control_flow.if_needed(tile.n_complete > 0, visited, (words, state))
        return _Pass(words, sums, state)

    def _pass(self, problem: ModelProblem, words: jax.Array, visit: _Visitor, state: PyTree) -> _Pass:
        """Go through the tiles in order, and call `visit` at each that completes some rows."""

        def advance(carried: _Pass, index: jax.Array) -> tuple[_Pass, None]:
            visit_tile = functools.partial(self._visit_tile, problem, visit, carried, index)
            return problem.control_flow.if_needed(index < self.n_tiles, visit_tile, carried), None

        start = _Pass(words, sums=jnp.zeros_like(words[: self._height]), state=state)
        end, _ = jax.lax.scan(advance, start, jnp.arange(len(self.tiles.first), dtype=jnp.int32))
        return end

    def energies(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        def add(
            totals: list[jax.Array], index: jax.Array, first: jax.Array, sites: list[Site]
        ) -> tuple[list[jax.Array], None]:
            own = rows_from(self.fields, first, self._height)[:, None]
            terms = (jnp.where(site.is_complete, site.signs * (site.fields + own), 0) for site in sites)
            return [total + term for total, term in zip(totals, terms, strict=True)], None

        words = self._words(bits)
        zeros = self._split(jnp.zeros_like(words[: self._height]))
        totals = self._pass(problem, words, add, state=zeros).state
        doubled = jnp.concatenate(totals, axis=1).sum(axis=0)
        return self.offset + doubled[: bits.shape[1]] / 2

    def edges(self, size: int) -> Edges:
        tiles = self.tiles
        rows: AnyArray = np.arange(self._height, dtype=np.int32)
        if tiles.is_hub is not None:  # All the rows of a hub's tile belong to its first spin.
            rows = jnp.where(tiles.is_hub[:, None], 0, rows)
        sources = jnp.broadcast_to((tiles.first[:, None] + rows)[..., None], tiles.neighbours.shape)
        weights = tiles.weights if self.lift is None else tiles.weights.view(jnp.int32)
        return Edges(
            sources=jnp.minimum(sources.ravel(), size - 1),
            targets=tiles.neighbours.ravel().astype(jnp.int32),
            weights=self.unit * weights.ravel().astype(self.unit.dtype),
            fields=self.fields[:size],
        )

    def flip_changes(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        """The change in energy that each single flip would make, for the first few chains."""
        edges = self.edges(len(bits))
        signs = 2 * bits[:, :_N_MEASURED].astype(self.fields.dtype) - 1
        pulls = edges.weights[:, None] * signs[edges.targets]
        local_fields = jnp.broadcast_to(edges.fields[:, None], signs.shape).at[edges.sources].add(pulls)
        return -2 * signs * local_fields

    def _run_length(self, width: int) -> int:
        """The thresholds that one tile reads, for so many chains rounded up to whole words."""
        return self._height * (width + -width % self.chains_per_word)

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Thresholds:
        n_tiles = len(self.tiles.first)
        width = len(stream.lanes)
        table_length = self._run_length(width) + _SPARE_RISES
        table = rises.with_idle_ties(stream, ceil_div(table_length, width)).ravel()
        places = stream.first(1).below(n_sweeps * n_tiles, _SPARE_RISES, Use.CHOICE)
        return Thresholds(table, places.reshape(n_sweeps, n_tiles))

    def downhill(self, width: int) -> Thresholds:
        """The draws of one sweep that accepts no rise."""
        table = jnp.zeros(self._run_length(width), self.bias.dtype)
        return Thresholds(table, places=jnp.zeros((1, len(self.tiles.first)), jnp.int32))

    def sweeps(
        self, problem: ModelProblem, bits: jax.Array, drawn: Thresholds, factors: AnyArray = None
    ) -> jax.Array:
        """Each sweep's thresholds are multiplied by its factor, if it has one."""

        def flip(
            table: jax.Array, places: jax.Array, index: jax.Array, first: jax.Array, sites: list[Site]
        ) -> tuple[jax.Array, list[jax.Array]]:
            bits = []
            for byte, site in enumerate(sites):
                place = row_at(places, index) + byte * site.signs.size
                bits.append(site.flipped(rows_from(table, place, site.signs.size).reshape(site.signs.shape)))
            return places, bits

        def sweep(words: jax.Array, inputs: tuple[jax.Array, AnyArray]) -> tuple[jax.Array, None]:
            places, factor = inputs
            table = drawn.table if factor is None else computed_once(factor * drawn.table)
            return self._pass(problem, words, functools.partial(flip, table), state=places).words, None

        words, _ = jax.lax.scan(sweep, self._words(bits), (drawn.places, factors))
        return self._bits(words, like=bits)

    def exact_sweeps(
        self, problem: ModelProblem, bits: jax.Array, rises: FreshRises, n_sweeps: int
    ) -> jax.Array:
        """Sweeps that keep Boltzmann's distribution. With a table of thresholds, chains err alike."""

        def flip(
            row: jax.Array, index: jax.Array, first: jax.Array, sites: list[Site]
        ) -> tuple[jax.Array, list[jax.Array]]:
            height, n_words = sites[0].signs.shape
            parts = (rises(row + byte * height, height)[:, :n_words] for byte in range(len(sites)))
            return row + len(sites) * height, list(map(Site.flipped, sites, parts))

        def sweep(carried: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
            words, row = carried
            end = self._pass(problem, words, flip, state=row)
            return (end.words, end.state), None

        (words, _), _ = jax.lax.scan(sweep, (self._words(bits), jnp.int32(0)), length=n_sweeps)
        return self._bits(words, like=bits)
