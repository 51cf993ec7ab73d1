"""The user's function as a traced program and its operands.

It is traced at every call, so a change in anything that it reads is seen. The arrays and floats that it
closes over become operands, so the same code over other numbers finds the same compiled program.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_array
from gsa_jax._limits import MOST_UNROLLED
from gsa_jax._problem.fingerprint import CUSTOM_RULES, fingerprint
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import pack, static_field
from gsa_jax._programs import RecentCache, jitted
from gsa_jax._settings import solver_settings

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
_MOST_FLOATS = 256  # More than this are a table written out, and as operands would slow every call.
_TURNS_OF_A_WHILE_LOOP = 32  # A guess.


class UntraceableError(TypeError):
    """The function needs NumPy arrays."""


class Traits(NamedTuple):
    footprint: int  # Bytes in the largest array that one evaluation makes.
    cost: int  # Roughly the arithmetic operations in one evaluation.
    is_differentiable: bool
    is_arithmetic: bool  # Only cheap operations, on arrays no larger than the point.
    is_random: bool

    def joined(self, other: "Traits") -> "Traits":
        """Those of two functions that are evaluated together."""
        return Traits(
            footprint=max(self.footprint, other.footprint),
            cost=self.cost + other.cost,
            is_differentiable=self.is_differentiable and other.is_differentiable,
            is_arithmetic=self.is_arithmetic and other.is_arithmetic,
            is_random=self.is_random or other.is_random,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Equal traces share one `Program`, so it is compared by identity."""

    jaxpr: Any  # Of the operands, then the flat point.
    traits: Traits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    operands: list[Any]
    program: Program = static_field()

    def outputs(self, *inputs: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.operands, *inputs)

    def __call__(self, *inputs: jax.Array) -> jax.Array:
        return self.outputs(*inputs)[0]

    @property
    def output(self) -> Any:
        """The shape and dtype of the value."""
        return self.program.jaxpr.outvars[0].aval

    @property
    def traits(self) -> Traits:
        return self.program.traits

    def at(self, points: AnyArray) -> jax.Array:
        with solver_settings():
            return jitted(_at_points, self, points)


def _at_points(function: Function, points: jax.Array) -> jax.Array:
    return jax.vmap(function)(points).astype(points.dtype)


_programs = RecentCache(64)


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Each equation, at any depth, and how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        turns = {"scan": equation.params.get("length"), "while": _TURNS_OF_A_WHILE_LOOP}
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * turns.get(equation.primitive.name, 1))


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


def _is_operand(equation: Any, place: int) -> bool:
    atom = equation.invars[place]
    if not isinstance(atom, jax.extend.core.Literal):
        return False
    kind: Any = atom.aval
    if equation.primitive.name == "pow" and place == 1 and not kind.shape:
        return float(atom.val) not in (2, 3, 0.5, -1)  # XLA has much quicker forms of these.
    return bool(kind.shape) or jnp.issubdtype(kind.dtype, jnp.inexact)


def _lift_constants(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants as leading inputs, and their values."""
    jaxpr = closed.jaxpr
    variables, values, equations = list(jaxpr.constvars), list(closed.consts), list(jaxpr.eqns)
    places = [
        (row, i) for row, eqn in enumerate(equations) for i in range(len(eqn.invars)) if _is_operand(eqn, i)
    ]
    for row, place in places if len(places) <= _MOST_FLOATS else []:
        atoms = list(equations[row].invars)
        values.append(np.asarray(atoms[place].val, atoms[place].aval.dtype))
        variables.append(jax.extend.core.Var(atoms[place].aval))
        atoms[place] = variables[-1]
        equations[row] = equations[row].replace(invars=atoms)
    return jaxpr.replace(constvars=[], invars=[*variables, *jaxpr.invars], eqns=equations), values


def _trace_gradient(jaxpr: Any) -> Any:
    """None if reverse mode fails in the last input: a `while_loop` or a callback has no such rule."""
    if len(jaxpr.eqns) > MOST_UNROLLED and jaxpr.invars[-1].aval.size <= 32:
        return None  # XLA would take many minutes over it, and in few dimensions differences serve.

    def total(*inputs: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0].astype(float).sum()

    inputs = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in jaxpr.invars]
    try:
        with solver_settings():
            return jax.make_jaxpr(jax.grad(total, len(inputs) - 1))(*inputs)
    except (ValueError, TypeError, NotImplementedError):
        return None


def _size(equation: Any) -> int:
    sizes = [atom.aval.size for atom in (*equation.invars, *equation.outvars) if hasattr(atom.aval, "size")]
    if equation.primitive.name == "dot_general":
        return math.isqrt(math.prod(sizes))
    is_lookup = equation.primitive.name in ("gather", "dynamic_slice", "slice")
    return sizes[-1] if is_lookup else max(sizes, default=0)


def _inspect(name: str, jaxpr: Any) -> Traits:
    counted, point = list(_equations(jaxpr)), jaxpr.invars[-1].aval
    equations = [equation for equation, _ in counted]
    _check_indices(name, equations, point.size)
    names = {equation.primitive.name for equation in equations}
    arrays = [v.aval for equation in equations for v in equation.outvars if hasattr(v.aval, "dtype")]
    footprint = max((array.size * array.dtype.itemsize for array in arrays), default=0)
    return Traits(
        footprint=footprint,
        cost=sum(_size(equation) * repeats for equation, repeats in counted),
        is_differentiable=_trace_gradient(jaxpr) is not None,
        is_arithmetic=footprint <= point.size * point.dtype.itemsize and names <= _ARITHMETIC,
        is_random="random_bits" in names,
    )


def _find_program(name: str, jaxpr: Any) -> Program:
    key: Hashable = fingerprint(jaxpr)
    if any(equation.primitive.name in CUSTOM_RULES for equation, _ in _equations(jaxpr)):
        gradient = _trace_gradient(jaxpr)
        key = key, None if gradient is None else fingerprint(gradient)
    return _programs.get(key, lambda: Program(jaxpr, _inspect(name, jaxpr)))


def trace(
    name: str, call: Callable[..., PyTree], data: PyTree, layout: Layout, *inputs: jax.ShapeDtypeStruct
) -> tuple[Function, PyTree]:
    """Trace `call(data, *others, point)`, where the last input is the flat point.

    Also gives the output's shapes.
    """
    given = pack(data), layout

    def flat_call(given: tuple, *inputs: jax.Array) -> PyTree:
        return call(given[0].unpack(), *inputs[:-1], given[1].unflatten(inputs[-1]))

    try:
        with jax.disable_jit(False):
            closed, shapes = jax.make_jaxpr(flat_call, return_shape=True)(given, *inputs)
    except _UNTRACEABLE as error:
        raise UntraceableError(
            f"JAX cannot trace {name}: it hands x to NumPy, math, float() or a Python `if`. Write it with "
            "jax.numpy (jnp.where for branches), or pass gsa_jax.host_function(f) in its place."
        ) from error
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note(
                "fun is called as fun(x, *args), with args a tuple. A Constraint has its own args."
            )
        if "Indexer must have integer" in str(error):
            error.add_note("Integer coordinates are whole floats. To index with one, use .astype(int).")
        raise
    jaxpr, constants = _lift_constants(closed)
    operands = [
        value if isinstance(value, jax.Array) else np.asarray(value, variable.aval.dtype)
        for value, variable in zip([*constants, *jax.tree.leaves(given)], jaxpr.invars, strict=False)
    ]
    return Function(operands, _find_program(name, jaxpr)), shapes


def as_real(name: str, output: Any) -> jax.Array:
    """What a traced function returned, checked to be real numbers."""
    is_listed = isinstance(output, list | tuple) and all(is_array(v) or np.isscalar(v) for v in output)
    if not (is_listed or is_array(output) or isinstance(output, int | float | complex)):
        raise TypeError(f"{name} must return a real number, but returned {output!r}.")
    array = jnp.asarray(output)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must return a real number, but returned {array.dtype} of shape {array.shape}."
        )
    return array


def as_scalar(name: str, output: Any) -> jax.Array:
    """Likewise, checked to be one number."""
    if isinstance(output, list | tuple):
        hint = " To return more than the value, pass has_aux=True." if isinstance(output, tuple) else ""
        raise TypeError(f"{name} must return a real number, but returned {output!r}.{hint}")
    array = as_real(name, output)
    if array.size != 1:
        raise ValueError(f"{name} must return a scalar, but returned {array.dtype} of shape {array.shape}.")
    return array
