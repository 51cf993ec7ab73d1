"""A spin model's numbers, laid out as its walk needs them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._discrete.neighbourhood import Prepared, Span, as_floats
from gsa_jax._discrete.spins.dense import DenseSpins
from gsa_jax._discrete.spins.models import SpinModel, Terms
from gsa_jax._discrete.spins.sparse import SparseSpins
from gsa_jax._discrete.spins.tiling import tile
from gsa_jax._discrete.states import States
from gsa_jax._hardware import Hardware

SMALL = 64  # Up to this many spins,
_DENSE = 0.25  # or above this share of couplings, a model is held dense.
_LARGEST_FOR_TABU = 2048  # Of a sparse model. In a larger one, a single flip is not worth scoring them all.
_FLOAT_COST = 3  # Operations for each edge of a spin, if the weights do not fit in bytes.


def _sparse_spins(
    size: int, rows: np.ndarray, columns: np.ndarray, terms: Terms, hardware: Hardware
) -> tuple[SparseSpins, np.ndarray]:
    xp, is_edge = namespace(terms), rows != columns
    sources, targets = np.append(rows[is_edge], columns[is_edge]), np.append(columns[is_edge], rows[is_edge])
    weights, tiling = (
        xp.tile(terms.matrix[is_edge], 2),
        tile(size, sources, targets, hardware.most_tile_shape),
    )
    shape, padding = tiling.tiles.neighbours.shape, (0, tiling.tiles.neighbours.shape[1])
    unit = np.abs(weights[weights != 0]).min(initial=np.inf) if xp is np and weights.any() else 1.0
    fits_bytes = xp is np and bool(
        (weights % unit == 0).all() and np.bincount(sources, np.abs(weights), size).max() / unit < 256
    )
    unit = unit if fits_bytes else 1.0
    if xp is np:
        laid_out = np.zeros(np.prod(shape), np.int32 if fits_bytes else float)
        laid_out[tiling.places] = weights / unit
        sums = np.bincount(sources, np.abs(weights) if fits_bytes else weights, size)
    else:
        laid_out = xp.zeros(np.prod(shape)).at[tiling.places].set(weights)
        sums = xp.bincount(sources, weights, length=size)
    spins = np.argsort(tiling.rows)
    bias, fields = (
        xp.pad(xp.asarray(column)[spins], padding) for column in (terms.fields - sums, terms.fields)
    )
    tiles = tiling.tiles._replace(
        weights=(laid_out.view(np.uint32) if fits_bytes else as_floats(laid_out)).reshape(shape)
    )
    lift = None
    if fits_bytes:
        negative = np.rint(np.bincount(sources, np.maximum(-weights, 0) / unit, size))
        lift = np.pad(negative[spins], padding).astype(np.uint32) * np.uint32(0x01010101)
    unit, bias, fields, offset = as_floats((unit, bias, fields, terms.offset))
    return SparseSpins(tiles, np.int32(tiling.n_tiles), unit, bias, fields, offset, lift), tiling.rows


def _matrix_of(size: int, rows: np.ndarray, columns: np.ndarray, entries: AnyArray) -> AnyArray:
    """The symmetric couplings."""
    matrix: AnyArray
    if is_traced(entries):
        matrix = jnp.zeros((size, size)).at[rows, columns].add(entries)
    else:
        matrix = np.bincount(rows.astype(np.int64) * size + columns, entries, size**2).reshape(size, size)
    return matrix + matrix.T


def _merged(size: int, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """An edge that is given twice would cost twice."""
    keys = np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns)
    pairs, index = np.unique(keys, return_inverse=True)
    return *np.divmod(pairs, size), np.bincount(index, entries, len(pairs))


def sweeps_per_step(size: int) -> int:
    """Enough to hide what is done once in each step."""
    return min(max(2**17 // size, 4), 32) if size > SMALL else 8


def _dense_cost(size: int) -> int:
    return 24 + size // 16


class PreparedSpins(NamedTuple):
    prepared: Prepared
    dense: DenseSpins | None  # The same model for tabu search, if it is sparse and small enough.

    @property
    def has_matrix(self) -> bool:
        return self.dense is not None or isinstance(self.prepared.model, DenseSpins)


def prepare_spins(model: SpinModel, hardware: Hardware) -> PreparedSpins:
    terms = model._terms()
    size = model.size
    pattern = model._pattern
    states = States(size, np.dtype(np.int8), is_signed=model.is_signed)
    unknown = Span(*as_floats((0, 0)))

    if pattern is None or size <= SMALL or len(pattern.rows) > _DENSE * size**2:
        if pattern is None:
            couplings = terms.matrix + terms.matrix.T
        else:
            couplings = _matrix_of(size, pattern.rows, pattern.columns, terms.matrix)
        if is_traced(terms) or size <= SMALL or np.count_nonzero(couplings) > _DENSE * size**2:
            spins = DenseSpins(*as_floats((couplings, terms.fields, terms.offset)))
            return PreparedSpins(Prepared(spins, states, unknown, _dense_cost(size)), dense=None)
        rows, columns = np.nonzero(np.triu(couplings))
        entries = couplings[rows, columns]
    elif is_traced(terms):
        rows, columns, entries = pattern.rows, pattern.columns, terms.matrix
    else:
        rows, columns, entries = _merged(size, pattern.rows, pattern.columns, terms.matrix)

    sparse, order = _sparse_spins(size, rows, columns, terms._replace(matrix=entries), hardware)
    states = dataclasses.replace(states, rows=order)
    is_in_bytes = sparse.chains_per_word > 1
    cost = 2 + len(rows) // size // 4 if is_in_bytes else _FLOAT_COST * (1 + len(rows) // size)
    if size > _LARGEST_FOR_TABU:
        return PreparedSpins(Prepared(sparse, states, unknown, cost), dense=None)
    couplings = _matrix_of(size, order[rows], order[columns], entries)
    dense = DenseSpins(as_floats(couplings), sparse.fields[:size], sparse.offset)
    if cost > _dense_cost(size):
        return PreparedSpins(Prepared(dense, states, unknown, _dense_cost(size)), dense=None)
    return PreparedSpins(Prepared(sparse, states, unknown, cost), dense)
