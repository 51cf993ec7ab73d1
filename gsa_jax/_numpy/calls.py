"""What NumPy's functions take as arrays, what they do with their arguments, and how those are walked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.recording import refuse

# These may return a view of their first argument.
REARRANGING = {
    *(np.array_split, np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_to, np.diag, np.diagonal),
    *(np.expand_dims, np.flip, np.fliplr, np.flipud, np.hsplit, np.matrix_transpose, np.moveaxis, np.ravel),
    *(np.reshape, np.rot90, np.split, np.squeeze, np.swapaxes, np.transpose, np.vsplit),
}
# These look only at the shape and dtype of their first argument.
DESCRIBING = {
    np.full_like,
    np.iscomplexobj,
    np.isrealobj,
    np.ndim,
    np.ones_like,
    np.shape,
    np.size,
    np.zeros_like,
}
# The methods of an array that are NumPy's functions of the same name.
METHODS = {
    *("all", "any", "argmax", "argmin", "argsort", "clip", "conj", "conjugate", "cumprod", "cumsum"),
    *("diagonal", "dot", "max", "mean", "min", "nonzero", "prod", "ravel", "repeat", "round", "searchsorted"),
    *("squeeze", "std", "sum", "swapaxes", "take", "trace", "var"),
}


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


def map_nested(function: Callable[[Any], Any], given: Any) -> Any:
    """Map over nested lists, tuples and dicts. Unlike JAX's `tree.map`, it keeps a dict's order."""
    if type(given) in (list, tuple):
        return type(given)(map_nested(function, item) for item in given)
    if isinstance(given, tuple) and hasattr(given, "_make"):
        return given._make(map_nested(function, item) for item in given)
    if type(given) is dict:
        return {key: map_nested(function, item) for key, item in given.items()}
    return function(given)


def name_of(function: Callable[..., Any]) -> str:
    owner = getattr(function, "__self__", None)
    prefix = getattr(owner, "__name__", None) or getattr(function, "__module__", None)
    name = getattr(function, "__name__", type(function).__name__)
    return f"{prefix}.{name}" if prefix else name
