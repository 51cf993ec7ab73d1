"""The rough arithmetic and memory that each point adds to a batch. The point is the last input."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.extend
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from gsa_jax._problem.equations import FACTORIZATIONS, LOOPS, array_types, count_iterations

# XLA computes most operations inside their readers. What these read and write must lie in memory.
_UNFUSED = {
    *("cond", "scan", "while"),
    *("conv_general_dilated", "cumprod", "cumsum", "dot_general", "fft", "scatter", "scatter-add", "sort"),
    *(*FACTORIZATIONS, "triangular_solve"),
}


class _Operation(NamedTuple):
    """An equation that depends on the point. Any other is computed once for a whole batch of points."""

    equation: JaxprEqn
    repeats: int
    varying_inputs: list[Var]


def _varying_inputs_of(inner: Jaxpr, equation: JaxprEqn, varying: set[Var]) -> set[Var]:
    """Its last inputs are the equation's last. In a loop, whatever may be carried comes to vary."""
    carried = {atom.aval for atom in inner.outvars} if equation.primitive.name in LOOPS else set()
    pairs = zip(reversed(inner.invars), reversed(equation.invars), strict=False)
    return {
        own for own, outer in pairs if own.aval in carried or (isinstance(outer, Var) and outer in varying)
    }


def _operations_of(jaxpr: Jaxpr, varying: set[Var], repeats: int = 1) -> Iterator[_Operation]:
    """At any depth, given the inputs that depend on the point."""
    for equation in jaxpr.eqns:
        varying_inputs = [atom for atom in equation.invars if isinstance(atom, Var) and atom in varying]
        if not varying_inputs:
            continue
        varying.update(equation.outvars)
        yield _Operation(equation, repeats, varying_inputs)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            inner_varying = _varying_inputs_of(inner, equation, varying)
            yield from _operations_of(inner, inner_varying, repeats * count_iterations(equation))


def _bytes_of(atoms: Iterable[Var | Literal]) -> list[int]:
    return [aval.size * aval.dtype.itemsize for aval in array_types(atoms)]


def _by_point(jaxpr: Jaxpr) -> Iterator[_Operation]:
    return _operations_of(jaxpr, {jaxpr.invars[-1]})


def _unfused(jaxpr: Jaxpr) -> list[_Operation]:
    return [operation for operation in _by_point(jaxpr) if operation.equation.primitive.name in _UNFUSED]


def footprint_of(jaxpr: Jaxpr) -> int:
    """The bytes in the largest array that it makes."""
    outputs = [output for equation, *_ in _by_point(jaxpr) for output in equation.outvars]
    return max(_bytes_of(outputs), default=0)


def workspace_of(jaxpr: Jaxpr) -> int:
    """The bytes that its largest unfused operation reads and writes."""
    sizes = [sum(_bytes_of([*inputs, *equation.outvars])) for equation, _, inputs in _unfused(jaxpr)]
    return max(sizes, default=0)


def gradient_workspace_of(gradient: Jaxpr) -> int:
    """Reverse mode keeps all that it has written on the way forward."""
    kept = sum(sum(_bytes_of(equation.outvars)) for equation, *_ in _unfused(gradient))
    return max(kept, workspace_of(gradient))


def _arithmetic(operation: _Operation) -> int:
    equation = operation.equation
    # The equations inside a call or a loop say how much of its data it reads.
    has_inner = bool(list(jax.extend.core.jaxprs_in_params(equation.params)))
    inputs = operation.varying_inputs if has_inner else equation.invars
    sizes = [aval.size for aval in array_types([*inputs, *equation.outvars])]
    if equation.primitive.name == "dot_general":
        return math.isqrt(math.prod(sizes))
    is_lookup = equation.primitive.name in ("gather", "dynamic_slice", "slice")
    return sizes[-1] if is_lookup else max(sizes, default=0)


def arithmetic_of(jaxpr: Jaxpr) -> int:
    return sum(_arithmetic(operation) * operation.repeats for operation in _by_point(jaxpr))
