"""Counterparts that JAX lacks, or whose namesakes in JAX differ from NumPy's and SciPy's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.calls import as_array, as_operand, canonical
from gsa_jax._numpy.indices import entries_at, record_range
from gsa_jax._numpy.mirrored import FOURIER_TRANSFORMS
from gsa_jax._numpy.recording import record_hazard, refuse

Function = Callable[..., Any]

_MOST_SQUARINGS = 32  # In a matrix exponential. With JAX's 16 it is NaN beyond a norm of 350,000.


def _as_float(given: AnyArray) -> AnyArray:
    return given if jnp.issubdtype(given.dtype, jnp.inexact) else given.astype(canonical(float))


def _on_floats(function: Function) -> Function:
    """JAX computes with booleans and small integers in single precision."""
    return lambda array, *others, **keywords: function(_as_float(as_array(array)), *others, **keywords)


def _from_lower_triangle(function: Function) -> Function:
    """NumPy reads one triangle, where JAX averages the two."""

    def on_triangle(matrix: AnyArray, UPLO: str = "L") -> Any:
        lower = matrix if UPLO == "L" else jnp.conj(matrix.mT)
        return function(jnp.tril(lower) + jnp.conj(jnp.tril(lower, -1).mT))

    return on_triangle


def _scipy_eigh(a: AnyArray, b: None = None, *, lower: bool = True, eigvals_only: bool = False) -> Any:
    if b is not None:
        refuse("solves a generalized eigenproblem")
    function = jnp.linalg.eigvalsh if eigvals_only else jnp.linalg.eigh
    return _from_lower_triangle(function)(a, UPLO="L" if lower else "U")


def _factorizing(function: Function) -> Function:
    """For a matrix that is singular or not positive definite, NumPy raises an error and JAX returns NaN."""

    def factorize(matrix: AnyArray, *others: Any, **keywords: Any) -> Any:
        result = function(matrix, *others, **keywords)
        numbers = result[0] if isinstance(result, tuple) else result
        has_failed = jnp.isfinite(matrix).all() & ~jnp.isfinite(numbers).all()
        record_hazard(has_failed, np.linalg.LinAlgError("Matrix is singular or not positive definite"))
        return result

    return factorize


def _of_some_number(function: Function) -> Function:
    """Where all are NaN, NumPy raises an error and JAX returns an index of -1."""

    def find(*args: Any, **keywords: Any) -> jax.Array:
        index = function(*args, **keywords)
        record_hazard((index < 0).any(), ValueError("All-NaN slice encountered"))
        return index

    return find


def _take(a: AnyArray, indices: Any, axis: int | None = None, mode: str = "raise") -> jax.Array:
    if mode != "raise":
        return jnp.take(a, as_array(indices), axis, mode=mode)
    if axis is None:
        return entries_at(a.ravel(), (as_array(indices),))
    earlier_axes = (slice(None),) * (axis % a.ndim)
    return entries_at(a, (*earlier_axes, as_array(indices)))


def _take_along_axis(arr: AnyArray, indices: AnyArray, axis: int | None = -1) -> jax.Array:
    record_range((arr.size if axis is None else arr.shape[axis],), (indices,))
    return jnp.take_along_axis(arr, indices, axis)


def _unravel_index(indices: AnyArray, shape: Any) -> tuple[jax.Array, ...]:
    is_outside = (indices < 0) | (indices >= np.prod(shape))
    record_hazard(is_outside.any(), ValueError("index is out of bounds"))
    return jnp.unravel_index(indices, shape)


def _expm(A: AnyArray) -> jax.Array:
    return jax.scipy.linalg.expm(A, max_squarings=_MOST_SQUARINGS)


def _floor_divide(dividend: AnyArray, divisor: AnyArray) -> jax.Array:
    """NumPy makes an integer divided by zero 0."""
    quotient = jnp.floor_divide(dividend, divisor)
    return quotient if quotient.dtype.kind == "f" else jnp.where(divisor == 0, 0, quotient)


def _modf(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    whole = jnp.trunc(x)
    return jnp.where(jnp.isinf(x), 0, x - whole), whole


def _gammainc(a: AnyArray, x: AnyArray) -> jax.Array:
    return jnp.where((a == 0) & (x > 0), 1, jax.scipy.special.gammainc(a, x))


def _log_beta(a: AnyArray, b: AnyArray) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the beta function's size, and its sign. JAX 0.10's has only six digits."""
    low = jnp.minimum(a, b)
    high = jnp.maximum(a, b)
    # Where two poles cancel, the limit is the function at other arguments.
    is_limit = (low % 1 == 0) & (high % 1 == 0) & (high > 0) & (low + high <= 0)
    low = jnp.where(is_limit, 1 - low - high, low)
    gammaln = jax.scipy.special.gammaln
    log_size = gammaln(low) + gammaln(high) - gammaln(low + high)
    n_flips = sum(jnp.floor(jnp.minimum(part, 0)) for part in (low, high, low + high)) + is_limit * high
    return log_size, 1 - 2 * (n_flips % 2)


def _beta(a: AnyArray, b: AnyArray) -> jax.Array:
    log_size, sign = _log_beta(a, b)
    return sign * jnp.exp(log_size)


def _zeta(x: AnyArray, q: Any = 1.0) -> jax.Array:
    if is_tracer(q) or np.any(q <= 0):
        refuse("calls zeta with a second argument that may be negative")
    return jax.scipy.special.zeta(x, q)


def _interp(
    x: Any, xp: AnyArray, fp: AnyArray, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """JAX takes nodes that are closer than a fixed epsilon for one node, so they are scaled to about 1."""
    _, exponent = jnp.frexp(jnp.abs(_as_float(as_array(xp))).max())
    scale = jnp.ldexp(1.0, -exponent)
    period = None if period is None else scale * period
    return jnp.interp(scale * x, scale * as_array(xp), fp, left, right, period)


def _scipy_solve(
    a: AnyArray, b: AnyArray, *, lower: bool = False, assume_a: str = "gen", **options: Any
) -> Any:
    """SciPy reads only one triangle of a matrix that is said to be symmetric."""
    if assume_a in ("sym", "her"):
        half = jnp.tril(a) if lower else jnp.triu(a).mT
        other_half = jnp.tril(half, -1).mT
        a = half + (other_half if assume_a == "sym" else other_half.conj())
        a = a if lower else a.mT
    return jax.scipy.linalg.solve(a, b, lower=lower, assume_a=assume_a, **options)


def _from_factors(function: Function) -> Function:
    return lambda factors, b, *others, **keywords: function(factors, as_array(b), *others, **keywords)


def _clip(array: AnyArray, a_min: Any = None, a_max: Any = None, **limits: Any) -> jax.Array:
    return jnp.clip(array, **({"min": a_min, "max": a_max} | limits))


def _ignoring_kind(function: Function) -> Function:
    """JAX's one sort is stable, which is right for every kind."""
    return lambda array, axis=-1, kind=None, stable=None: function(array, axis=axis)


def _select(condlist: list, choicelist: list, default: Any = 0) -> jax.Array:
    chosen = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        chosen = jnp.where(condition, as_operand(choice), chosen)
    return chosen


def _block(nested: Any) -> jax.Array:
    return jnp.block(jax.tree.map(jnp.asarray, nested))


def _ascending_polyval(x: AnyArray, c: AnyArray) -> jax.Array:
    return jnp.polyval(as_array(c)[::-1], x)


def _lengths(differences: jax.Array, metric: str) -> jax.Array:
    if metric not in ("euclidean", "sqeuclidean"):
        refuse(f"uses the metric {metric!r}")
    squares = jnp.sum(differences**2, axis=-1)
    return jnp.sqrt(squares) if metric == "euclidean" else squares


def _pdist(points: AnyArray, metric: str = "euclidean") -> jax.Array:
    first, second = np.triu_indices(len(points), 1)
    return _lengths(points[first] - points[second], metric)


def _cdist(points: AnyArray, others: AnyArray, metric: str = "euclidean") -> jax.Array:
    return _lengths(points[:, None] - others, metric)


def _rosen(x: AnyArray) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


ADAPTED: dict[str, Function] = {
    "numpy.argsort": _ignoring_kind(jnp.argsort),
    "numpy.average": _on_floats(jnp.average),
    "numpy.block": _block,
    "numpy.clip": _clip,
    "numpy.divmod": lambda dividend, divisor: (_floor_divide(dividend, divisor), jnp.mod(dividend, divisor)),
    "numpy.floor_divide": _floor_divide,
    "numpy.interp": _interp,
    "numpy.linalg.cholesky": _factorizing(_from_lower_triangle(jnp.linalg.cholesky)),
    "numpy.linalg.eigh": _from_lower_triangle(jnp.linalg.eigh),
    "numpy.linalg.eigvalsh": _from_lower_triangle(jnp.linalg.eigvalsh),
    "numpy.linalg.inv": _factorizing(jnp.linalg.inv),
    "numpy.linalg.norm": _on_floats(jnp.linalg.norm),
    "numpy.linalg.solve": _factorizing(jnp.linalg.solve),
    "numpy.mean": _on_floats(jnp.mean),
    "numpy.modf": _modf,
    "numpy.nanargmax": _of_some_number(jnp.nanargmax),
    "numpy.nanargmin": _of_some_number(jnp.nanargmin),
    "numpy.nanmean": _on_floats(jnp.nanmean),
    "numpy.nanstd": _on_floats(jnp.nanstd),
    "numpy.nanvar": _on_floats(jnp.nanvar),
    "numpy.polynomial.polynomial.polyval": _ascending_polyval,
    "numpy.reciprocal": lambda x: jnp.reciprocal(x).astype(x.dtype),
    "numpy.select": _select,
    "numpy.sort": _ignoring_kind(jnp.sort),
    "numpy.std": _on_floats(jnp.std),
    "numpy.take": _take,
    "numpy.take_along_axis": _take_along_axis,
    "numpy.trapz": jnp.trapezoid,
    "numpy.unravel_index": _unravel_index,
    "numpy.var": _on_floats(jnp.var),
    "scipy.linalg.cho_factor": _factorizing(jax.scipy.linalg.cho_factor),
    "scipy.linalg.cho_solve": _from_factors(jax.scipy.linalg.cho_solve),
    "scipy.linalg.cholesky": _factorizing(jax.scipy.linalg.cholesky),
    "scipy.linalg.eigh": _scipy_eigh,
    "scipy.linalg.expm": _expm,
    "scipy.linalg.inv": _factorizing(jax.scipy.linalg.inv),
    "scipy.linalg.lu_solve": _from_factors(jax.scipy.linalg.lu_solve),
    "scipy.linalg.solve": _factorizing(_scipy_solve),
    "scipy.linalg.solve_triangular": _factorizing(jax.scipy.linalg.solve_triangular),
    "scipy.optimize.rosen": _rosen,
    "scipy.spatial.distance.cdist": _cdist,
    "scipy.spatial.distance.pdist": _pdist,
    "scipy.special.beta": _beta,
    "scipy.special.betaln": lambda a, b: _log_beta(a, b)[0],
    "scipy.special.gammainc": _gammainc,
    "scipy.special.psi": jax.lax.digamma,
    "scipy.special.zeta": _zeta,
}
ADAPTED |= {
    f"{package}.fft.{name}": _on_floats(getattr(jnp.fft, name))
    for package in ("numpy", "scipy")
    for name in FOURIER_TRANSFORMS
}
