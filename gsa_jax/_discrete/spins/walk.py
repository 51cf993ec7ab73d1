"""The walk on spins: sweeps of single flips, each scored by its change in energy.

Chains hold bits b, and the spins are s = 2 b - 1. The energy is offset + s J s / 2 + h s, for a symmetric J
with an empty diagonal.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, row_at, rows_from
from gsa_jax._core.chains import Chains, Points, Refined, Walked
from gsa_jax._discrete.neighbourhood import ModelProblem, Rises
from gsa_jax._problem.packing import static_field
from gsa_jax._tsallis.stream import Stream, Use

_SPARE_RISES = 4096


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

    def energies(self, problem: ModelProblem, bits: jax.Array) -> jax.Array:
        signs = self._signs(bits)
        return self.offset + jnp.sum(
            signs * (self._product(self.couplings, signs) / 2 + self.fields[:, None]), axis=0
        )

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Any:
        return rises(stream, n_sweeps * len(self.fields)).reshape(n_sweeps, len(self.fields), -1)

    def downhill(self, width: int) -> Any:
        return jnp.zeros((1, len(self.fields), width), self.fields.dtype)

    def sweeps(self, problem: ModelProblem, bits: jax.Array, rises: Any) -> jax.Array:
        def flip(signs: jax.Array, site: tuple) -> tuple[jax.Array, None]:
            index, couplings, field, rise = site
            own = row_at(signs, index)
            is_accepted = -2 * own * (self._product(couplings, signs) + field) < rise
            return _put(signs, index, jnp.where(is_accepted, -own, own)[None]), None

        def sweep(signs: jax.Array, rises: jax.Array) -> tuple[jax.Array, None]:
            return jax.lax.scan(flip, signs, (jnp.arange(len(bits)), self.couplings, self.fields, rises))

        return (jax.lax.scan(sweep, self._signs(bits), rises)[0] > 0).astype(bits.dtype)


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
                return words if bits is None else _put(
                    words, tile.first, computed_once(self._join(bits))
                ), after

            words, state = problem.pacing.if_needed(tile.n_complete > 0, visited, (words, state))
            return words, sums, state

        def maybe(carry: tuple, index: jax.Array) -> tuple[tuple, None]:
            return problem.pacing.if_needed(index < self.n_tiles, lambda: take(index, *carry), carry), None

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

    def _run_length(self, width: int) -> int:
        return self._height * (width + -width % self.chains_per_word)

    def draw(self, stream: Stream, n_sweeps: int, rises: Rises) -> Any:
        """A threshold would cost more than its flip, so each tile reads a random run of one table."""
        count, width = len(self.tiles.first), len(stream.lanes)
        table = rises(stream, -(-(self._run_length(width) + _SPARE_RISES) // width)).ravel()
        return table, stream.first(1).below(n_sweeps * count, _SPARE_RISES, Use.CHOICE).reshape(
            n_sweeps, count
        )

    def downhill(self, width: int) -> Any:
        return jnp.zeros(self._run_length(width), self.bias.dtype), jnp.zeros(
            (1, len(self.tiles.first)), jnp.int32
        )

    def sweeps(self, problem: ModelProblem, bits: jax.Array, rises: Any) -> jax.Array:
        table, places = rises

        def flip(places: jax.Array, index: jax.Array, first: jax.Array, sites: list[Site]) -> tuple:
            bits = []
            for part, (signs, fields, is_complete) in enumerate(sites):
                rise = rows_from(table, row_at(places, index) + part * signs.size, signs.size).reshape(
                    signs.shape
                )
                bits.append((signs > 0) ^ (is_complete & (-2 * signs * fields < rise)))
            return places, bits

        words = jax.lax.scan(
            lambda words, places: self._pass(problem, words, flip, places), self._words(bits), places
        )[0]
        return jnp.concatenate(self._split(words), axis=1)[: len(bits), : bits.shape[1]].astype(bits.dtype)


class Sweeps(NamedTuple):
    """Some sweeps, after which the energy is worked out afresh, so that no rounding error builds up."""

    rises: Any
    n_sweeps: int
    is_start: jax.Array

    def walk(self, problem: ModelProblem, chains: Chains) -> Walked:
        model, before = problem.model, chains.current.position
        bits = problem.pacing.when(
            ~self.is_start,
            lambda: model.sweeps(problem, before, self.rises),
            before,
        )
        current = Points(bits, problem.evaluate(bits))
        changed = jnp.mean(bits != before, axis=0, dtype=jnp.float32)
        evals = jnp.where(self.is_start, 1, self.n_sweeps * len(bits)) * bits.shape[1]
        return Walked(Chains(current, chains.best.or_better(current)), changed, evals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flips:
    n_sweeps: int = static_field()

    def evals_per_step(self, problem: ModelProblem) -> int:
        return self.n_sweeps * problem.box.dim

    def place(self, problem: ModelProblem, stream: Stream, known: AnyArray | None) -> AnyArray:
        words = stream.bits(-(-problem.box.dim // 32), Use.RESTART)
        shifts = namespace(words).arange(32, dtype=np.uint32)[:, None]
        return (words[:, None] >> shifts & 1).astype(np.int8).reshape(-1, words.shape[1])[: problem.box.dim]

    def draw(self, problem: ModelProblem, stream: Stream, rises: Rises, is_start: jax.Array) -> Sweeps:
        return Sweeps(problem.model.draw(stream, self.n_sweeps, rises), self.n_sweeps, is_start)

    def cost(self, problem: ModelProblem) -> int:
        return problem.box.dim + 1

    def refine(self, problem: ModelProblem, position: jax.Array, budget: jax.Array) -> Refined:
        """Sweep downhill until no flip lowers the energy."""
        size, count = position.shape

        def sweep(carry: tuple) -> tuple:
            bits = problem.model.sweeps(problem, carry[0], problem.model.downhill(count))
            return bits, (bits == carry[0]).all(axis=0), carry[2] + size

        start = position, jnp.zeros(count, bool), jnp.int32(1)
        bits, is_done, evals = jax.lax.while_loop(
            lambda carry: ~carry[1].all() & (carry[2] + size <= budget), sweep, start
        )
        return Refined(Points(bits, problem.evaluate(bits)), is_done, evals * count, 0)
