"""What a traced program's equations say of it: its size, its precision, and whether it has a gradient."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from gsa_jax._limits import MOST_UNROLLED
from gsa_jax._settings import solver_settings

_ARITHMETIC = {
    *("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "jit", "reshape", "slice", "squeeze"),
}
_LOOPS = {"scan", "while"}
_TURNS_OF_A_WHILE_LOOP = 32  # A guess.
_MOST_DIFFERENCED = 32  # Coordinates, up to which differences can stand in for a huge gradient.
# Outside a program JAX compiles each distinct operation. A small function has at most this many,
_MOST_SMALL_KERNELS = 24
_MOST_SMALL_EQUATIONS = 200  # and this many equations at any depth.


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

    def joined(self, other: "Traits") -> "Traits":
        """Those of two functions that are evaluated together."""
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
        )


def equations_of(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Each equation, at any depth, and how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        turns = {"scan": equation.params.get("length", 1), "while": _TURNS_OF_A_WHILE_LOOP}
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_of(inner, repeats * turns.get(equation.primitive.name, 1))


def primitives_of(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation, _ in equations_of(jaxpr)}


def has_loops(jaxpr: Jaxpr) -> bool:
    return not _LOOPS.isdisjoint(primitives_of(jaxpr))


def _types(atoms: Any) -> list[Any]:
    """The shapes and dtypes of those that are arrays."""
    return [atom.aval for atom in atoms if hasattr(atom.aval, "dtype")]


def trace_gradient(jaxpr: Jaxpr) -> Any:
    """None if reverse mode fails in the last input: a `while_loop` or a callback has no such rule."""
    inputs = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in _types(jaxpr.invars)]
    if len(jaxpr.eqns) > MOST_UNROLLED and inputs[-1].size <= _MOST_DIFFERENCED:
        return None  # XLA would take many minutes over it.

    def total(*inputs: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0].astype(float).sum()

    try:
        with solver_settings():
            return jax.make_jaxpr(jax.grad(total, len(inputs) - 1))(*inputs)
    except (ValueError, TypeError, NotImplementedError):
        return None


def _operations(equation: JaxprEqn) -> int:
    sizes = [kind.size for kind in _types([*equation.invars, *equation.outvars])]
    if equation.primitive.name == "dot_general":
        return math.isqrt(math.prod(sizes))
    is_lookup = equation.primitive.name in ("gather", "dynamic_slice", "slice")
    return sizes[-1] if is_lookup else max(sizes, default=0)


def _count_kernels(jaxpr: Jaxpr) -> int:
    kernels = {
        (equation.primitive, equation.params.get("name"), *(kind.shape for kind in _types(equation.invars)))
        for equation in jaxpr.eqns
    }
    return len(kernels)


def inspect(jaxpr: Jaxpr) -> Traits:
    """Its last input is the point."""
    counted = list(equations_of(jaxpr))
    names = primitives_of(jaxpr)
    point = _types(jaxpr.invars)[-1]
    arrays = [kind for equation, _ in counted for kind in _types(equation.outvars)]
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
    )
