"""A spin model's numbers, laid out as its walk needs them."""

import functools

import numpy as np

from gsa_jax._arrays import is_traced, namespace
from gsa_jax._discrete.neighbourhood import Prepared, as_floats
from gsa_jax._discrete.spins.models import SpinModel, Terms
from gsa_jax._discrete.spins.tiling import tile
from gsa_jax._discrete.spins.walk import DenseSpins, SparseSpins
from gsa_jax._discrete.states import States
from gsa_jax._hardware import Hardware

SMALL, _DENSE = 64, 0.25  # Up to this many spins, or above this share of couplings, a model is held dense.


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


def prepare_spins(model: SpinModel, hardware: Hardware) -> Prepared:
    terms, size, pattern = model._terms(), model.size, model._pattern
    xp, states = (
        namespace(terms),
        functools.partial(States, size, np.dtype(np.int8), is_signed=model.is_signed),
    )
    if pattern is not None and (size <= SMALL or len(pattern.rows) > _DENSE * size**2):
        matrix = np.zeros((size, size))
        if xp is np:
            np.add.at(matrix, (pattern.rows, pattern.columns), terms.matrix)
        else:
            matrix = xp.asarray(matrix).at[pattern.rows, pattern.columns].add(terms.matrix)
        terms, pattern = terms._replace(matrix=matrix), None
    if pattern is None:
        couplings = terms.matrix + terms.matrix.T
        if is_traced(terms) or size <= SMALL or np.count_nonzero(couplings) > _DENSE * size**2:
            scale = xp.sqrt((couplings**2).sum(axis=1) + terms.fields**2).mean()
            return Prepared(
                DenseSpins(*as_floats((couplings, terms.fields, terms.offset))),
                states(),
                scale,
                8 + size // 16,
            )
        rows, columns = np.nonzero(np.triu(couplings))
        terms = terms._replace(matrix=couplings[rows, columns])
    else:
        rows, columns = pattern.rows, pattern.columns
        if xp is np:  # An edge that is given twice would cost twice.
            pairs, index = np.unique(
                np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns),
                return_inverse=True,
            )
            (rows, columns), terms = (
                np.divmod(pairs, size),
                terms._replace(matrix=np.bincount(index, terms.matrix, len(pairs))),
            )
    lengths = {"minlength" if xp is np else "length": size}
    squares = xp.bincount(np.append(rows, columns), xp.tile(terms.matrix**2, 2), **lengths)
    spins, order = _sparse_spins(size, rows, columns, terms, hardware)
    return Prepared(
        spins, states(order), xp.sqrt(squares + terms.fields**2).mean(), 2 + len(rows) // size // 4
    )
