"""Helpers for code that runs both on the host and under a JAX trace."""

import functools
import inspect
import numbers
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
AnyArray = Any  # A NumPy array or scalar on the host, a JAX array under a trace.


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def is_tracer(value: object) -> bool:
    return _is_tracer(type(value))  # type: ignore[arg-type]


def is_traced(*trees: PyTree) -> bool:
    kinds = set(map(type, jax.tree_util.tree_leaves(trees)))
    return any(map(_is_tracer, kinds))


def namespace(*trees: PyTree) -> Any:
    """NumPy unless a value is traced: outside a trace, each `jax.numpy` call compiles a program."""
    return jnp if is_traced(*trees) else np


def is_under_trace() -> bool:
    """Whether operations are being staged, as under `jit` or `scan`, even those on known values."""
    with jax.transfer_guard("allow"):
        return is_traced(jax.device_put(np.float32(0)))


def select(condition: AnyArray, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` over pytrees, with a scalar condition or one that runs along the last axis."""
    xp = namespace(condition, if_true, if_false)
    return jax.tree.map(lambda this, that: xp.where(condition, this, that), if_true, if_false)


def matmul(first: AnyArray, second: AnyArray) -> AnyArray:
    """A product with all its digits, which a GPU drops by default.

    Curvatures need them, since they are small differences of large terms.
    """
    if is_traced(first, second):
        return jnp.matmul(first, second, precision=jax.lax.Precision.HIGHEST)
    return np.matmul(first, second)


def computed_once(tree: PyTree) -> PyTree:
    """A barrier. Without it XLA copies the arithmetic into each reader, and compiles each."""
    return jax.lax.optimization_barrier(tree)


def on_device(tree: PyTree) -> PyTree:
    """JAX arrays, but for any that JAX would round because x64 is off."""

    def can_place(leaf: object) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic):
            return False
        return jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype

    leaves, structure = jax.tree.flatten(tree)
    placed = iter(jax.device_put([leaf for leaf in leaves if can_place(leaf)]))
    return jax.tree.unflatten(structure, [next(placed) if can_place(leaf) else leaf for leaf in leaves])


def ceil_div(dividend: AnyArray, divisor: AnyArray) -> AnyArray:
    """The quotient of whole numbers, rounded up."""
    return -(-dividend // divisor)


def power_of_two_below(number: float) -> int:
    """The largest power of two that is at most the number, or 1."""
    return 2 ** (max(int(number), 1).bit_length() - 1)


def is_array(value: object) -> bool:
    """Whether JAX can take the value as a traced argument."""
    if isinstance(value, np.ndarray | np.generic):
        return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    return isinstance(value, jax.Array)


def from_pandas(tree: PyTree) -> PyTree:
    """The tree with each Series or DataFrame as a NumPy array. One that holds none comes back as itself."""
    if not any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf, tree)


def row_at(rows: jax.Array, index: AnyArray) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def rows_from(rows: jax.Array, first: AnyArray, count: int) -> jax.Array:
    if count == len(rows):
        return rows
    return jax.lax.dynamic_slice_in_dim(rows, first, count, allow_negative_indices=False)


def put_rows(rows: jax.Array, first: AnyArray, new: jax.Array) -> jax.Array:
    if len(new) == len(rows):
        return new
    return jax.lax.dynamic_update_slice_in_dim(rows, new, first, 0, allow_negative_indices=False)


def columns_from(array: jax.Array, first: AnyArray, count: int) -> jax.Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis=-1, allow_negative_indices=False)


def float_dtype(*values: Any) -> np.dtype:
    """The widest floating dtype among the arrays, or JAX's default where there is none."""
    found = [v.dtype for v in values if is_array(v) and jnp.issubdtype(v.dtype, jnp.floating)]
    is_double = not found or any(dtype.itemsize >= 8 for dtype in found)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32))


def check_range(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> None:
    """Require low < value < high, or low <= value if `closed`. Traced values cannot be checked."""
    if is_traced(value):
        return
    values = np.asarray(value)
    if values.dtype.kind not in "iufV":  # NumPy gives bfloat16 the kind "V".
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    is_above = values >= low if closed else values > low
    if not np.all(is_above & (values < high)):
        bracket = "[" if closed else "("
        raise ValueError(f"{name} must be in {bracket}{low:g}, {high:g}), got {value}.")


def check_scalar(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> None:
    if np.ndim(value) != 0:
        raise TypeError(f"{name} must be a single number, got shape {np.shape(value)}.")
    check_range(name, value, low, high, closed=closed)


def check_count(name: str, value: Any) -> int | None:
    """An optional positive whole number as an int. Floats such as 1e6 count."""
    if value is None:
        return None
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: pass a Python int, or mark it static.")
    number = value.item() if is_array(value) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if number < 1 or number % 1 != 0:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}.")
    return int(cast(float, number))


def check_signature(name: str, function: object, *, n_arguments: int, form: str) -> None:
    """`form` says how it is called."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, got {function!r}. It is called as {form}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions have none.
        return
    try:
        signature.bind(*[None] * n_arguments)
    except TypeError:
        wanted = "one argument" if n_arguments == 1 else f"{n_arguments} arguments"
        raise TypeError(
            f"{name} must take {wanted}, but takes {signature}. It is called as {form}."
        ) from None
