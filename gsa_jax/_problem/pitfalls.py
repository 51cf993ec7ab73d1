"""Mistakes that JAX would let pass, or report in words that do not name the cause."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._problem.equations import equations_of

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# What JAX, Python or a library says, and the note that explains it.
_NOTES = {
    "positional argument": "fun is called as fun(x, *args), with args a tuple. A Constraint has its own.",
    "Indexer must have integer": "Integer coordinates are whole floats. To index with one, use .astype(int).",
    "EquinoxRuntimeError": (
        "A search tries the whole box, where a solver may fail. Pass throw=False to Diffrax, Optimistix or "
        "Lineax, and return NaN or inf where the solution's result is not successful."
    ),
}


class UntraceableError(TypeError):
    """The function needs NumPy arrays."""


class MissingCoordinateError(ValueError):
    """The function reads past the end of the point."""


@contextlib.contextmanager
def with_notes() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for symptom, note in _NOTES.items():
            if symptom in f"{type(error).__name__}: {error}" and note not in getattr(error, "__notes__", ()):
                error.add_note(note)
        raise


@contextlib.contextmanager
def explained_trace(name: str) -> Iterator[None]:
    try:
        with with_notes():
            yield
    except _UNTRACEABLE as error:
        raise UntraceableError(
            f"JAX cannot trace {name}: it hands x to NumPy, math, float() or a Python `if`. Write it with "
            "jax.numpy (jnp.where for branches), or pass gsa_jax.host_function(f) in its place."
        ) from error


@contextlib.contextmanager
def restored_attributes(*callables: object) -> Iterator[list[str]]:
    """Undo any assignment of a tracer to an attribute of these callables, or of a method's object.

    On exit, the list that it yields holds the names of those attributes.
    """
    owners = [getattr(item, "__self__", item) for item in callables if callable(item)]
    tables = [vars(owner) for owner in owners if type(getattr(owner, "__dict__", None)) is dict]
    originals = [dict(table) for table in tables]
    restored: list[str] = []
    try:
        yield restored
    finally:
        for table, original in zip(tables, originals, strict=True):
            for name, value in list(table.items()):
                if value is not original.get(name) and is_traced(value):
                    restored.append(name)
                    del table[name]
                    if name in original:
                        table[name] = original[name]


def _is_integer_literal(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and np.ndim(atom.val) == 0 and np.asarray(atom.val).dtype.kind == "i"


def check_indices(name: str, jaxpr: Jaxpr, dim: int) -> None:
    """JAX reads the last entry for a constant index past the end, which would hide a missing bound."""
    equations: list[Any] = [equation for equation, _ in equations_of(jaxpr)]
    # JAX passes an index through a `select_n`, which wraps it if it is negative.
    constants = {
        equation.outvars[0]: int(equation.invars[1].val)
        for equation in equations
        if equation.primitive.name == "select_n" and _is_integer_literal(equation.invars[1])
    }
    for equation in equations:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0].aval.shape == (dim,):
            start = equation.invars[1]
            if isinstance(start, Var) and not -dim <= constants.get(start, 0) < dim:
                raise MissingCoordinateError(
                    f"{name} reads index {constants[start]} of a vector of length {dim}. "
                    "Give bounds for every coordinate."
                )


def refuse_refs(name: str, constants: list[AnyArray]) -> None:
    if any(isinstance(constant, jax.Ref) for constant in constants):
        raise TypeError(
            f"{name} uses a jax.new_ref, which many chains cannot share. Read it before the call, and pass "
            "the array in args."
        )
