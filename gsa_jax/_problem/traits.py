"""What a traced program's equations say of it: its size, its precision, and whether it has a gradient."""

from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from gsa_jax._limits import MOST_UNROLLED
from gsa_jax._problem.costs import arithmetic_of, footprint_of, gradient_workspace_of, workspace_of
from gsa_jax._problem.equations import FACTORIZATIONS, LOOPS, array_types, equations_of, primitives_of
from gsa_jax._settings import solver_settings

_ARITHMETIC = {
    *("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "jit", "reshape", "slice", "squeeze"),
}
_ERROR_CHECK = "branched_error_if_impl"  # Equinox's, and so Diffrax's. It calls back only to raise.
_MOST_DIFFERENCED = 32  # Coordinates, up to which differences can stand in for a huge gradient.
_MOST_SMALL_KERNELS = 24  # Distinct operations in a small function. A plain call compiles each by itself.
_MOST_SMALL_EQUATIONS = 200  # Equations in a small function, at any depth.


class Traits(NamedTuple):
    """The defaults are those of a function whose inside is not known."""

    footprint: int = 0  # Bytes in the largest array that one evaluation makes.
    workspace: int = 0  # Roughly the bytes that one evaluation holds in memory at a time.
    gradient_workspace: int = 0  # The same for one with its gradient.
    cost: int = 0  # Roughly the arithmetic operations in one evaluation.
    eps: float = 0.0  # The relative rounding error of its coarsest arithmetic.
    is_differentiable: bool = False
    is_arithmetic: bool = True  # Only cheap operations, on arrays no larger than the point.
    is_random: bool = False
    is_small: bool = False  # A plain call of it compiles next to nothing.
    is_implicit: bool = False  # It factors a matrix in a loop of unknown length, as a stiff solver does.
    calls_host: bool = False
    waits_for_host: bool = False  # It calls back for each point, at a cost that cannot be seen.

    def without_slopes(self) -> "Traits":
        return self._replace(is_differentiable=False, gradient_workspace=0)

    def joined(self, other: "Traits") -> "Traits":
        """The traits of two functions that are evaluated together."""
        return Traits(
            footprint=max(self.footprint, other.footprint),
            workspace=max(self.workspace, other.workspace),
            gradient_workspace=max(self.gradient_workspace, other.gradient_workspace),
            cost=self.cost + other.cost,
            eps=max(self.eps, other.eps),
            is_differentiable=self.is_differentiable and other.is_differentiable,
            is_arithmetic=self.is_arithmetic and other.is_arithmetic,
            is_random=self.is_random or other.is_random,
            is_small=self.is_small and other.is_small,
            is_implicit=self.is_implicit or other.is_implicit,
            calls_host=self.calls_host or other.calls_host,
            waits_for_host=self.waits_for_host or other.waits_for_host,
        )


def trace_gradient(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    """The gradient by the last input, or None if reverse mode fails, as in a `while_loop` or a callback."""
    inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in array_types(jaxpr.invars)]
    if len(jaxpr.eqns) > MOST_UNROLLED and inputs[-1].size <= _MOST_DIFFERENCED:
        return None  # XLA would take many minutes over it.

    def total(*inputs: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0].astype(float).sum()

    try:
        with solver_settings():
            return jax.make_jaxpr(jax.grad(total, argnums=len(inputs) - 1))(*inputs)
    except (ValueError, TypeError, NotImplementedError):
        return None


def _waits_for_host(equation: JaxprEqn) -> bool:
    if equation.params.get("name") == _ERROR_CHECK:
        return False
    if "callback" in equation.primitive.name:
        is_vectorized = equation.params.get("vmap_method") in ("expand_dims", "broadcast_all")
        return bool(equation.outvars) and not is_vectorized
    inner_jaxprs = jax.extend.core.jaxprs_in_params(equation.params)
    return any(_waits_for_host(inner) for jaxpr in inner_jaxprs for inner in jaxpr.eqns)


def _is_implicit(equation: JaxprEqn) -> bool:
    is_while = equation.primitive.name == "while"
    return is_while and not FACTORIZATIONS.isdisjoint(primitives_of(equation.params["body_jaxpr"].jaxpr))


def _count_kernels(jaxpr: Jaxpr) -> int:
    kernels = set()
    for equation in jaxpr.eqns:
        shapes = tuple(aval.shape for aval in array_types(equation.invars))
        kernels.add((equation.primitive, equation.params.get("name"), shapes))
    return len(kernels)


def inspect(jaxpr: Jaxpr, gradient: ClosedJaxpr | None) -> Traits:
    """The traits of a jaxpr whose last input is the point."""
    counted = list(equations_of(jaxpr))
    names = primitives_of(jaxpr)
    point = array_types(jaxpr.invars)[-1]
    arrays = [aval for equation, _ in counted for aval in array_types(equation.outvars)]
    footprint = footprint_of(jaxpr)
    inexact = {array.dtype for array in (point, *arrays) if jnp.issubdtype(array.dtype, jnp.inexact)}

    is_looping = not LOOPS.isdisjoint(names)
    calls_host = any("callback" in name or name == "debug_print" for name in names)
    is_short = len(counted) <= _MOST_SMALL_EQUATIONS and _count_kernels(jaxpr) <= _MOST_SMALL_KERNELS
    return Traits(
        footprint=footprint,
        workspace=workspace_of(jaxpr),
        gradient_workspace=0 if gradient is None else gradient_workspace_of(gradient.jaxpr),
        cost=arithmetic_of(jaxpr),
        eps=max(float(jnp.finfo(dtype).eps) for dtype in {np.dtype(float), *inexact}),
        is_differentiable=gradient is not None,
        is_arithmetic=footprint <= point.size * point.dtype.itemsize and names <= _ARITHMETIC,
        is_random="random_bits" in names,
        is_small=is_short and not is_looping and not calls_host,
        is_implicit=any(_is_implicit(equation) for equation, _ in counted),
        calls_host=calls_host,
        waits_for_host=any(map(_waits_for_host, jaxpr.eqns)),
    )
