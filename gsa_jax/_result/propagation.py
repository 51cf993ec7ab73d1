"""The value and standard error of a function of a fit's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, matmul, namespace
from gsa_jax._numpy.function import from_numpy
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.pitfalls import restored_attributes
from gsa_jax._problem.rewriting import guarded_function
from gsa_jax._result.parts import Fit

_LEAST_STEP = 256  # Of a difference, in roundings of the parameter.

OfFlat = Callable[[AnyArray], PyTree]  # The user's function, of a flat point.


def _inexact(array: AnyArray) -> AnyArray:
    """Integers and booleans become floats. Complex numbers stay complex."""
    return array * 1.0


def _by_autodiff(function: OfFlat, x: AnyArray) -> tuple[PyTree, PyTree]:
    """The function's value and its slopes."""

    def twice(x: jax.Array) -> tuple[PyTree, PyTree]:
        value = jax.tree.map(lambda leaf: _inexact(jnp.asarray(leaf)), function(x))
        return value, value

    slopes, value = jax.jit(jax.jacfwd(guarded_function(twice, x), has_aux=True))(x)
    return (value, slopes) if is_traced(value) else jax.device_get((value, slopes))


def _by_differences(function: OfFlat, x: np.ndarray, fit: Fit) -> tuple[PyTree, PyTree]:
    """The function's value and its slopes, with steps that are a small share of each parameter's error."""
    eps = float(np.finfo(x.dtype).eps)
    errors = np.nan_to_num(np.linalg.norm(fit.spread, axis=0), posinf=0)
    # A step beyond the error would not do for a narrow line far from 0, however small beside x it is.
    steps = np.clip(eps**0.6 * np.abs(x), eps**0.2 * errors, np.where(errors > 0, errors / 8, np.inf))
    steps = np.maximum(steps, _LEAST_STEP * eps * np.abs(x))
    steps = np.where(steps > 0, steps, eps**0.5)
    is_fixed = np.diagonal(fit.covariance) == 0
    steps = np.where(is_fixed, 0, steps)

    def at(point: np.ndarray) -> PyTree:
        return jax.tree.map(lambda leaf: _inexact(np.asarray(leaf)), function(point))

    def column(offset: np.ndarray) -> PyTree:
        span = ((x + offset) - (x - offset)).sum() or 1
        return jax.tree.map(lambda ahead, behind: (ahead - behind) / span, at(x + offset), at(x - offset))

    columns = [column(offset) for offset in np.diag(steps).astype(x.dtype)]
    return at(x), jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *columns)


@np.errstate(all="ignore")
def _error(fit: Fit, slopes: AnyArray) -> AnyArray:
    """`slopes` has the parameters along its last axis."""
    xp = namespace(fit, slopes)
    if xp.iscomplexobj(slopes):
        return _error(fit, slopes.real) + 1j * _error(fit, slopes.imag)
    is_used = slopes != 0
    is_finite = xp.isfinite(fit.spread).all(axis=0)
    error = xp.linalg.norm(matmul(slopes, xp.where(is_finite, fit.spread, 0).T), axis=-1)

    # A product of two parameters may be known where neither is: its changes along a blind direction cancel.
    changes = xp.abs(matmul(slopes, fit.blind.T))
    terms = matmul(xp.abs(slopes), xp.abs(fit.blind.T))
    is_blind = (changes > float(np.finfo(fit.blind.dtype).eps) ** 0.25 * terms).any(axis=-1)
    is_void = is_blind | (is_used & (fit.at_bound | ~is_finite)).any(axis=-1)
    uses_integer = (is_used & xp.isnan(xp.diagonal(fit.covariance))).any(axis=-1)
    return xp.where(uses_integer, np.nan, xp.where(is_void, np.inf, error))[()]


def propagate(
    function: Callable[[PyTree], PyTree], layout: Layout, x: AnyArray, fit: Fit
) -> tuple[PyTree, PyTree]:
    """The function's value at the flat point `x`, and its standard error.

    It is traced as JAX code, or failing that as NumPy code. If neither works, it is called on the host.
    """

    def of_flat(own: Callable[[PyTree], PyTree]) -> OfFlat:
        return lambda flat: own(layout.unflatten(flat))

    def traced() -> tuple[PyTree, PyTree]:
        try:
            with restored_attributes(function):
                return _by_autodiff(of_flat(function), x)
        except Exception:
            return _by_autodiff(of_flat(from_numpy(function)), x)

    if is_traced(x, fit):
        value, slopes = traced()
    else:
        x, fit = jax.device_get((x, fit))
        try:
            value, slopes = traced()
        except Exception:  # If the function itself is at fault, the plain calls raise its error again.
            value, slopes = _by_differences(of_flat(function), x, fit)
    value = jax.tree.map(lambda leaf: leaf[()], value)  # A NumPy array with no axes becomes a scalar.
    error = jax.tree.map(lambda leaf: _error(fit, leaf), slopes)
    return value, error
