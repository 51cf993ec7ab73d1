"""The functions of NumPy, SciPy, JAX and Python, as the user's function sees them while it is traced.

NumPy's protocols are not asked about `np.zeros(3)`, `np.array([a, b])` or `np.sum([a, b])`, so the sandbox
sends such calls here.
"""

import builtins
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import is_traced
from gsa_jax._numpy.array import Array, Scalar, Value, apply, as_index, unwrap, without_labels, wrap
from gsa_jax._numpy.calls import as_array, map_nested
from gsa_jax._numpy.counterparts import Function, counterpart
from gsa_jax._numpy.indices import record_range


def _array(
    given: Any,
    dtype: DTypeLike | None = None,
    *,
    copy: bool | None = True,
    ndmin: int = 0,
    order: str | None = None,
) -> Any:
    if not isinstance(given, Value):
        content = unwrap(given)
        if not is_traced(content):
            # Where NumPy would return the given array itself, a write to our copy would not reach it.
            is_writable = copy or not isinstance(given, np.ndarray)
            return wrap(np.array(content, dtype, ndmin=ndmin), is_writable=is_writable)
        given = wrap(as_array(content))
    given = without_labels(given)
    array = given.astype(given.dtype if dtype in (None, object) else dtype, copy=copy)
    if array.ndim < ndmin:
        return array.reshape((1,) * (ndmin - array.ndim) + array.shape)
    return array


def _asarray(
    given: Any, dtype: DTypeLike | None = None, order: str | None = None, *, copy: bool | None = None
) -> Any:
    return _array(given, dtype, copy=copy)


def _fromiter(items: Iterable[Any], dtype: DTypeLike, count: int = -1) -> Any:
    listed = [item for item, _ in zip(items, range(count), strict=False)] if count >= 0 else list(items)
    return _array(listed, dtype)


def _fill_diagonal(matrix: Any, value: Any) -> None:
    matrix[np.diag_indices(min(matrix.shape), matrix.ndim)] = value


def _copyto(target: Any, source: Any, *, where: Any = True) -> None:
    target[...] = source if where is True else apply(np.where, where, source, target)


def _add_at(target: Any, index: Any, terms: Any) -> None:
    content, index, terms = unwrap((target, index, terms))
    if is_traced(content, index, terms):
        target[...] = jnp.asarray(content).at[as_index(index)].add(as_array(terms))
        record_range(content.shape, as_index(index))
    else:
        content = content.copy()
        np.add.at(content, index, terms)
        target[...] = content


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **keywords: Any) -> Any:
    """Each function sees all of x, and not only its own entries."""
    x = _asarray(x)
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x, *args, **keywords) if callable(piece) else piece for piece in funclist]
    has_default = len(pieces) == len(conditions) + 1
    result = pieces.pop() if has_default else 0
    for condition, piece in zip(conditions, pieces, strict=True):
        result = apply(np.where, condition, piece, result)
    return _array(result, x.dtype)


def _apply_along_axis(function: Function, axis: int, array: Any, *args: Any, **keywords: Any) -> Any:
    rows = apply(np.moveaxis, _asarray(array), axis, -1)
    results = _array([function(row, *args, **keywords) for row in rows.reshape(-1, rows.shape[-1])])
    results = results.reshape(rows.shape[:-1] + results.shape[1:])
    n_new = results.ndim - (rows.ndim - 1)
    first = axis % rows.ndim
    new_axes = tuple(range(-n_new, 0))
    destinations = tuple(range(first, first + n_new))
    return apply(np.moveaxis, results, new_axes, destinations)


_REPLACED: dict[Function, Function] = {
    np.add.at: _add_at,
    np.apply_along_axis: _apply_along_axis,
    np.array: _array,
    np.asanyarray: _asarray,
    np.asarray: _asarray,
    np.ascontiguousarray: _asarray,
    np.copy: _array,
    np.copyto: _copyto,
    np.empty: functools.partial(apply, np.zeros),  # So that two traces are the same.
    np.empty_like: functools.partial(apply, np.zeros_like),
    np.fill_diagonal: _fill_diagonal,
    np.fromiter: _fromiter,
    np.imag: lambda given: _asarray(given).imag,
    np.isscalar: lambda given: isinstance(given, Scalar) or np.isscalar(given),
    np.piecewise: _piecewise,
    np.real: lambda given: _asarray(given).real,
}


def call_numpy(function: Function, *args: Any, **keywords: Any) -> Any:
    if function in _REPLACED:
        return _REPLACED[function](*args, **keywords)
    if counterpart(function) is None and is_traced(unwrap((args, keywords))):
        return function(*args, **keywords)  # It may be written in terms of others.
    return apply(function, *args, **keywords)


def call_jax(function: Function, *args: Any, **keywords: Any) -> Any:
    def for_jax(given: Any) -> Any:
        if not callable(given) or isinstance(given, type):
            return unwrap(given)
        return lambda *inputs, **named: unwrap(given(*wrap(inputs), **wrap(named)))

    args, keywords = map_nested(for_jax, (args, keywords))
    result = function(*args, **keywords)
    return functools.partial(call_jax, result) if callable(result) else wrap(result)


def _extreme(builtin: Function, beats: Callable[[Any, Any], Any]) -> Function:
    """Python's `max` or `min`, which would branch on its arguments."""

    def extreme(*args: Any, **keywords: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        if keywords or not any(isinstance(item, Scalar) for item in items):
            return builtin(items, **keywords)
        return functools.reduce(lambda best, item: apply(np.where, beats(item, best), item, best), items)

    return extreme


def _isinstance(given: object, kinds: Any) -> bool:
    if isinstance(given, Array):
        return issubclass(np.ndarray, kinds)
    if isinstance(given, Scalar):
        return issubclass(np.float64 if given.dtype.kind == "f" else given.dtype.type, kinds)
    return isinstance(given, kinds)


BUILTINS = vars(builtins) | {
    "isinstance": _isinstance,
    "max": _extreme(max, lambda item, best: item > best),
    "min": _extreme(min, lambda item, best: item < best),
}
