"""For a function of NumPy or SciPy, the JAX function that computes the same."""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.calls import as_array, as_operand, canonical
from gsa_jax._numpy.mirrored import MIRRORED

Function = Callable[..., Any]

# Functions whose first argument is a list of arrays, and not one array written out.
_TAKE_A_LIST = {"column_stack", "concatenate", "dstack", "hstack", "multi_dot", "stack", "vstack"}
# Their counterparts read their own arguments, which are lists or tuples that must not become arrays.
_TAKE_LISTS_AS_THEY_ARE = {"block", "cho_solve", "lu_solve", "select"}


def _by_name(function: Function) -> Function | None:
    # Slow to import, and only needed for NumPy code.
    from gsa_jax._numpy.adapted import ADAPTED
    from gsa_jax._numpy.distributions import method_of

    name = getattr(function, "__name__", "")
    owner = getattr(function, "__self__", None)
    if type(owner).__module__.startswith("scipy.stats"):
        return method_of(owner, name)
    for module, (jax_module, names) in MIRRORED.items():
        if name in names and getattr(sys.modules.get(module), name, None) is function:
            full_name = f"{module}.{name}"
            in_jax = None if jax_module is None else getattr(importlib.import_module(jax_module), name, None)
            return ADAPTED.get(full_name) or in_jax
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
    if found is None or function.__name__ in _TAKE_LISTS_AS_THEY_ARE:
        return found
    if isinstance(function, np.ufunc):
        return functools.partial(_elementwise, function, found)
    return functools.partial(_with_operands, found)
