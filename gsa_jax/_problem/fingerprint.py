"""Telling whether two traces compute the same thing, so that one compiled program serves both."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# These hold their rules as thunks that are new in every trace. The gradient's own trace stands for them.
CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
_DEEPEST_CLOSURE = 8  # Values nested more deeply are compared as they are.
_MOST_UNHASHED_BYTES = 64  # A larger constant is replaced by its digest.


class _Same:
    """Equal for the same object, which it keeps alive so that no other can take its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _of_numbers(value: object) -> Hashable:
    array = np.asarray(value)
    content = array.tobytes()
    if len(content) > _MOST_UNHASHED_BYTES:
        content = hashlib.sha256(content).digest()
    return array.dtype, array.shape, content


def _of_closure(function: types.FunctionType, depth: int) -> Hashable:
    """A callback that is defined anew in each trace is the same if its code and what it holds are."""
    try:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # A cell is empty.
        return function
    held.extend(function.__defaults__ or ())
    held.extend((function.__kwdefaults__ or {}).values())
    if str(function.__module__).startswith("jax."):
        # JAX wraps a callback with a new dict of its static arguments, which nothing changes afterwards.
        held = [tuple(item.items()) if isinstance(item, dict) else item for item in held]
    # Lists and arrays are compared by identity, since the callback may change them.
    parts = (
        _Same(item) if isinstance(item, list | np.ndarray) else _of_value(item, depth + 1) for item in held
    )
    return function.__code__, _Same(function.__globals__), *parts


def _of_value(value: Any, depth: int = 0) -> Any:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value)
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return _of_numbers(value)
    if depth < _DEEPEST_CLOSURE:
        if isinstance(value, tuple | list):
            return tuple(_of_value(item, depth + 1) for item in value)
        if isinstance(value, types.FunctionType):
            return _of_closure(value, depth)
        if isinstance(value, functools.partial):
            return _of_value((value.func, value.args, tuple(value.keywords.items())), depth + 1)
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
            return type(value), _of_value(fields, depth + 1)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _of_context(equation: JaxprEqn) -> Hashable:
    """The settings under which it was traced, and will be compiled: the mesh and the kind of random bits."""
    return repr(equation.ctx)


def fingerprint(traced: Jaxpr | ClosedJaxpr) -> Hashable:
    """The equations, with variables numbered in order, and every constant that they hold."""
    jaxpr: Any = getattr(traced, "jaxpr", traced)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: index for index, variable in enumerate(inputs)}

    def of_atom(atom: Var | Literal) -> Hashable:
        return (atom.aval, _of_numbers(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [variable.aval for variable in inputs]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in CUSTOM_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((name, _of_value(value)) for name, value in params.items())
        parts.append((equation.primitive, settings, _of_context(equation), *map(of_atom, equation.invars)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    outputs = tuple(map(of_atom, jaxpr.outvars))
    constants = _of_value(tuple(getattr(traced, "consts", ())))
    return *parts, outputs, constants
