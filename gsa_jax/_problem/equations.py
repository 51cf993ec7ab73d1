"""Reading a traced program's equations, at any depth."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.extend
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

LOOPS = {"scan", "while"}
FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
_WHILE_ITERATIONS = 32  # A guess at how often the body of a while loop runs.


def count_iterations(equation: JaxprEqn) -> int:
    """How often the equation runs the jaxprs inside it."""
    if equation.primitive.name == "scan":
        return equation.params.get("length", 1)
    return _WHILE_ITERATIONS if equation.primitive.name == "while" else 1


def equations_of(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Each equation, at any depth, and how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_of(inner, repeats * count_iterations(equation))


def primitives_of(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation, _ in equations_of(jaxpr)}


def has_loops(jaxpr: Jaxpr) -> bool:
    return not LOOPS.isdisjoint(primitives_of(jaxpr))


def array_types(atoms: Iterable[Var | Literal]) -> list[Any]:
    """The shapes and dtypes of the atoms that are arrays."""
    return [atom.aval for atom in atoms if hasattr(atom.aval, "dtype")]


def inputs_read(jaxpr: Jaxpr) -> list[bool]:
    """Whether each input may affect an output or a callback."""
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            atoms = equation.invars
            if equation.primitive.name == "jit":
                (inner,) = jax.extend.core.jaxprs_in_params(equation.params)
                atoms = list(itertools.compress(atoms, inputs_read(inner)))
            needed.update(atom for atom in atoms if isinstance(atom, Var))
    return [variable in needed for variable in jaxpr.invars]
