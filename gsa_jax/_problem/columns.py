"""One leaf's bounds and starting values, checked and laid out with one row for each coordinate."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_array, is_traced, namespace
from gsa_jax._limits import check_coordinates
from gsa_jax._problem.leaves import Leaf

Shape = tuple[int, ...]
_Require = Callable[..., None]  # `Checks.require`, given one leaf and its limits.


class Columns(NamedTuple):
    """One leaf's share of the flat vector."""

    lower: AnyArray
    upper: AnyArray
    integer: AnyArray
    log: AnyArray
    periodic: AnyArray
    starts: AnyArray | None = None

    @property
    def is_frozen(self) -> bool:
        return not is_traced(self.lower, self.upper) and bool(np.all(self.lower == self.upper))


class Checks:
    """Raises at the first broken rule that is known now, and collects those that are traced."""

    def __init__(self) -> None:
        self.is_valid: AnyArray = np.True_

    def require(self, leaf: Leaf, shape: Shape, holds: AnyArray, fault: str, **shown: AnyArray) -> None:
        """`fault` is a template for the message. It may name `place`, `chain` and the arrays in `shown`."""
        if is_traced(holds):
            self.is_valid = jnp.all(holds) & self.is_valid
        elif not np.all(holds):
            row, chain = np.argwhere(~np.asarray(holds))[0]
            entries = {
                name: "?" if is_traced(array) else np.broadcast_to(array, holds.shape)[row, chain]
                for name, array in shown.items()
            }
            raise ValueError(fault.format(place=_place(leaf, shape, row), chain=chain, **entries))


def _place(leaf: Leaf, shape: Shape, row: int) -> str:
    """How a message names one coordinate of the leaf."""
    if not shape:
        return leaf.name
    index = ", ".join(str(i) for i in np.unravel_index(row, shape))
    if leaf.name == "x" and len(shape) == 1:
        return f"x[{index}] (coordinate {index})"
    return f"{leaf.name}[{index}]"


def _numbers(name: str, leaf: Leaf, value: Any, default: float) -> AnyArray:
    if value is None:
        return np.float64(default)
    if is_traced(value):
        return jnp.asarray(value).astype(float)
    try:
        return np.asarray(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} for {leaf.name} must be real numbers, got {value!r}.") from None


def _read_bounds(leaf: Leaf) -> tuple[list[AnyArray], Shape]:
    """The leaf's two limits and three flags as numbers, and the shape that they broadcast to."""
    fields = [
        _numbers("bounds", leaf, leaf.lower, default=-np.inf),
        _numbers("bounds", leaf, leaf.upper, default=np.inf),
        _numbers("bounds", leaf, leaf.integer, default=0),
        _numbers("bounds", leaf, leaf.log, default=0),
        _numbers("bounds", leaf, leaf.periodic, default=0),
    ]
    shapes = [field.shape for field in fields]
    try:
        return fields, np.broadcast_shapes(*shapes)
    except ValueError:
        named = "lower {}, upper {}, integer {}, log {}, periodic {}".format(*shapes)
        raise ValueError(f"bounds for {leaf.name} have shapes that do not match: {named}.") from None


def _broadcasts_to(shape: Shape, target: Shape) -> bool:
    trailing_axes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in trailing_axes)


def _read_starts(leaf: Leaf, source: str, bounds_shape: Shape, may_broadcast: bool) -> tuple[AnyArray, Shape]:
    """The leaf's starting values with one column for each start, and its shape in one start."""
    is_single = is_array(leaf.value) and leaf.value.dtype == np.float32 and not is_traced(leaf.value)
    # Many starts may fill much of the memory, so they are not widened.
    values = np.asarray(leaf.value) if is_single else _numbers(source, leaf, leaf.value, default=np.nan)
    if source == "x0":
        values = values[None]
    elif values.ndim == 0 or len(values) == 0:
        raise ValueError(f"starts for {leaf.name} needs a leading axis with one start for each chain.")
    shape = values.shape[1:]
    fits = _broadcasts_to(bounds_shape, shape) if may_broadcast else shape == bounds_shape
    if not fits:
        raise ValueError(f"{source} gives {leaf.name} the shape {shape}, but its bounds have {bounds_shape}.")
    return values.reshape(len(values), -1).T, shape


def round_inward(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """The limits in `dtype`, moved inside the given ones where rounding put them outside."""
    low = lower.astype(dtype)
    high = upper.astype(dtype)
    if is_traced(lower, upper):
        return low, high
    infinity = np.asarray(np.inf, dtype)
    raised = np.where(low.astype(float) < lower, np.nextafter(low, infinity), low)
    lowered = np.where(high.astype(float) > upper, np.nextafter(high, -infinity), high)
    has_room = raised <= lowered
    return np.where(has_room, raised, low), np.where(has_room, lowered, high)


def _checked_limits(given: Columns, dtype: np.dtype, require: _Require) -> Columns:
    """The columns with limits that are in `dtype`, and whole where the coordinate is."""
    lower, upper, integer, log, periodic, starts = given
    isnan = namespace(lower, upper).isnan
    require(~isnan(lower) & ~isnan(upper), "bounds for {place} are NaN: ({lower}, {upper}).")
    require(lower <= upper, "bounds for {place}: lower {lower} is above upper {upper}.")
    require((lower < np.inf) & (upper > -np.inf), "bounds for {place} are empty: ({lower}, {upper}).")

    xp = namespace(lower, upper, integer)
    lower = xp.where(integer, xp.ceil(lower), lower)
    upper = xp.where(integer, xp.floor(upper), upper)
    require(lower <= upper, "bounds for {place} hold no integer: ({lower}, {upper}).")

    low, high = round_inward(lower, upper, dtype)
    require(~log | (low > 0), "bounds for {place} are logarithmic, so lower must be positive, not {lower}.")
    is_finite = xp.isfinite(low) & xp.isfinite(high)
    has_period = is_finite & ~log
    require(~periodic | has_period, "bounds for {place} are periodic, so they must be finite and not log.")
    if starts is None:
        fault = (
            "bounds for {place} are not finite, ({lower}, {upper}), so x0 or starts must say where to begin."
        )
        require(is_finite, fault)
    return given._replace(lower=low, upper=high)


def _checked_starts(given: Columns, source: str, dtype: np.dtype, require: _Require) -> AnyArray:
    """The starts in `dtype`. Rounding may leave them just outside the checked limits."""
    starts: AnyArray = given.starts
    xp = namespace(given)
    which = "x0" if source == "x0" else "starts[{chain}]"

    rounded = starts.astype(dtype, copy=False)
    is_inside = (rounded >= given.lower.astype(dtype)) & (rounded <= given.upper.astype(dtype))
    fault = which + " has {place} = {start}, outside its bounds ({lower}, {upper})."
    require(is_inside & xp.isfinite(rounded), fault, start=starts)
    if is_traced(given.integer) or given.integer.any():
        is_whole = starts == xp.round(starts)
        require(~given.integer | is_whole, which + " has {place} = {start}, not an integer.", start=starts)
    return rounded


def read_columns(
    leaf: Leaf, source: str | None, may_broadcast: bool, dtype: np.dtype, checks: Checks
) -> tuple[Shape, Columns]:
    """The leaf's shape and its checked columns. Its value came from `source`: "x0", "starts" or neither."""
    fields, shape = _read_bounds(leaf)
    starts = None
    if source is not None:
        starts, shape = _read_starts(leaf, source, shape, may_broadcast)
    check_coordinates(math.prod(shape))

    lower, upper, *flags = (namespace(field).broadcast_to(field, shape).reshape(-1, 1) for field in fields)
    integer, log, periodic = (flag != 0 for flag in flags)
    given = Columns(lower, upper, integer, log, periodic, starts)

    require = functools.partial(checks.require, leaf, shape, lower=lower, upper=upper)
    checked = _checked_limits(given, dtype, require)
    if source is not None:
        checked = checked._replace(starts=_checked_starts(given, source, dtype, require))
    return shape, checked
