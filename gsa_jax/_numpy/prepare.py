"""Tracing a user's function in its own dialect. NumPy code is then compared with itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import is_traced, is_under_trace
from gsa_jax._numpy.dialect import Dialect, dialect_of
from gsa_jax._numpy.function import NumPyError, from_numpy
from gsa_jax._problem.comparison import Comparison, Verdict, call_plainly, worst_row
from gsa_jax._problem.pitfalls import MissingCoordinateError, UntraceableError
from gsa_jax._problem.source import PreparedSource, Source
from gsa_jax._problem.space import Space
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import jitted_with_barriers
from gsa_jax._settings import X64_ADVICE, solver_settings, warn


def _rows(function: Function, point: jax.Array) -> jax.Array:
    return function(point).ravel().astype(float)


def _with_slopes(function: Function, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs at each point, and whether their slopes are numbers, in the mode that a descent uses."""

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not function.traits.is_differentiable or point.dtype.kind != "f":
            return _rows(function, point), jnp.bool(True)
        if function.output.size > point.size:
            guarded_rows = functools.partial(_rows, function.guarded())
            outputs, slopes = jax.jvp(guarded_rows, (point,), (jnp.ones_like(point),))
        else:
            outputs, pull_back = jax.vjp(functools.partial(_rows, function), point)
            (slopes,) = pull_back(jnp.ones_like(outputs))
        return outputs, ~jnp.isnan(slopes).any()

    return jax.vmap(at)(points)


def _own_outputs(source: Source, space: Space, points: np.ndarray) -> dict[int, np.ndarray]:
    """The outputs of plain calls, by the point's index. If every call raises, so does this."""
    outputs = {}
    errors = []
    for index, point in enumerate(points):
        try:
            outputs[index] = source.rows(call_plainly(source, space, point))
        except Exception as error:
            errors.append(error)
    if not outputs:
        raise errors[0]
    return outputs


def _check_values(source: Source, space: Space, traced: np.ndarray, eps: float) -> None:
    """`traced` has the compiled outputs at the space's samples."""
    points = space.samples()
    comparison = Comparison(lambda point: source.rows(call_plainly(source, space, point)), space, eps)
    is_low_precision = eps > np.finfo(float).eps
    advice = f" If that is rounding: {X64_ADVICE}" if is_low_precision else ""
    huge = np.finfo(traced.dtype).max ** 0.5  # Too large to matter to a search for a minimum.

    has_overflowed = []
    for index, own in _own_outputs(source, space, points).items():
        if own.shape != traced[index].shape:
            raise NumPyError(source.name, "returns another number of values when it is compiled.")
        is_finite = np.isfinite(traced[index])
        has_overflowed.append((~is_finite & (np.abs(own) < huge)).any())
        compiled = np.where(is_finite, traced[index], own)
        if comparison.verdict(points[index], own, compiled) is not Verdict.AGREES:
            row = worst_row(own, compiled)
            values = f"{own[row]:.9g} when it is called and {compiled[row]:.9g} when it is compiled"
            raise NumPyError(source.name, f"gives {values}, at x = {points[index]}.{advice}")

    if all(has_overflowed) or (any(has_overflowed) and not is_low_precision):
        raise NumPyError(source.name, f"is finite when it is called, but not when it is compiled.{advice}")
    if any(has_overflowed):
        message = f"{source.name} overflows in float32 in part of the box, which is then lost. {X64_ADVICE}"
        warn(message, RuntimeWarning)


def _checked(source: Source, space: Space, function: Function) -> Function:
    with solver_settings():
        traced, has_slopes = jax.device_get(jitted_with_barriers(_with_slopes, function, space.samples()))
    _check_values(source, space, traced, function.traits.eps)

    # NumPy code is not written with slopes in mind. Even a discarded sqrt(0) makes them all NaN.
    is_defined = np.isfinite(traced).all(axis=1)
    is_spoiled = is_defined.any() and not has_slopes[is_defined].any()
    return function.without_slopes() if is_spoiled else function


def _as_numpy(
    source: Source, space: Space, *, first_error: Exception | None = None, needs_check: bool = True
) -> PreparedSource:
    """`first_error` is what tracing the function as JAX code raised, if that was tried."""
    source = source._replace(fun=from_numpy(source.fun), is_numpy=True)
    can_call = not (is_traced(space, source.arguments) or is_under_trace())
    try:
        source, function = source.trace(space)
    except NumPyError as error:
        failure = error
    else:
        is_checked = needs_check and can_call and not is_traced(function)
        return PreparedSource(source, _checked(source, space, function) if is_checked else function)

    if not failure.is_certain:
        # It may be JAX code with a mistake, or NumPy code that fails on any input.
        jax_mistake = None if isinstance(first_error, UntraceableError) else first_error
        if can_call:
            try:
                _own_outputs(source, space, space.samples())
            except Exception as own_error:
                raise (jax_mistake or own_error) from None
        elif jax_mistake is not None:
            raise jax_mistake from None
    raise NumPyError(source.name, failure.reason) from failure.__cause__


def prepare(source: Source, space: Space) -> PreparedSource:
    dialect = dialect_of(source, space)
    if dialect is not Dialect.JAX:
        # The check costs a compilation, and operators are the same in JAX.
        return _as_numpy(source, space, needs_check=dialect is Dialect.NUMPY)
    try:
        return source.trace(space)
    except MissingCoordinateError:
        raise
    except Exception as error:
        first_error = error
    return _as_numpy(source, space, first_error=first_error)
