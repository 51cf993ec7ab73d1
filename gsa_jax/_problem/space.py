"""Checking bounds and starting points, and flattening them into one search space."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from gsa_jax._arrays import AnyArray, PyTree, float_dtype, from_pandas, is_array, is_traced, namespace
from gsa_jax._limits import check_coordinates
from gsa_jax._problem.bounds import Bounds, as_bounds
from gsa_jax._problem.box import build_box
from gsa_jax._problem.columns import Checks, Columns, Shape, read_columns
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.leaves import Leaf, fullest_field, read_leaves
from gsa_jax._problem.packing import pack

_N_SAMPLES = 4  # Points at which a function is tried before the search.


class Space(NamedTuple):
    box: Any  # A `Box`, or `States`.
    layout: Layout
    starts: AnyArray | None  # Positions, (D, n): x0 as one column, or one column for each chain.
    is_valid: AnyArray  # False if traced bounds or starts break a rule that would otherwise raise.
    searched_leaves: tuple[int, ...] = ()  # Indices into the point's leaves. Frozen ones count too.

    def samples(self) -> np.ndarray:
        """A few flat points, (n, D), that are the same in every call. The first start is among them."""
        start = None if self.starts is None else np.asarray(self.starts[:, :1])
        positions = self.box.samples(np.random.default_rng(0), _N_SAMPLES, start)
        if start is not None:
            positions = np.hstack([start, positions[:, 1:]])
        return np.asarray(self.box.decode(positions)).T


def _search_dtype(searched: list[Leaf], bounds: Bounds) -> np.dtype:
    """The point's own dtype comes first, then that of the bounds, then JAX's default."""
    arrays = [value for value in jax.tree.leaves([leaf.value for leaf in searched]) if is_array(value)]
    if any(jnp.issubdtype(array.dtype, jnp.floating) for array in arrays):
        return float_dtype(*arrays)
    return float_dtype(*jax.tree.leaves((bounds.lower, bounds.upper)))


def _leaf_dtype(leaf: Leaf, default: np.dtype) -> np.dtype:
    if is_array(leaf.value) and jnp.issubdtype(leaf.value.dtype, jnp.floating):
        return np.dtype(jax.dtypes.canonicalize_dtype(leaf.value.dtype))
    return default


def _check_sizes(columns: list[Columns], source: str | None) -> None:
    if not any(part.lower.size for part in columns):
        raise ValueError(f"{source or 'bounds'} is empty: there is no coordinate to search.")
    start_counts = {part.starts.shape[1] for part in columns if part.starts is not None}
    if len(start_counts) > 1:
        raise ValueError("starts must have the same leading axis in every leaf.")


def _build_layout(
    leaves: list[Leaf], structure: PyTreeDef, shapes: dict[int, Shape], columns: dict[int, Columns]
) -> Layout:
    """`shapes` and `columns` have an entry for each searched leaf, by its index."""
    # A frozen leaf is left out of the search, unless nothing else is there to search.
    are_all_frozen = all(part.is_frozen for part in columns.values())
    unsearched = [leaf.value for leaf in leaves]
    slots: list[Slot] = []
    for index, part in columns.items():
        if part.is_frozen and not are_all_frozen:
            unsearched[index] = part.lower.reshape(shapes[index])
        else:
            unsearched[index] = None
            offset = slots[-1].end if slots else 0
            slots.append(Slot(index, offset, shapes[index], part.lower.dtype))
    check_coordinates(slots[-1].end)
    return Layout(pack(unsearched), tuple(slots), structure)


def _joined(columns: list[Columns], dtype: np.dtype) -> Columns:
    def join(*parts: AnyArray) -> AnyArray:
        converted = [part if part.dtype == bool else part.astype(dtype, copy=False) for part in parts]
        return namespace(parts).concatenate(converted)

    joined = jax.tree.map(join, *columns)
    if joined.starts is None:
        return joined
    if is_traced(joined):
        return joined._replace(starts=jnp.clip(joined.starts, joined.lower, joined.upper))
    np.clip(joined.starts, joined.lower, joined.upper, out=joined.starts)  # In place, since they may be many.
    return joined


@np.errstate(over="ignore", invalid="ignore")
def build_space(bounds: Any, x0: PyTree = None, starts: PyTree = None) -> Space:
    if x0 is not None and starts is not None:
        raise ValueError("Give x0 or starts, not both: to keep a known point, make it one of the starts.")
    x0, starts = from_pandas((x0, starts))
    if bounds is None and x0 is None and starts is None:
        raise ValueError("Without bounds, x0 or starts must say where to begin.")
    bounds, may_broadcast = as_bounds(bounds)
    if x0 is not None:
        source = "x0"
        point = x0
    elif starts is not None:
        source = "starts"
        point = starts
    else:
        source = None
        point = fullest_field(bounds)

    leaves, structure = read_leaves(point, bounds)
    searched = {index: leaf for index, leaf in enumerate(leaves) if leaf.is_searched}
    dtype = _search_dtype(list(searched.values()), bounds)

    checks = Checks()
    shapes = {}
    columns = {}
    for index, leaf in searched.items():
        leaf_dtype = _leaf_dtype(leaf, default=dtype)
        shapes[index], columns[index] = read_columns(leaf, source, may_broadcast, leaf_dtype, checks)
    _check_sizes(list(columns.values()), source)

    layout = _build_layout(leaves, structure, shapes, columns)
    box, positions = build_box(*_joined([columns[slot.leaf] for slot in layout.slots], dtype))
    return Space(box, layout, positions, checks.is_valid, searched_leaves=tuple(searched))
