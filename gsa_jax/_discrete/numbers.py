"""Checking the numbers that define a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._limits import check_memory


def real_array(name: str, given: Any, *, ignores_diagonal: bool = False) -> AnyArray:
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
    if is_traced(array):
        return array.astype(float) * (~np.eye(len(array), dtype=bool) if ignores_diagonal else 1)
    array = array.astype(float)
    if ignores_diagonal and array.ndim == 2:
        np.fill_diagonal(array, 0)
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name} must be finite, but has {array[~np.isfinite(array)][0]} at [{place}].")
    return array


def square_matrix(name: str, given: Any, *, ignores_diagonal: bool = False) -> AnyArray:
    shape: Any = getattr(given, "shape", ())
    if len(shape) == 2:
        check_memory(f"{name} of shape {shape}", 40 * shape[0] * shape[1])
    matrix = real_array(name, given, ignores_diagonal=ignores_diagonal)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    return matrix
