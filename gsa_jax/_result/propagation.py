"""The value and standard error of a function of a fit's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, matmul, namespace
from gsa_jax._numpy.function import from_numpy
from gsa_jax._problem.guards import guarded_function
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.pitfalls import restored_attributes
from gsa_jax._result.parts import Fit

OfFlat = Callable[[AnyArray], PyTree]


def _by_autodiff(function: OfFlat, x: AnyArray) -> tuple[PyTree, PyTree]:
    def twice(x: jax.Array) -> tuple[PyTree, PyTree]:
        value = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, function(x))
        return value, value

    slopes, value = jax.jit(jax.jacfwd(guarded_function(twice, x), has_aux=True))(x)
    return (value, slopes) if is_traced(value) else jax.device_get((value, slopes))


def _by_differences(function: OfFlat, x: np.ndarray, fit: Fit) -> tuple[PyTree, PyTree]:
    """With steps that are a small share of each parameter's error."""
    eps = float(np.finfo(x.dtype).eps)
    errors = np.nan_to_num(np.linalg.norm(fit.spread, axis=0), posinf=0)
    steps = np.maximum(eps**0.2 * errors, eps**0.6 * np.abs(x))
    steps = np.where(steps > 0, steps, eps**0.5) * (np.diagonal(fit.covariance) != 0)

    def at(point: np.ndarray) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf) * 1.0, function(point))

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
    """As JAX code if it is, or as NumPy code, or else on the host. `x` is flat."""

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
        except Exception:  # A mistake of the function's own is met again.
            value, slopes = _by_differences(of_flat(function), x, fit)
    return jax.tree.map(lambda leaf: leaf[()], value), jax.tree.map(lambda leaf: _error(fit, leaf), slopes)
