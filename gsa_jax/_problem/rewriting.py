"""Inserting an operation into a traced function."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Var


def followed_by(equation: JaxprEqn, operation: Callable[[jax.Array], jax.Array]) -> list[JaxprEqn]:
    """Equations that pass the one output of this one through an operation that keeps its type."""
    (output,) = equation.outvars
    aval: Any = output.aval
    raw_output = Var(aval)
    argument = jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
    (inserted,) = jax.make_jaxpr(operation)(argument).eqns
    return [equation.replace(outvars=[raw_output]), inserted.replace(invars=[raw_output], outvars=[output])]
