"""What NumPy would take as an array, in a form that JAX takes too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.recording import refuse


def canonical(dtype: DTypeLike) -> np.dtype:
    """The nearest dtype that JAX has under its present settings."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.dtype(dtype)))


def as_operand(given: Any) -> Any:
    """An array for anything that NumPy would take as one. A tuple of ints may be axes or a shape."""
    if isinstance(given, np.ma.MaskedArray | np.matrix):
        refuse(f"computes with a {type(given).__name__}")
    if isinstance(given, tuple) and all(isinstance(item, int | np.integer | None) for item in given):
        return given
    if isinstance(given, list | tuple):
        is_known = not any(map(is_tracer, jax.tree.leaves(given)))
        return np.asarray(given) if is_known else _stacked(given)
    if isinstance(given, range) or hasattr(given, "to_numpy"):
        return np.asarray(given)
    return given


def as_array(given: Any) -> AnyArray:
    operand = as_operand(given)
    return operand if is_tracer(operand) else np.asarray(operand)


def _stacked(items: list | tuple) -> jax.Array:
    return jnp.stack([as_array(item) for item in items])
