"""The NumPy data that a function may read. Its trace holds only copies, which JAX has already narrowed."""

import contextlib
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 8  # References that are followed from a function to its data.
_MOST_ITEMS = 256  # That are looked at in one list or dict.
_NOT_THE_USERS = {"jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}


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
