"""The user's function as a traced program and its operands.

It is traced at every call, so a change in anything that it reads is seen. The arrays and floats that it
closes over become operands, so the same code over other numbers finds the same compiled program.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from gsa_jax._arrays import AnyArray, PyTree, is_array
from gsa_jax._problem import pitfalls
from gsa_jax._problem.equations import has_loops, inputs_read, primitives_of
from gsa_jax._problem.fingerprint import CUSTOM_RULES, fingerprint
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed, pack
from gsa_jax._problem.rewriting import (
    guarded,
    with_barriers,
    with_batched_callbacks,
    with_shared_data,
    with_shared_sines,
)
from gsa_jax._problem.traits import Traits, inspect, trace_gradient
from gsa_jax._programs import RecentCache, jitted_with_barriers
from gsa_jax._settings import solver_settings, tracing_settings

_MOST_FLOATS = 256  # More than this are a table written out, and as operands would slow every call.
# Between these sizes, products in float32 neither overflow nor swallow a 1.
_SMALLEST_SAFE_FLOAT = 1e-6
_LARGEST_SAFE_FLOAT = 1e6
_QUICK_EXPONENTS = (2, 3, 0.5, -1)  # XLA has much quicker forms of these powers, if it sees the constant.

_programs = RecentCache(capacity=64)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Equal traces share one `Program`, so it is compared by identity."""

    jaxpr: Jaxpr  # Its inputs are the operands, then the flat point.
    traits: Traits
    as_traced: Jaxpr  # Before any rewriting.
    fingerprint: Hashable  # Of that, when it was traced.

    @functools.cached_property
    def without_slopes(self) -> "Program":
        return dataclasses.replace(self, traits=self.traits.without_slopes())

    @functools.cached_property
    def guarded(self) -> "Program":
        return dataclasses.replace(self, jaxpr=guarded(self.jaxpr))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    operands: list[AnyArray]
    program: Program = jax.tree.static()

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

    def reads(self, index: int) -> bool:
        """Whether this one of its operands and inputs plays any part."""
        return inputs_read(self.program.jaxpr)[index]

    def at(self, points: AnyArray) -> jax.Array:
        with solver_settings():
            return jitted_with_barriers(_at_points, self, points)

    def without_slopes(self) -> "Function":
        """The same function, to be descended by differences."""
        return Function(self.operands, self.program.without_slopes)

    def guarded(self) -> "Function":
        """The same function, for forward mode only."""
        return Function(self.operands, self.program.guarded)

    def is_same(self, other: "Function") -> bool:
        """Whether it is the same program on the same numbers, but for callbacks, which are always live."""
        is_same_program = self.program.fingerprint == other.program.fingerprint
        is_alike = self.traits.calls_host and self.traits.without_slopes() == other.traits.without_slopes()
        return (is_same_program or is_alike) and all(map(_is_same_array, self.operands, other.operands))


def _is_same_array(first: AnyArray, second: AnyArray) -> bool:
    if first is second:
        return True
    if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
        first = jax.random.key_data(first)
        second = jax.random.key_data(second)
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()


def _at_points(function: Function, points: jax.Array) -> jax.Array:
    outputs = jax.vmap(function)(points)
    return outputs.astype(points.dtype if points.dtype.kind == "f" else float)


def _should_lift(equation: JaxprEqn, place: int) -> bool:
    """Whether this input of the equation is a literal array or float that should become an operand."""
    atom = equation.invars[place]
    if not isinstance(atom, Literal):
        return False
    aval: Any = atom.aval
    is_scalar_exponent = equation.primitive.name == "pow" and place == 1 and not aval.shape
    if is_scalar_exponent:
        return float(atom.val) not in _QUICK_EXPONENTS
    return bool(aval.shape) or jnp.issubdtype(aval.dtype, jnp.inexact)


def _lift_constants(closed: ClosedJaxpr) -> tuple[Jaxpr, list[AnyArray]]:
    """The jaxpr with its constants as leading inputs, and their values."""
    jaxpr = closed.jaxpr
    variables = list(jaxpr.constvars)
    values = list(closed.consts)
    equations = list(jaxpr.eqns)
    literals = [
        (row, place)
        for row, equation in enumerate(equations)
        for place in range(len(equation.invars))
        if _should_lift(equation, place)
    ]
    if len(literals) <= _MOST_FLOATS:
        for row, place in literals:
            atoms = list(equations[row].invars)
            literal: Any = atoms[place]
            variable = Var(literal.aval)
            with np.errstate(over="ignore"):  # That gets a warning of its own.
                values.append(np.asarray(literal.val, literal.aval.dtype))
            variables.append(variable)
            atoms[place] = variable
            equations[row] = equations[row].replace(invars=atoms)
    return jaxpr.replace(constvars=[], invars=[*variables, *jaxpr.invars], eqns=equations), values


def _find_program(name: str, jaxpr: Jaxpr, *, needs_slopes: bool) -> Program:
    own = fingerprint(jaxpr)

    @functools.cache
    def gradient() -> ClosedJaxpr | None:
        return trace_gradient(jaxpr) if needs_slopes else None

    def build() -> Program:
        point: Any = jaxpr.invars[-1].aval
        pitfalls.check_indices(name, jaxpr, dim=point.size)
        traits = inspect(jaxpr, gradient())
        batchable = with_batched_callbacks(jaxpr) if traits.calls_host else jaxpr
        rewritten = with_barriers(with_shared_sines(with_shared_data(batchable)))
        return Program(rewritten, traits, as_traced=jaxpr, fingerprint=own)

    rules = None if CUSTOM_RULES.isdisjoint(primitives_of(jaxpr)) else gradient()
    key = own, needs_slopes, None if rules is None else fingerprint(rules)
    program = _programs.get(key, build)
    # A callback is called and not traced, so what its closure holds may have changed since it was kept.
    if program.traits.calls_host and program.as_traced is not jaxpr and fingerprint(program.as_traced) != own:
        program = build()
        _programs.entries[key] = program
    return program


def _can_be_traced(leaf: object) -> bool:
    if type(leaf) is not float:
        return False
    is_safe_in_float32 = leaf == 0 or _SMALLEST_SAFE_FLOAT < abs(leaf) < _LARGEST_SAFE_FLOAT
    return jax.config.values["jax_enable_x64"] or is_safe_in_float32


def trace(
    name: str,
    call: Callable[..., PyTree],
    data: PyTree,
    layout: Layout | None,
    *inputs: jax.ShapeDtypeStruct,
    needs_slopes: bool,
) -> tuple[Function, PyTree]:
    """Trace `call(data, *others, point)`, where the last input is the flat point.

    Also gives the output's shapes. An ODE's gradient takes seconds to trace, so say if it `needs_slopes`.
    """

    def flat_call(given: tuple, *inputs: jax.Array) -> PyTree:
        packed, layout = given
        *others, point = inputs
        return call(packed.unpack(), *others, point if layout is None else layout.unflatten(point))

    def trace_with(packed: Packed) -> tuple[ClosedJaxpr, PyTree]:
        with jax.disable_jit(False), tracing_settings():
            return jax.make_jaxpr(flat_call, return_shape=True)((packed, layout), *inputs)

    with pitfalls.explained_trace(name):
        packed = pack(data)
        closed, shapes = trace_with(packed)
    # A float cannot be lifted out of a loop's body. So there it is traced, if the function can take that.
    if any(map(_can_be_traced, jax.tree.leaves(data))) and has_loops(closed.jaxpr):
        with contextlib.suppress(Exception):
            with_floats = pack(data, is_also_traced=_can_be_traced)
            closed, shapes = trace_with(with_floats)
            packed = with_floats

    pitfalls.refuse_refs(name, closed.consts)
    jaxpr, constants = _lift_constants(closed)
    values = [*constants, *jax.tree.leaves((packed, layout))]
    avals: list[Any] = [variable.aval for variable in jaxpr.invars]
    operands = [
        value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)
        for value, aval in zip(values, avals, strict=False)
    ]
    return Function(operands, _find_program(name, jaxpr, needs_slopes=needs_slopes)), shapes


def trace_plain(
    name: str, call: Callable[..., PyTree], data: PyTree, *inputs: jax.ShapeDtypeStruct
) -> tuple[Function, PyTree]:
    """Like `trace`, for a function that takes no point and cannot be left to the host."""
    try:
        return trace(name, call, data, None, *inputs, needs_slopes=False)
    except pitfalls.UntraceableError as error:
        raise TypeError(
            f"JAX cannot trace {name}: it hands an argument to NumPy, math, float() or a Python `if`. "
            "Write it with jax.numpy and jax.random, and jnp.where for branches."
        ) from error.__cause__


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
    """What a traced function returned, checked to be one real number."""
    if isinstance(output, list | tuple):
        hint = " To return more than the value, pass has_aux=True." if isinstance(output, tuple) else ""
        raise TypeError(f"{name} must return a real number, but returned {output!r}.{hint}")
    array = as_real(name, output)
    if array.size != 1:
        raise ValueError(f"{name} must return a scalar, but returned {array.dtype} of shape {array.shape}.")
    return array
