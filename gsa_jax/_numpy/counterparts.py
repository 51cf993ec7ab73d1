"""For a function of NumPy or SciPy, the JAX function that computes the same."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.recording import refuse

Function = Callable[..., Any]

# The JAX module that mirrors each one, or None where only functions in `_ADAPTED` have counterparts.
_MODULES = {
    "numpy": "jax.numpy",
    "numpy.fft": "jax.numpy.fft",
    "numpy.linalg": "jax.numpy.linalg",
    "numpy.polynomial.polynomial": None,
    "scipy.fft": "jax.numpy.fft",
    "scipy.integrate": "jax.scipy.integrate",
    "scipy.linalg": "jax.scipy.linalg",
    "scipy.optimize": None,
    "scipy.signal": "jax.scipy.signal",
    "scipy.spatial.distance": None,
    "scipy.special": "jax.scipy.special",
}
# Functions whose first argument is a list of arrays, and not one array written out.
_TAKE_A_LIST = {"column_stack", "concat", "concatenate", "dstack", "hstack", "multi_dot", "stack", "vstack"}
# JAX has functions of these names, but they mean something else or write nothing in place.
_FALSE_FRIENDS = {"numpy.place", "numpy.put", "numpy.put_along_axis", "numpy.save", "numpy.savez"}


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


def _as_float(given: AnyArray) -> AnyArray:
    return given if jnp.issubdtype(given.dtype, jnp.inexact) else given.astype(canonical(float))


def _on_floats(function: Function) -> Function:
    """JAX takes the mean of booleans and small integers in single precision."""
    return lambda array, *others, **keywords: function(_as_float(as_array(array)), *others, **keywords)


def _from_lower_triangle(function: Function) -> Function:
    """NumPy reads one triangle, where JAX averages the two."""

    def on_triangle(matrix: AnyArray, UPLO: str = "L") -> Any:
        lower = matrix if UPLO == "L" else jnp.conj(matrix.mT)
        return function(jnp.tril(lower) + jnp.conj(jnp.tril(lower, -1).mT))

    return on_triangle


def _clip(array: AnyArray, a_min: Any = None, a_max: Any = None, **limits: Any) -> jax.Array:
    return jnp.clip(array, **({"min": a_min, "max": a_max} | limits))


def _ignoring_kind(function: Function) -> Function:
    """JAX's one sort is stable, which is right for every kind."""
    return lambda array, axis=-1, kind=None, stable=None: function(array, axis=axis)


def _select(condlist: list, choicelist: list, default: Any = 0) -> jax.Array:
    chosen = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        chosen = jnp.where(condition, as_operand(choice), chosen)
    return chosen


def _block(nested: Any) -> jax.Array:
    return jnp.block(jax.tree.map(jnp.asarray, nested))


def _ascending_polyval(x: AnyArray, c: AnyArray) -> jax.Array:
    return jnp.polyval(as_array(c)[::-1], x)


def _lengths(differences: jax.Array, metric: str) -> jax.Array:
    if metric not in ("euclidean", "sqeuclidean"):
        refuse(f"uses the metric {metric!r}")
    squares = jnp.sum(differences**2, axis=-1)
    return jnp.sqrt(squares) if metric == "euclidean" else squares


def _pdist(points: AnyArray, metric: str = "euclidean") -> jax.Array:
    first, second = np.triu_indices(len(points), 1)
    return _lengths(points[first] - points[second], metric)


def _cdist(points: AnyArray, others: AnyArray, metric: str = "euclidean") -> jax.Array:
    return _lengths(points[:, None] - others, metric)


def _rosen(x: AnyArray) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


_ADAPTED: dict[str, Function] = {
    "numpy.argsort": _ignoring_kind(jnp.argsort),
    "numpy.average": _on_floats(jnp.average),
    "numpy.clip": _clip,
    "numpy.linalg.cholesky": _from_lower_triangle(jnp.linalg.cholesky),
    "numpy.linalg.eigh": _from_lower_triangle(jnp.linalg.eigh),
    "numpy.linalg.eigvalsh": _from_lower_triangle(jnp.linalg.eigvalsh),
    "numpy.mean": _on_floats(jnp.mean),
    "numpy.polynomial.polynomial.polyval": _ascending_polyval,
    "numpy.sort": _ignoring_kind(jnp.sort),
    "numpy.std": _on_floats(jnp.std),
    "numpy.trapz": jnp.trapezoid,
    "numpy.var": _on_floats(jnp.var),
    "scipy.optimize.rosen": _rosen,
    "scipy.spatial.distance.cdist": _cdist,
    "scipy.spatial.distance.pdist": _pdist,
    "scipy.special.psi": jax.lax.digamma,
}
# Counterparts whose arguments are lists, which must not be turned into arrays.
_ON_LISTS: dict[str, Function] = {"numpy.block": _block, "numpy.select": _select}


def _by_name(function: Function) -> Function | None:
    name = getattr(function, "__name__", "")
    owner = getattr(function, "__self__", None)
    if type(owner).__module__.startswith("scipy.stats"):
        distribution = getattr(importlib.import_module("jax.scipy.stats"), getattr(owner, "name", ""), None)
        return getattr(distribution, name, None)
    for module, jax_module in _MODULES.items():
        full_name = f"{module}.{name}"
        if getattr(sys.modules.get(module), name, None) is function and full_name not in _FALSE_FRIENDS:
            in_jax = None if jax_module is None else getattr(importlib.import_module(jax_module), name, None)
            return _ON_LISTS.get(full_name) or _ADAPTED.get(full_name) or in_jax
    return None


def _with_operands(function: Function, *args: Any, **keywords: Any) -> Any:
    if keywords.get("dtype") is not None:
        keywords["dtype"] = canonical(keywords["dtype"])
    operands = {name: as_operand(value) for name, value in keywords.items()}
    if getattr(function, "__name__", "") in _TAKE_A_LIST and isinstance(args[0], list | tuple):
        return function([as_array(item) for item in args[0]], *args[1:], **operands)
    return function(*map(as_operand, args), **operands)


def _in_numpys_dtypes(ufunc: np.ufunc, inputs: tuple, dtype: DTypeLike | None) -> list[AnyArray]:
    """The inputs, promoted as by NumPy. To JAX, the ratio of two 32-bit integers is a 32-bit float."""
    operands = [given if type(given) in (int, float, complex) else as_array(given) for given in inputs]
    kinds = [getattr(operand, "dtype", type(operand)) for operand in operands]
    if dtype is None:
        unknown_outputs = (None,) * ufunc.nout
        promoted: tuple = ufunc.resolve_dtypes((*kinds, *unknown_outputs))
    else:
        promoted = (dtype,) * ufunc.nin
    cast = [
        operand.astype(canonical(kind)) if is_tracer(operand) else np.asarray(operand, canonical(kind))
        for operand, kind in zip(operands, promoted, strict=False)
    ]
    if ufunc is np.power:
        base, exponent = cast
        is_known_scalar = not is_tracer(exponent) and exponent.ndim == 0
        if is_known_scalar and np.result_type(kinds[1]).kind == "i":
            # Repeated products are quicker, and have a slope at a negative base.
            return [base, int(operands[1])]
    return cast


def _elementwise(ufunc: np.ufunc, function: Function, *inputs: Any, dtype: DTypeLike | None = None) -> Any:
    return function(*_in_numpys_dtypes(ufunc, inputs, dtype))


def _outer(function: Function, first: Any, second: Any) -> Any:
    first = as_array(first)
    second = as_array(second)
    return function(first.reshape(first.shape + (1,) * second.ndim), second)


def _of_method(ufunc: np.ufunc, method: str) -> Function | None:
    if method == "outer":
        function = counterpart(ufunc)
        return None if function is None else functools.partial(_outer, function)
    if method in ("reduce", "accumulate"):
        function = getattr(_by_name(ufunc), method, None)
        return None if function is None else functools.partial(_with_operands, function)
    return None


@functools.lru_cache(maxsize=1024)
def counterpart(function: Function) -> Function | None:
    """The JAX version of a function, which takes NumPy's arguments with tracers among them, or None."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc):
        return _of_method(owner, function.__name__)
    found = _by_name(function)
    if found is None or found in _ON_LISTS.values():
        return found
    if isinstance(function, np.ufunc):
        return functools.partial(_elementwise, function, found)
    return functools.partial(_with_operands, found)
