"""Checking the numbers that define a model, and adding them up."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._limits import check_memory

_BYTES_PER_ENTRY = 40  # That solving a dense model takes, over all the copies of its matrix.


def real_array(name: str, given: Any, *, are_distances: bool = False) -> AnyArray:
    """A float copy, so that later changes to the user's array do not reach the model."""
    array: AnyArray
    if is_traced(given):
        array = jnp.asarray(given)
    else:
        try:
            array = np.asarray(given)
        except ValueError:
            raise ValueError(f"{name} must have rows of one length.") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}.")
    array = array.astype(float)
    if is_traced(array):
        return jnp.where(np.eye(len(array), dtype=bool), 0, array) if are_distances else array
    if are_distances and array.ndim == 2:
        np.fill_diagonal(array, 0)
    is_wrong = ~(array > -np.inf) if are_distances else ~np.isfinite(array)
    if is_wrong.any():
        place = ", ".join(map(str, np.argwhere(is_wrong)[0]))
        allowed = "finite, or inf for a forbidden edge" if are_distances else "finite"
        raise ValueError(f"{name} must be {allowed}, but has {array[is_wrong][0]} at [{place}].")
    return array


def square_matrix(name: str, given: Any, *, are_distances: bool = False) -> AnyArray:
    shape: Any = getattr(given, "shape", ())
    if len(shape) == 2:
        check_memory(f"{name} of shape {shape}", _BYTES_PER_ENTRY * shape[0] * shape[1])
    matrix = real_array(name, given, are_distances=are_distances)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    return matrix


def row_sums(terms: AnyArray) -> AnyArray:
    """On NumPy a row's sum has the same bits in any batch, since contiguous rows are summed one by one."""
    return (terms if is_traced(terms) else np.ascontiguousarray(terms)).sum(axis=1)


def is_out_of_range(least: float, largest: float) -> bool:
    """Whether JAX's present float cannot hold the squares of a model's numbers, as their spread needs."""
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    return bool(least < float(limits.tiny) ** 0.5 or largest > float(limits.max) ** 0.5)
