"""Checking bounds and starting points, and flattening them into one search space."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, float_dtype, from_pandas, is_array, is_traced, namespace
from gsa_jax._limits import check_coordinates
from gsa_jax._problem.bounds import as_bounds
from gsa_jax._problem.box import build_box
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.leaves import Leaf, fullest_field, read_leaves
from gsa_jax._problem.packing import pack

_N_SAMPLES = 4


class Space(NamedTuple):
    box: Any  # A `Box`, or `States`.
    layout: Layout
    starts: AnyArray | None  # Positions, (D, n): x0 as one column, or one column for each chain.
    is_valid: AnyArray  # False if traced bounds or starts break a rule that would otherwise raise.
    searched_leaves: tuple[int, ...] = ()  # Their places among the point's leaves, frozen ones too.

    def samples(self) -> np.ndarray:
        """A few flat points, (n, D), that are the same in every call. The first start is among them."""
        start = None if self.starts is None else np.asarray(self.starts[:, :1])
        positions = self.box.samples(np.random.default_rng(0), _N_SAMPLES, start)
        if start is not None:
            positions = np.hstack([start, positions[:, 1:]])
        return np.asarray(self.box.decode(positions)).T


class _Columns(NamedTuple):
    """One leaf's share of the flat vector."""

    lower: AnyArray
    upper: AnyArray
    integer: AnyArray
    log: AnyArray
    periodic: AnyArray
    starts: AnyArray | None


class _Checks:
    """Raises at the first broken rule that is known now, and collects those that are traced."""

    def __init__(self) -> None:
        self.is_valid: AnyArray = np.True_

    def require(
        self, holds: AnyArray, leaf: Leaf, shape: tuple[int, ...], fault: str, *shown: AnyArray
    ) -> None:
        if is_traced(holds):
            self.is_valid = jnp.all(holds) & self.is_valid
        elif not np.all(holds):
            row, column = np.argwhere(~np.asarray(holds))[0]
            index = ", ".join(str(i) for i in np.unravel_index(row, shape))
            place = f"{leaf.name}[{index}]" if shape else leaf.name
            place += f" (coordinate {index})" if leaf.name == "x" and len(shape) == 1 else ""
            values = ("?" if is_traced(v) else np.broadcast_to(v, holds.shape)[row, column] for v in shown)
            raise ValueError(fault.format(*values, place=place, chain=column))


def _numbers(name: str, leaf: Leaf, value: Any, default: float) -> AnyArray:
    if value is None:
        return np.float64(default)
    if is_traced(value):
        return jnp.asarray(value).astype(float)
    try:
        return np.asarray(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} for {leaf.name} must be real numbers, got {value!r}.") from None


def _round_inward(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """The limits in `dtype`, moved inside the given ones where rounding put them outside."""
    if is_traced(lower, upper):
        return lower.astype(dtype), upper.astype(dtype)
    low, high, infinity = lower.astype(dtype), upper.astype(dtype), np.asarray(np.inf, dtype)
    raised = np.where(low.astype(float) < lower, np.nextafter(low, infinity), low)
    lowered = np.where(high.astype(float) > upper, np.nextafter(high, -infinity), high)
    return np.where(raised <= lowered, raised, low), np.where(raised <= lowered, lowered, high)


def _read_leaf(
    leaf: Leaf, source: str | None, may_broadcast: bool, dtype: np.dtype, checks: _Checks
) -> tuple[tuple[int, ...], _Columns]:
    """The leaf's shape and its checked columns. `source` names the argument that its value came from."""
    given = [_numbers("bounds", leaf, leaf.lower, -np.inf), _numbers("bounds", leaf, leaf.upper, np.inf)]
    given += [_numbers("bounds", leaf, flag, 0) for flag in (leaf.integer, leaf.log, leaf.periodic)]
    shapes = [array.shape for array in given]
    try:
        shape = bounds_shape = np.broadcast_shapes(*shapes)
    except ValueError:
        named = "lower {}, upper {}, integer {}, log {}, periodic {}".format(*shapes)
        raise ValueError(f"bounds for {leaf.name} have shapes that do not match: {named}.") from None

    starts = None
    if source is not None:
        values = _numbers(source, leaf, leaf.value, np.nan)
        if source == "starts" and (values.ndim == 0 or len(values) == 0):
            raise ValueError(f"starts for {leaf.name} needs a leading axis with one start for each chain.")
        values = values if source == "starts" else values[None]
        shape = values.shape[1:]
        fits = all(n in (1, m) for n, m in zip(bounds_shape[::-1], shape[::-1], strict=False))
        if not (fits and len(bounds_shape) <= len(shape) if may_broadcast else shape == bounds_shape):
            raise ValueError(
                f"{source} gives {leaf.name} the shape {shape}, but its bounds have {bounds_shape}."
            )
        starts = values.reshape(len(values), -1).T
    check_coordinates(math.prod(shape))
    lower, upper, *flags = (namespace(a).broadcast_to(a, shape).reshape(-1, 1) for a in given)
    integer, log, periodic = (flag != 0 for flag in flags)

    def require(holds: AnyArray, fault: str, *shown: AnyArray) -> None:
        checks.require(holds, leaf, shape, fault, *shown)

    xp, limits = namespace(lower, upper, integer), "({}, {})"
    require((lower == lower) & (upper == upper), f"bounds for {{place}} are NaN: {limits}.", lower, upper)
    require(lower <= upper, "bounds for {place}: lower {} is above upper {}.", lower, upper)
    require((lower < np.inf) & (upper > -np.inf), f"bounds for {{place}} are empty: {limits}.", lower, upper)
    whole = xp.where(integer, xp.ceil(lower), lower), xp.where(integer, xp.floor(upper), upper)
    require(whole[0] <= whole[1], f"bounds for {{place}} hold no integer: {limits}.", lower, upper)
    low, high = _round_inward(*whole, dtype)
    require(~log | (low > 0), "bounds for {place} are logarithmic, so lower must be positive, not {}.", lower)
    has_period = xp.isfinite(low) & xp.isfinite(high) & ~log
    require(~periodic | has_period, "bounds for {place} are periodic, so they must be finite and not log.")

    if starts is None:
        fault = f"bounds for {{place}} are not finite, {limits}, so x0 or starts must say where to begin."
        require(xp.isfinite(low) & xp.isfinite(high), fault, lower, upper)
        return shape, _Columns(low, high, integer, log, periodic, None)

    xp, which = namespace(starts, low, high), "x0" if source == "x0" else "starts[{chain}]"
    rounded = starts.astype(dtype)
    inside = (rounded >= lower.astype(dtype)) & (rounded <= upper.astype(dtype)) & xp.isfinite(rounded)
    require(inside, f"{which} has {{place}} = {{}}, outside its bounds {limits}.", starts, lower, upper)
    require(~integer | (starts == xp.round(starts)), f"{which} has {{place}} = {{}}, not an integer.", starts)
    return shape, _Columns(low, high, integer, log, periodic, xp.clip(rounded, low, high))


def _is_frozen(columns: _Columns) -> bool:
    return not is_traced(columns.lower, columns.upper) and bool(np.all(columns.lower == columns.upper))


def _leaf_dtype(leaf: Leaf, default: np.dtype) -> np.dtype:
    if is_array(leaf.value) and jnp.issubdtype(leaf.value.dtype, jnp.floating):
        return np.dtype(jax.dtypes.canonicalize_dtype(leaf.value.dtype))
    return default


@np.errstate(over="ignore", invalid="ignore")
def build_space(bounds: Any, x0: PyTree = None, starts: PyTree = None) -> Space:
    if x0 is not None and starts is not None:
        raise ValueError("Give x0 or starts, not both: to keep a known point, make it one of the starts.")
    x0, starts = from_pandas((x0, starts))
    source = "x0" if x0 is not None else "starts" if starts is not None else None
    if bounds is None and source is None:
        raise ValueError("Without bounds, x0 or starts must say where to begin.")
    bounds, may_broadcast = as_bounds(bounds)
    point = fullest_field(bounds) if source is None else starts if x0 is None else x0
    leaves, structure = read_leaves(point, bounds)
    searched = {index: leaf for index, leaf in enumerate(leaves) if leaf.is_searched}

    # The point's own dtype comes first, then that of the bounds, then JAX's default.
    values = [v for v in jax.tree.leaves([leaf.value for leaf in searched.values()]) if is_array(v)]
    has_floats = any(jnp.issubdtype(v.dtype, jnp.floating) for v in values)
    dtype = float_dtype(*(values if has_floats else jax.tree.leaves((bounds.lower, bounds.upper))))

    checks = _Checks()
    read = {
        i: _read_leaf(leaf, source, may_broadcast, _leaf_dtype(leaf, dtype), checks)
        for i, leaf in searched.items()
    }
    if not sum(columns.lower.size for _, columns in read.values()):
        raise ValueError(f"{source or 'bounds'} is empty: there is no coordinate to search.")
    if len({columns.starts.shape[1] for _, columns in read.values() if columns.starts is not None}) > 1:
        raise ValueError("starts must have the same leading axis in every leaf.")

    # A frozen leaf is left out of the search, unless nothing else is there to search.
    moving = [index for index, (_, columns) in read.items() if not _is_frozen(columns)] or list(read)
    unsearched, slots = [leaf.value for leaf in leaves], list[Slot]()
    for index, (shape, columns) in read.items():
        unsearched[index] = None if index in moving else columns.lower.reshape(shape)
        if index in moving:
            slots.append(Slot(index, slots[-1].end if slots else 0, shape, columns.lower.dtype))

    def join(*parts: AnyArray) -> AnyArray:
        return namespace(parts).concatenate([p if p.dtype == bool else p.astype(dtype) for p in parts])

    check_coordinates(slots[-1].end)
    box, positions = build_box(*jax.tree.map(join, *(read[index][1] for index in moving)))
    layout = Layout(pack(unsearched), tuple(slots), structure)
    return Space(box, layout, positions, checks.is_valid, tuple(searched))
