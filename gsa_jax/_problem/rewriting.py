"""Changing the equations of a traced function."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var


def followed_by(equation: JaxprEqn, operation: Callable[[jax.Array], jax.Array]) -> list[JaxprEqn]:
    """Equations that pass the one output of this one through an operation that keeps its type."""
    (output,) = equation.outvars
    aval: Any = output.aval
    raw_output = Var(aval)
    argument = jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
    (inserted,) = jax.make_jaxpr(operation)(argument).eqns
    return [equation.replace(outvars=[raw_output]), inserted.replace(invars=[raw_output], outvars=[output])]


def rewritten(jaxpr: Jaxpr, rule: Callable[[JaxprEqn], list[JaxprEqn]], *, inside: set[str]) -> Jaxpr:
    """With each equation replaced by what the rule gives, also `inside` the primitives of these names."""

    def of_parameter(parameter: object) -> object:
        if isinstance(parameter, Jaxpr):
            return rewritten(parameter, rule, inside=inside)
        if isinstance(parameter, ClosedJaxpr):
            return parameter.replace(jaxpr=of_parameter(parameter.jaxpr))
        return tuple(map(of_parameter, parameter)) if type(parameter) is tuple else parameter

    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name in inside:
            parameters = {name: of_parameter(value) for name, value in equation.params.items()}
            equations.append(equation.replace(params=parameters))
        else:
            equations += rule(equation)
    return jaxpr.replace(eqns=equations)


def _called_in_turn(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.params.get("vmap_method", "") is not None:
        return [equation]
    return [equation.replace(params=equation.params | {"vmap_method": "sequential"})]


def with_batched_callbacks(jaxpr: Jaxpr) -> Jaxpr:
    """A callback that says nothing of `vmap`, which the user never wrote, is called point by point."""
    return rewritten(jaxpr, _called_in_turn, inside={"closed_call", "cond", "jit", "scan", "while"})
