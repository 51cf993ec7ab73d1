"""A spin model's numbers, laid out as its walk needs them."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._discrete.neighbourhood import Prepared, Span, as_floats
from gsa_jax._discrete.spins.dense import DenseSpins
from gsa_jax._discrete.spins.models import SpinModel, Terms
from gsa_jax._discrete.spins.sparse import SparseSpins
from gsa_jax._discrete.spins.tiling import Tiling, tile
from gsa_jax._discrete.states import States
from gsa_jax._hardware import Hardware

_SMALL = 64  # A model with at most this many spins is held dense.
_DENSE = 0.25  # A model with more than this share of all couplings is held dense.
_LARGEST_FOR_TABU = 2048  # Spins of a sparse model. Beyond, a single flip is not worth scoring them all.
_FLOAT_COST = 3  # Operations for each edge of a spin, if the weights do not fit in bytes.
_FLIPS_PER_STEP = 2**17  # Proposals of one chain, enough to hide what is done once in each step.
_FEWEST_SWEEPS = 4  # In a step.
_MOST_SWEEPS = 32  # In a step.
_SMALL_MODEL_SWEEPS = 8  # In a step.
_ONE_IN_EACH_BYTE = np.uint32(0x01010101)


class _Couplings(NamedTuple):
    """The entries of a sparse matrix. Only the weights may be traced."""

    rows: np.ndarray
    columns: np.ndarray
    weights: AnyArray

    def directed(self, xp: ModuleType) -> "_Couplings":
        """Each entry off the diagonal, in both directions."""
        is_edge = self.rows != self.columns
        rows = self.rows[is_edge]
        columns = self.columns[is_edge]
        weights = xp.tile(self.weights[is_edge], 2)
        return _Couplings(np.append(rows, columns), np.append(columns, rows), weights)

    def merged(self, size: int) -> "_Couplings":
        """With one entry for each pair of spins, since an edge that is given twice would cost twice."""
        lower = np.minimum(self.rows, self.columns).astype(np.int64)
        higher = np.maximum(self.rows, self.columns)
        pairs, index = np.unique(lower * size + higher, return_inverse=True)
        rows, columns = np.divmod(pairs, size)
        return _Couplings(rows, columns, np.bincount(index, self.weights, minlength=len(pairs)))

    def symmetric_matrix(self, size: int) -> AnyArray:
        matrix: AnyArray
        if is_traced(self.weights):
            matrix = jnp.zeros((size, size)).at[self.rows, self.columns].add(self.weights)
        else:
            places = self.rows.astype(np.int64) * size + self.columns
            matrix = np.bincount(places, self.weights, minlength=size**2).reshape(size, size)
        return matrix + matrix.T


class _Weights(NamedTuple):
    """A sparse model's weights, in the form that its tiles hold."""

    tiled: AnyArray  # (tiles, R, K), in units.
    unit: float
    sums: AnyArray  # For each spin, what its field exceeds its bias by.
    lift: np.ndarray | None  # For each spin, if the weights fit in bytes. See `SparseSpins`.


def _byte_unit(size: int, edges: _Couplings) -> float | None:
    """The smallest weight, if all are multiples of it and each spin's sum of them fits in a byte."""
    sizes = np.abs(edges.weights)
    unit = sizes[sizes != 0].min() if sizes.any() else 1.0
    if not (edges.weights % unit == 0).all():
        return None
    largest_sum = np.bincount(edges.rows, sizes, minlength=size).max()
    return unit if largest_sum / unit < 256 else None


def _byte_weights(size: int, edges: _Couplings, tiling: Tiling, unit: float) -> _Weights:
    tiled = np.zeros(tiling.tiles.neighbours.shape, np.int32)
    tiled.ravel()[tiling.places] = edges.weights / unit
    sums = np.bincount(edges.rows, np.abs(edges.weights), minlength=size)
    negative = np.rint(np.bincount(edges.rows, np.maximum(-edges.weights, 0) / unit, minlength=size))
    return _Weights(tiled.view(np.uint32), unit, sums, lift=negative.astype(np.uint32) * _ONE_IN_EACH_BYTE)


def _float_weights(size: int, edges: _Couplings, tiling: Tiling, xp: ModuleType) -> _Weights:
    neighbours = tiling.tiles.neighbours
    flat = xp.zeros(neighbours.size)
    if xp is np:
        flat[tiling.places] = edges.weights
        sums = xp.bincount(edges.rows, edges.weights, minlength=size)
    else:
        flat = flat.at[tiling.places].set(edges.weights)
        sums = xp.bincount(edges.rows, edges.weights, length=size)
    return _Weights(as_floats(flat).reshape(neighbours.shape), unit=1.0, sums=sums, lift=None)


def _sparse_spins(
    size: int, couplings: _Couplings, terms: Terms, hardware: Hardware
) -> tuple[SparseSpins, np.ndarray]:
    """Also returns the row of each spin in a position."""
    xp = namespace(terms)
    edges = couplings.directed(xp)
    tiling = tile(size, edges.rows, edges.columns, hardware.most_tile_shape)
    unit = None if is_traced(terms) else _byte_unit(size, edges)
    if unit is None:
        weights = _float_weights(size, edges, tiling, xp)
    else:
        weights = _byte_weights(size, edges, tiling, unit)

    spins = np.argsort(tiling.rows)
    height = tiling.tiles.neighbours.shape[1]

    def by_row(values: AnyArray) -> AnyArray:
        return xp.pad(xp.asarray(values)[spins], (0, height))

    sparse = SparseSpins(
        tiles=tiling.tiles._replace(weights=weights.tiled),
        n_tiles=np.int32(tiling.n_tiles),
        unit=as_floats(weights.unit),
        bias=as_floats(by_row(terms.fields - weights.sums)),
        fields=as_floats(by_row(terms.fields)),
        offset=as_floats(terms.offset),
        lift=None if weights.lift is None else by_row(weights.lift),
    )
    return sparse, tiling.rows


def sweeps_per_step(size: int) -> int:
    if size <= _SMALL:
        return _SMALL_MODEL_SWEEPS
    return min(max(_FLIPS_PER_STEP // size, _FEWEST_SWEEPS), _MOST_SWEEPS)


def _dense_cost(size: int) -> int:
    """Operations for each proposal."""
    return 24 + size // 16


def _sparse_cost(sparse: SparseSpins, edges_per_spin: int) -> int:
    """Operations for each proposal."""
    if sparse.chains_per_word > 1:
        return 2 + edges_per_spin // sparse.chains_per_word
    return _FLOAT_COST * (1 + edges_per_spin)


class PreparedSpins(NamedTuple):
    prepared: Prepared
    dense: DenseSpins | None  # The same model for tabu search, if it is sparse and small enough.

    @property
    def has_matrix(self) -> bool:
        return self.dense is not None or isinstance(self.prepared.model, DenseSpins)


def _unknown_span() -> Span:
    return as_floats(Span(hot=0, cold=0))


def _prepare_dense(dense: DenseSpins, states: States) -> PreparedSpins:
    return PreparedSpins(Prepared(dense, states, _unknown_span(), _dense_cost(states.dim)), dense=None)


def _prepare_sparse(couplings: _Couplings, terms: Terms, states: States, hardware: Hardware) -> PreparedSpins:
    """A small model also gets a matrix for tabu search, and only that if its sweeps are cheaper."""
    size = states.dim
    sparse, rows = _sparse_spins(size, couplings, terms, hardware)
    states = dataclasses.replace(states, rows=rows)
    cost = _sparse_cost(sparse, edges_per_spin=len(couplings.rows) // size)
    prepared = Prepared(sparse, states, _unknown_span(), cost)
    if size > _LARGEST_FOR_TABU:
        return PreparedSpins(prepared, dense=None)

    reordered = _Couplings(rows[couplings.rows], rows[couplings.columns], couplings.weights)
    dense = DenseSpins(as_floats(reordered.symmetric_matrix(size)), sparse.fields[:size], sparse.offset)
    if cost > _dense_cost(size):
        return _prepare_dense(dense, states)
    return PreparedSpins(prepared, dense)


def prepare_spins(model: SpinModel, hardware: Hardware) -> PreparedSpins:
    """Dense or sparse by the model's size and couplings, whichever way the user gave it."""
    terms = model._terms()
    size = model.size
    pattern = model._pattern
    states = States(size, np.dtype(np.int8), is_signed=model.is_signed)
    most_sparse = _DENSE * size**2

    if pattern is None:
        matrix = terms.matrix + terms.matrix.T
    else:
        couplings = _Couplings(pattern.rows, pattern.columns, terms.matrix)
        if size > _SMALL and len(pattern.rows) <= most_sparse:
            couplings = couplings if is_traced(terms) else couplings.merged(size)
            return _prepare_sparse(couplings, terms, states, hardware)
        matrix = couplings.symmetric_matrix(size)

    if is_traced(terms) or size <= _SMALL or np.count_nonzero(matrix) > most_sparse:
        return _prepare_dense(DenseSpins(*as_floats((matrix, terms.fields, terms.offset))), states)
    rows, columns = np.nonzero(np.triu(matrix))
    return _prepare_sparse(_Couplings(rows, columns, matrix[rows, columns]), terms, states, hardware)
