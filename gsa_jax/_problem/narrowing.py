"""Data that JAX changes, without a word, when it narrows it to 32 bits.

A trace holds only copies that JAX has already narrowed, so the NumPy data is sought where the function
reads it.
"""

import contextlib
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from gsa_jax._arrays import is_array, is_tracer
from gsa_jax._problem.equations import equations_of
from gsa_jax._problem.tracing import Function
from gsa_jax._settings import X64_ADVICE, warn

_DEEPEST = 8  # References that are followed from a function to its data.
_MOST_ITEMS = 256  # That are looked at in one list or dict.
_NOT_THE_USERS = {"jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}

_NARROWED: dict[str, Any] = {"int64": np.int32, "uint64": np.uint32}
_MOST_CONSTANTS = 16  # In an array whose every entry is taken to matter, however small.

TINY = 1e-30  # If no value is larger, float32 underflows before it has placed a minimum to four digits.

_FEWEST_READINGS = 4  # A smaller array is not taken for data.
_LEAST_OFFSET = 2.0**16  # Data nearer to zero draws no warning of rounding.
_COARSEST_SPACING = 1e-3  # The widest gap between floats that draws no warning, relative to the data's range.
_LARGEST_EXACT_INTEGER = 2.0**24  # Up to here float32 holds every integer.


def _is_the_users(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _NOT_THE_USERS


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)


def _read_by(function: types.FunctionType) -> list[object]:
    codes = list(_codes_in(function.__code__))
    names = {name for code in codes for name in code.co_names}
    named = [function.__globals__.get(name) for name in names]
    modules = [item for item in named if isinstance(item, types.ModuleType) and _is_the_users(item.__name__)]
    named += [vars(module).get(name) for module in modules for name in names]
    literals = [constant for code in codes for constant in code.co_consts if isinstance(constant, float)]
    enclosed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It may be empty.
            enclosed.append(cell.cell_contents)
    return [*named, *literals, *enclosed, function.__defaults__, function.__kwdefaults__]


def _held_by(item: Any) -> list[object]:
    if isinstance(item, list | tuple):
        return list(item[:_MOST_ITEMS])
    if isinstance(item, dict):
        return list(item.values())[:_MOST_ITEMS]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, jax.stages.Wrapped) and hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    if isinstance(item, types.FunctionType):
        return _read_by(item) if _is_the_users(item.__globals__.get("__name__")) else []
    is_object = _is_the_users(type(item).__module__) or isinstance(item, types.SimpleNamespace)
    if not is_object or isinstance(item, type):
        return []
    return [*getattr(item, "__dict__", {}).values(), vars(type(item)).get("__call__")]


def arrays_within_reach(*roots: object) -> Iterator[np.ndarray]:
    """The arrays and floats that these functions and arguments hold or name."""
    seen: dict[int, object] = {}
    items = list(roots)
    for _ in range(_DEEPEST):
        new = {id(item): item for item in items if id(item) not in seen}
        seen |= new
        yield from (
            np.asarray(item) for item in new.values() if isinstance(item, np.ndarray | np.number | float)
        )
        items = [held for item in new.values() for held in _held_by(item)]


@np.errstate(over="ignore")
def _in_float32(floats: Any) -> np.ndarray:
    return np.asarray(floats, np.float32)


def _is_readable(number: Any) -> bool:
    if is_tracer(number) or not getattr(number, "is_fully_addressable", True):
        return False
    return not (is_array(number) and jax.dtypes.issubdtype(number.dtype, jax.dtypes.prng_key))


def _numbers_in(function: Function) -> Iterator[np.ndarray]:
    """Its operands, and the constants of the loops and calls inside it."""
    numbers = list(function.operands)
    for equation, _ in equations_of(function.program.as_traced):
        numbers += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        numbers += [const for value in equation.params.values() for const in getattr(value, "consts", ())]
    for number in filter(_is_readable, numbers):
        # A literal may still be Python's own float.
        yield _in_float32(number) if isinstance(number, float) else np.asarray(number)


def _too_large(integers: np.ndarray) -> np.ndarray:
    """The entries of an array of 64 bits that would wrap around."""
    limits = np.iinfo(_NARROWED[integers.dtype.name])
    if not integers.size or limits.min <= integers.min() <= integers.max() <= limits.max:
        return np.zeros(0, integers.dtype)
    return integers[(integers < limits.min) | (integers > limits.max)]


def _require_unwrapped(name: str, integers: np.ndarray, function: Function) -> None:
    large = _too_large(integers)
    if not large.size:
        return
    wrapped = large.astype(_NARROWED[integers.dtype.name])
    # An integer that has wrapped to a small one is like any other constant, so then the whole must match.
    telling = wrapped[np.abs(wrapped.astype(float)) > _LEAST_OFFSET]
    whole = integers.astype(wrapped.dtype)

    def shows_it(numbers: np.ndarray) -> bool:
        if numbers.dtype == whole.dtype:
            return np.array_equal(numbers, whole) or bool(np.isin(telling, numbers).any())
        is_single_float = numbers.size == 1 and numbers.dtype == np.float32
        return is_single_float and numbers in telling.astype(np.float32)

    if any(map(shows_it, _numbers_in(function))):
        raise ValueError(
            f"{name} reads the integer {large[0]}, which JAX would wrap around to {wrapped[0]} in 32 bits. "
            f"Convert the data with .astype(float), or: {X64_ADVICE}"
        )


@np.errstate(all="ignore")
def _out_of_range(floats: np.ndarray) -> np.ndarray:
    """The entries that float32 makes inf, or 0. Those in the far tail of a long array do not count."""
    limits = np.finfo(np.float32)
    sizes = np.abs(floats)
    largest = sizes.max(where=sizes < np.inf, initial=0)
    is_lost = (sizes > limits.max) & (sizes < np.inf)
    if floats.size <= _MOST_CONSTANTS or largest < limits.tiny / limits.eps:
        is_lost |= (sizes > 0) & (sizes < limits.tiny)
    return floats[is_lost]


def _is_coarse(values: np.ndarray) -> bool:
    """Whether the entries differ by only a few of float32's steps, as time stamps do."""
    if values.size < _FEWEST_READINGS:
        return False
    size = max(abs(float(values.min())), abs(float(values.max())))
    if not _LEAST_OFFSET <= size <= float(np.finfo(np.float32).max):
        return False
    is_exact = size <= _LARGEST_EXACT_INTEGER and (values == values.round()).all()
    spread = float(values.max()) - float(values.min())
    return not is_exact and 0 < _COARSEST_SPACING * spread < np.spacing(np.float32(size))


def _loss_in_float32(values: np.ndarray) -> str | None:
    """What float32 does to these values, and what to do about it, if it is more than ordinary rounding."""
    if values.dtype == np.float64 and (lost := _out_of_range(values)).size:
        return f"the number {lost[0]:g}, which float32 cannot hold. The answer may be wrong. Use other units"
    if not _is_coarse(values):
        return None
    spacing = np.spacing(np.float32(values.mean()))
    return (
        f"data near {values.mean():.3g}, which float32 rounds to multiples of {abs(spacing):g} within a "
        f"range of {np.ptp(values):g}. The answer may be wrong. Subtract an offset in NumPy first"
    )


def _losses(data: list[np.ndarray], function: Function) -> Iterator[str]:
    """In the user's floats, if they reach the trace as they are, and then in the trace's own numbers."""
    for floats in data:
        loss = _loss_in_float32(floats)
        if loss and any(np.array_equal(_in_float32(floats), numbers) for numbers in _numbers_in(function)):
            yield loss
    for numbers in _numbers_in(function):
        if numbers.dtype.name in ("float32", "int32") and (loss := _loss_in_float32(numbers)):
            yield loss


def check_narrowing(name: str, given: tuple, function: Function) -> None:
    """`function` is the trace of a function that was `given` with its arguments."""
    if jax.config.values["jax_enable_x64"]:
        return
    floats = []
    for array in arrays_within_reach(*given):
        if array.dtype.name in _NARROWED:
            _require_unwrapped(name, array, function)
        elif array.dtype == np.float64:
            floats.append(array)
    if loss := next(_losses(floats, function), None):
        warn(f"{name} reads {loss}, or: {X64_ADVICE}", RuntimeWarning)


def warn_of_underflow() -> None:
    cause = f"fun is below {TINY:g} in size wherever it was tried, and float32 makes much less than that 0."
    warn(f"{cause} The answer may be wrong. Scale fun up, or: {X64_ADVICE}", RuntimeWarning)
