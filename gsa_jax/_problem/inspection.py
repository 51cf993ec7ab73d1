"""What one trace of the user's function tells: its output, its memory, and what is wrong with it."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import is_array, is_traced
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed, signature

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ARITHMETIC = {
    *("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "jit", "reshape", "slice", "squeeze"),
}


class Traits(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    footprint: int  # Bytes in the largest array that one evaluation makes.
    closes_over_tracer: bool
    is_differentiable: bool
    is_arithmetic: bool  # Only cheap operations, on arrays no larger than the point.


@dataclasses.dataclass
class RecentCache:
    """Keeps the entries last used, so that memory stays flat when every call brings a new function."""

    capacity: int
    entries: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        value = self.entries.pop(key, None) or build()
        self.entries[key] = value
        for oldest in list(self.entries)[: -self.capacity]:
            self.entries.pop(oldest, None)
        return value


_known = RecentCache(64)


def call_flat(call: Packed, layout: Layout, flat: jax.Array) -> Any:
    """Call a packed (function, args) at the user's point for a flat vector."""
    function, args = call.unpack()
    return function(layout.unflatten(flat), *args)


def _equations(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from _equations(inner)


def _check_indices(name: str, equations: list[Any], dim: int) -> None:
    """JAX reads the last entry for a constant index past the end, which would hide a missing bound."""
    constants = {
        equation.outvars[0]: int(equation.invars[1].val)
        for equation in equations
        if equation.primitive.name == "select_n"
        and isinstance(equation.invars[1], jax.extend.core.Literal)
        and np.asarray(equation.invars[1].val).dtype.kind == "i"
        and np.ndim(equation.invars[1].val) == 0
    }
    for equation in equations:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0].aval.shape == (dim,):
            start = equation.invars[1]
            if isinstance(start, jax.extend.core.Var) and not -dim <= constants.get(start, 0) < dim:
                raise ValueError(
                    f"{name} reads index {constants[start]} of a vector of length {dim}. "
                    "Give bounds for every coordinate."
                )


def _has_gradient(closed: Any, inputs: list[Any]) -> bool:
    """Whether reverse mode works in the last input. A `while_loop` or a callback has no such rule."""
    function = jax.extend.core.jaxpr_as_fun(closed)
    try:
        jax.eval_shape(
            jax.grad(lambda *values: function(*values)[0].astype(float).sum(), len(inputs) - 1), *inputs
        )
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _trace(name: str, call: Packed, layout: Layout, flat: jax.ShapeDtypeStruct) -> Traits:
    def checked(*arguments: Any) -> jax.Array:
        output = call_flat(*arguments)
        is_listed = isinstance(output, list | tuple) and all(is_array(v) or np.isscalar(v) for v in output)
        if not (
            is_array(output) or isinstance(output, int | float | complex) or (is_listed and name != "fun")
        ):
            raise TypeError(f"{name} must return a real number, but returned {output!r}.")
        return jnp.asarray(output)

    try:
        closed, output = jax.make_jaxpr(checked, return_shape=True)(call, layout, flat)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}: it hands x to NumPy, math, float() or a Python `if`. Write it with "
            "jax.numpy (jnp.where for branches), or pass gsa_jax.host_function(f) in its place."
        ) from error
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note(
                "The objective is called as fun(x, *args), with args a tuple. Constraints get x alone."
            )
        if "Indexer must have integer" in str(error):
            error.add_note("Integer coordinates are whole floats. To index with one, use .astype(int).")
        raise
    described = f"{output.dtype} of shape {output.shape}"
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return a real number, but returned {described}.")
    if name == "fun" and output.size != 1:
        raise ValueError(f"fun must return a scalar, but returned {described}.")
    equations = list(_equations(closed.jaxpr))
    _check_indices(name, equations, flat.size)
    arrays = [v.aval for equation in equations for v in equation.outvars if hasattr(v.aval, "dtype")]
    footprint = max((array.size * array.dtype.itemsize for array in arrays), default=0)
    is_elementwise = footprint <= flat.size * flat.dtype.itemsize
    return Traits(
        shape=output.shape,
        dtype=output.dtype,
        footprint=footprint,
        closes_over_tracer=is_traced(closed.consts),
        is_differentiable=_has_gradient(closed, jax.tree.leaves((call, layout, flat))),
        is_arithmetic=is_elementwise
        and all(equation.primitive.name in _ARITHMETIC for equation in equations),
    )


def inspect(name: str, call: Packed, layout: Layout, flat: jax.ShapeDtypeStruct) -> Traits:
    key = (name, signature((call, layout)), flat.shape, flat.dtype)
    traits: Traits = _known.get(key, lambda: _trace(name, call, layout, flat))
    if traits.closes_over_tracer:
        _known.entries.pop(key, None)
    return traits
