"""What a traced program's equations say of it: its size, its precision, and whether it has a gradient."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from gsa_jax._limits import MOST_UNROLLED
from gsa_jax._settings import solver_settings

_ARITHMETIC = {
    *("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "jit", "reshape", "slice", "squeeze"),
}
_LOOPS = {"scan", "while"}
_WHILE_ITERATIONS = 32  # A guess at how often the body of a while loop runs.
_MOST_DIFFERENCED = 32  # Coordinates, up to which differences can stand in for a huge gradient.
_MOST_SMALL_KERNELS = 24  # Distinct operations in a small function. A plain call compiles each by itself.
_MOST_SMALL_EQUATIONS = 200  # Equations in a small function, at any depth.


class Traits(NamedTuple):
    """The defaults are those of a function whose inside is not known."""

    footprint: int = 0  # Bytes in the largest array that one evaluation makes.
    cost: int = 0  # Roughly the arithmetic operations in one evaluation.
    eps: float = 0.0  # The relative rounding error of its coarsest arithmetic.
    is_differentiable: bool = False
    is_arithmetic: bool = True  # Only cheap operations, on arrays no larger than the point.
    is_random: bool = False
    is_small: bool = False  # A plain call of it compiles next to nothing.
    has_loops: bool = False
    calls_host: bool = False
    waits_for_host: bool = False  # It calls back for each point, at a cost that cannot be seen.

    def joined(self, other: "Traits") -> "Traits":
        """The traits of two functions that are evaluated together."""
        return Traits(
            footprint=max(self.footprint, other.footprint),
            cost=self.cost + other.cost,
            eps=max(self.eps, other.eps),
            is_differentiable=self.is_differentiable and other.is_differentiable,
            is_arithmetic=self.is_arithmetic and other.is_arithmetic,
            is_random=self.is_random or other.is_random,
            is_small=self.is_small and other.is_small,
            has_loops=self.has_loops or other.has_loops,
            calls_host=self.calls_host or other.calls_host,
            waits_for_host=self.waits_for_host or other.waits_for_host,
        )


def _iterations(equation: JaxprEqn) -> int:
    """How often the equation runs the jaxprs inside it."""
    if equation.primitive.name == "scan":
        return equation.params.get("length", 1)
    return _WHILE_ITERATIONS if equation.primitive.name == "while" else 1


def equations_of(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Each equation, at any depth, and how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_of(inner, repeats * _iterations(equation))


def primitives_of(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation, _ in equations_of(jaxpr)}


def has_loops(jaxpr: Jaxpr) -> bool:
    return not _LOOPS.isdisjoint(primitives_of(jaxpr))


def _types(atoms: Iterable[Var | Literal]) -> list[Any]:
    """The shapes and dtypes of the atoms that are arrays."""
    return [atom.aval for atom in atoms if hasattr(atom.aval, "dtype")]


def trace_gradient(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    """The gradient by the last input, or None if reverse mode fails, as in a `while_loop` or a callback."""
    inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in _types(jaxpr.invars)]
    if len(jaxpr.eqns) > MOST_UNROLLED and inputs[-1].size <= _MOST_DIFFERENCED:
        return None  # XLA would take many minutes over it.

    def total(*inputs: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0].astype(float).sum()

    try:
        with solver_settings():
            return jax.make_jaxpr(jax.grad(total, argnums=len(inputs) - 1))(*inputs)
    except (ValueError, TypeError, NotImplementedError):
        return None


def _operations(equation: JaxprEqn) -> int:
    sizes = [aval.size for aval in _types([*equation.invars, *equation.outvars])]
    if equation.primitive.name == "dot_general":
        return math.isqrt(math.prod(sizes))
    is_lookup = equation.primitive.name in ("gather", "dynamic_slice", "slice")
    return sizes[-1] if is_lookup else max(sizes, default=0)


def _waits_for_host(equation: JaxprEqn) -> bool:
    is_vectorized = equation.params.get("vmap_method") in ("expand_dims", "broadcast_all")
    return "callback" in equation.primitive.name and bool(equation.outvars) and not is_vectorized


def _count_kernels(jaxpr: Jaxpr) -> int:
    kernels = {
        (equation.primitive, equation.params.get("name"), *(aval.shape for aval in _types(equation.invars)))
        for equation in jaxpr.eqns
    }
    return len(kernels)


def inspect(jaxpr: Jaxpr) -> Traits:
    """The traits of a jaxpr whose last input is the point."""
    counted = list(equations_of(jaxpr))
    names = primitives_of(jaxpr)
    point = _types(jaxpr.invars)[-1]
    arrays = [aval for equation, _ in counted for aval in _types(equation.outvars)]
    footprint = max((array.size * array.dtype.itemsize for array in arrays), default=0)
    inexact = {array.dtype for array in (point, *arrays) if jnp.issubdtype(array.dtype, jnp.inexact)}

    is_looping = not _LOOPS.isdisjoint(names)
    calls_host = any("callback" in name or name == "debug_print" for name in names)
    is_short = len(counted) <= _MOST_SMALL_EQUATIONS and _count_kernels(jaxpr) <= _MOST_SMALL_KERNELS
    return Traits(
        footprint=footprint,
        cost=sum(_operations(equation) * repeats for equation, repeats in counted),
        eps=max(float(jnp.finfo(dtype).eps) for dtype in {np.dtype(float), *inexact}),
        is_differentiable=trace_gradient(jaxpr) is not None,
        is_arithmetic=footprint <= point.size * point.dtype.itemsize and names <= _ARITHMETIC,
        is_random="random_bits" in names,
        is_small=is_short and not is_looping and not calls_host,
        has_loops=is_looping,
        calls_host=calls_host,
        waits_for_host=any(_waits_for_host(equation) for equation, _ in counted),
    )
