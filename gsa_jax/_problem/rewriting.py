"""Changing the equations of a traced function, for four ends.

Keeping `vmap` from copying the data that a branch reads for each chain. `_branches.py` says how.

Keeping XLA from fusing an unrolled Python loop into one kernel.
In the gradient, XLA would copy the whole expression into each of its readers. Fifty iterations of a short
loop then take half a minute to compile, and a hundred take many minutes.

Computing each sine once in a derivative. XLA takes sines for cheap, and would copy one into each of its
readers and repeat it for each parameter. That is two thirds of the time of a wave's fit.

Forward-mode slopes that survive a singular data point.
At a dose of 0, the slope of (dose / c)**n by any parameter is 0 times infinity. JAX makes that NaN, and the
NaN would spread to every parameter's slope at that point. The true slope of the term is 0.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from gsa_jax._arrays import AnyArray, PyTree, computed_once
from gsa_jax._branches import switch
from gsa_jax._problem.equations import equations_of

_FEWEST_EQUATIONS = 128  # A shorter function is left whole.
_LARGEST_EXPRESSION = 64  # Operations between barriers, each counted as often as it is used.

_LARGEST_COPIED = 1024  # Numbers. A branch that reads no larger array is left to JAX.
_CONTROL_FLOW = {"closed_call", "cond", "jit", "scan", "while"}

_TRIGONOMETRIC = {"cos", "sin", "tan"}

_SINGULAR = {"acos", "acosh", "asin", "atan2", "cbrt", "log", "pow", "sqrt"}
_GUARDED = {*_SINGULAR, "div", "exp"}  # Division and exp turn an infinite term back into a finite one.


def _type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)


def followed_by(equation: JaxprEqn, operation: Callable[[jax.Array], jax.Array]) -> list[JaxprEqn]:
    """Equations that pass the one output of this one through an operation that keeps its type."""
    (output,) = equation.outvars
    raw_output = Var(output.aval)
    (inserted,) = jax.make_jaxpr(operation)(_type_of(output)).eqns
    return [equation.replace(outvars=[raw_output]), inserted.replace(invars=[raw_output], outvars=[output])]


def _replaced(equation: JaxprEqn, operation: Callable[..., PyTree]) -> list[JaxprEqn]:
    """An operation with the same inputs and outputs, which must trace to one equation."""
    (inserted,) = jax.make_jaxpr(operation)(*map(_type_of, equation.invars)).eqns
    return [inserted.replace(invars=equation.invars, outvars=equation.outvars)]


def _is_unchanged(new: Sequence[object], old: Sequence[object]) -> bool:
    return len(new) == len(old) and all(map(operator.is_, new, old))


def rewritten(jaxpr: Jaxpr, rule: Callable[[JaxprEqn], list[JaxprEqn]], *, inside: set[str]) -> Jaxpr:
    """With each equation replaced by what the rule gives, also `inside` the primitives of these names.

    A part that does not change stays the same object, by which JAX finds the derivatives that it has traced.
    """

    def of_parameter(parameter: object) -> object:
        if isinstance(parameter, Jaxpr):
            return rewritten(parameter, rule, inside=inside)
        if isinstance(parameter, ClosedJaxpr):
            inner = rewritten(parameter.jaxpr, rule, inside=inside)
            return parameter if inner is parameter.jaxpr else parameter.replace(jaxpr=inner)
        if type(parameter) is not tuple:
            return parameter
        items = tuple(map(of_parameter, parameter))
        return parameter if _is_unchanged(items, parameter) else items

    def of_equation(equation: JaxprEqn) -> list[JaxprEqn]:
        if equation.primitive.name not in inside:
            return rule(equation)
        parameters = {name: of_parameter(value) for name, value in equation.params.items()}
        is_same = _is_unchanged(list(parameters.values()), list(equation.params.values()))
        return [equation if is_same else equation.replace(params=parameters)]

    equations = [new for equation in jaxpr.eqns for new in of_equation(equation)]
    return jaxpr if _is_unchanged(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _called_in_turn(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.params.get("vmap_method", "") is not None:
        return [equation]
    return [equation.replace(params=equation.params | {"vmap_method": "sequential"})]


def with_batched_callbacks(jaxpr: Jaxpr) -> Jaxpr:
    """A callback that says nothing of `vmap`, which the user never wrote, is called point by point."""
    return rewritten(jaxpr, _called_in_turn, inside=_CONTROL_FLOW)


def _reads_data_in_branch(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "cond" or equation.effects:
        return False
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    outputs: list[Any] = [atom.aval for atom in equation.outvars]
    are_numbers = all(getattr(aval.dtype, "kind", "V") in "biufc" for aval in outputs)
    return are_numbers and any(aval.size > _LARGEST_COPIED for aval in inputs)


def _without_copies(equation: JaxprEqn) -> list[JaxprEqn]:
    if not _reads_data_in_branch(equation):
        return [equation]
    branches = [
        functools.partial(jax.core.eval_jaxpr, with_shared_data(branch.jaxpr), branch.consts)
        for branch in equation.params["branches"]
    ]

    @jax.jit
    def choose(index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
        blank = [jnp.zeros_like(_type_of(output)) for output in equation.outvars]
        return switch(index, branches, blank, *operands)

    return _replaced(equation, choose)


def with_shared_data(jaxpr: Jaxpr) -> Jaxpr:
    return rewritten(jaxpr, _without_copies, inside=_CONTROL_FLOW - {"cond"})


def with_barriers(jaxpr: Jaxpr) -> Jaxpr:
    if len(jaxpr.eqns) < _FEWEST_EQUATIONS:
        return jaxpr
    sizes: dict[Var, int] = {}
    equations = []
    for equation in jaxpr.eqns:
        size = 1 + sum(sizes.get(atom, 0) for atom in equation.invars if isinstance(atom, Var))
        if len(equation.outvars) != 1 or size <= _LARGEST_EXPRESSION:
            sizes |= dict.fromkeys(equation.outvars, size)
            equations.append(equation)
        else:
            equations += followed_by(equation, jax.lax.optimization_barrier)
    return jaxpr.replace(eqns=equations)


def _with_shared_slope(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name not in _TRIGONOMETRIC:
        return [equation]
    plain = functools.partial(equation.primitive.bind, **equation.params)
    function = jax.custom_jvp(lambda angle: plain(angle))

    @function.defjvp
    def with_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        (angle,) = primals
        (tangent,) = tangents
        value, slope = computed_once(jax.jvp(plain, (angle,), (jnp.ones_like(angle),)))
        return value, slope * tangent

    return _replaced(equation, function)


def with_shared_sines(jaxpr: Jaxpr) -> Jaxpr:
    """Loops are left alone: XLA makes one kernel of a small one, unless it holds a barrier."""
    return rewritten(jaxpr, _with_shared_slope, inside={"jit"})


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
