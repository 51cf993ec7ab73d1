"""Indices that depend on x. JAX clamps one that is out of range, where NumPy raises an error."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.recording import record_hazard, refuse


def has_traced_mask(index: tuple) -> bool:
    return any(is_tracer(part) and part.dtype == bool for part in index)


def _count_axes(part: object) -> int:
    """How many axes of the array one part of an index stands for."""
    if part is None or part is Ellipsis:
        return 0
    return np.ndim(part) if getattr(part, "dtype", None) == np.bool else 1  # type: ignore[arg-type]


def record_range(shape: tuple[int, ...], index: tuple) -> None:
    """Note where the index is out of range for this shape."""
    n_skipped = len(shape) - sum(map(_count_axes, index))
    axis = 0
    misses = []
    for part in index:
        if is_tracer(part) and part.dtype.kind in "iu":
            misses.append(jnp.any((part >= shape[axis]) | (part.astype(int) < -shape[axis])))
        axis += n_skipped if part is Ellipsis else _count_axes(part)
    if misses:
        record_hazard(functools.reduce(operator.or_, misses), IndexError("index is out of bounds"))


def entries_at(array: AnyArray, index: tuple) -> jax.Array:
    if has_traced_mask(index):
        refuse("selects by a mask that depends on x, so the size of the result is unknown. Use np.where")
    entries = jnp.asarray(array)[index]
    record_range(array.shape, index)
    return entries


def with_entries(array: jax.Array, index: tuple, new: AnyArray) -> jax.Array:
    """The array after a write."""
    if not has_traced_mask(index):
        written = array.at[index].set(new.astype(array.dtype))
        record_range(array.shape, index)
        return written
    mask = index[0]
    if len(index) > 1 or new.ndim > array.ndim - mask.ndim:
        refuse("writes several values by a mask that depends on x. Use np.where")
    padded_shape = mask.shape + (1,) * (array.ndim - mask.ndim)
    return jnp.where(mask.reshape(padded_shape), new, array)
