"""Forward-mode slopes that survive a singular data point.

At a dose of 0, the slope of (dose / c)**n by any parameter is 0 times infinity. JAX makes that NaN, and the
NaN would spread to every parameter's slope at that point. The true slope of the term is 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.rewriting import followed_by, rewritten
from gsa_jax._problem.traits import equations_of

_SINGULAR = {"acos", "acosh", "asin", "atan2", "cbrt", "log", "pow", "sqrt"}
_GUARDED = {*_SINGULAR, "div", "exp"}  # Division and exp turn an infinite term back into a finite one.


@jax.custom_jvp
def _guard(value: jax.Array) -> jax.Array:
    return value


@_guard.defjvp
def _guard_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """This is not linear in the tangent, so it has no reverse mode."""
    (value,) = primals
    (tangent,) = tangents
    return value, jnp.where(jnp.isnan(tangent), 0, tangent)


def _may_be_singular(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "div":
        divisor: Any = equation.invars[-1].aval
        return divisor.size > 1
    return name in _SINGULAR


def _with_guard(equation: JaxprEqn) -> list[JaxprEqn]:
    return followed_by(equation, _guard) if equation.primitive.name in _GUARDED else [equation]


def guarded(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr with the same values, in which a singular term has a slope of 0. It has no reverse mode."""
    is_needed = any(_may_be_singular(equation) for equation, _ in equations_of(jaxpr))
    return rewritten(jaxpr, _with_guard, inside={"cond", "jit", "scan"}) if is_needed else jaxpr


def guarded_function(function: Callable[[jax.Array], PyTree], x: AnyArray) -> Callable[[jax.Array], PyTree]:
    """The function with a `guarded` jaxpr, for inputs of the shape and dtype of x."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr = guarded(closed.jaxpr)

    def evaluate(point: jax.Array) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, point)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return evaluate
