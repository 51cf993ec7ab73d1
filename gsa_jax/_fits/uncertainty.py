"""The covariance of a fit, and which of its parameters have none that can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._fits.loss import Squares
from gsa_jax._problem.box import Box


def _limits(box: Box) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The bounds in the user's units, and which coordinates are real and free to move."""
    source: Any = box if box.coding is None else box.coding
    lower, upper = source.lower[:, 0], source.upper[:, 0]
    return lower, upper, (lower < upper) & (True if box.coding is None else ~box.coding.integer[:, 0])


def by_central_differences(
    box: Box, x: AnyArray, evaluate: Callable[[AnyArray], AnyArray]
) -> tuple[AnyArray, AnyArray]:
    """The residuals and their Jacobian, from 2 D + 1 points inside the box."""
    xp, (lower, upper, is_free) = namespace(box, x), _limits(box)
    size = xp.where(xp.abs(x) > 1e-9 * box.scale[:, 0], xp.abs(x), 1e-3 * box.scale[:, 0])
    offsets = xp.diag(xp.where(is_free, np.finfo(x.dtype).eps ** (1 / 3) * size, 0).astype(x.dtype))
    ahead, behind = xp.minimum(x + offsets, upper), xp.maximum(x - offsets, lower)
    rows = evaluate(xp.concatenate([x[None], ahead, behind]))
    span = xp.diagonal(ahead - behind)
    return rows[0], ((rows[1 : len(x) + 1] - rows[len(x) + 1 :]) / xp.where(span > 0, span, 1)[:, None]).T


def _variance(loss: Squares, residuals: AnyArray, freedom: AnyArray) -> AnyArray:
    """Of a residual.

    For a robust loss, Huber's estimate: the mean squared pull over the squared mean stiffness.
    """
    xp, nudge = namespace(loss, residuals), 1e-2 * loss.scale.astype(residuals.dtype)
    pull = lambda residuals: loss.weights(residuals) * residuals  # noqa: E731
    stiffness = (
        1
        if loss.kind == "linear"
        else xp.mean(pull(residuals + nudge) - pull(residuals - nudge)) / (2 * nudge)
    )
    return xp.where(
        (freedom > 0) & (stiffness > 0), xp.sum(pull(residuals) ** 2) / freedom / stiffness**2, np.inf
    )


@np.errstate(all="ignore")
def estimate(
    box: Box,
    loss: Squares,
    x: AnyArray,
    residuals: AnyArray,
    jacobian: AnyArray,
    *,
    is_exact: bool,
    is_absolute: bool,
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The covariance, a residual's variance, and which parameters are at a bound and which undetermined.

    Those get an infinite variance. A fixed parameter gets 0, and an integer NaN.
    """
    xp, (lower, upper, is_free) = namespace(box, loss, x, residuals, jacobian), _limits(box)
    eps, dim = float(np.finfo(x.dtype).eps), len(x)
    is_usable = is_free & xp.isfinite(jacobian).all(axis=0)
    jacobian = xp.where(is_usable, jacobian, 0)
    norms = xp.abs(jacobian).max(axis=0)
    norms = xp.where(norms > 0, norms, 1)
    padded = xp.concatenate([jacobian / norms, xp.zeros((max(dim - len(jacobian), 0), dim), jacobian.dtype)])
    _, values, directions = xp.linalg.svd(padded, full_matrices=False)
    is_seen = values > values[0] * (eps**0.75 if is_exact else eps**0.5)
    is_blind = xp.sum(xp.where(is_seen[:, None], 0, directions**2), axis=0) > eps**0.5
    spread = xp.where(is_seen, 1 / xp.where(is_seen, values, 1), 0)[:, None] * directions / norms

    variance = _variance(loss, residuals, len(residuals) - is_free.sum(dtype=x.dtype))
    variance = xp.ones_like(variance) if is_absolute and loss.kind == "linear" else variance
    covariance = variance * xp.sum(spread[:, :, None] * spread[:, None], axis=0)
    slack = eps**0.75 * xp.abs(x)
    at_bound = is_free & ((x - lower <= slack) | (upper - x <= slack))
    at_bound &= True if box.periodic is None else ~box.periodic[:, 0]
    is_undetermined = is_free & (is_blind | ~(xp.sqrt(xp.diagonal(covariance)) < upper - lower))
    is_void = at_bound | (is_free & is_blind) | ~xp.isfinite(xp.diagonal(covariance))
    covariance = xp.where(is_void | is_void[:, None], np.inf, covariance)
    held = xp.diag(xp.where(lower < upper, np.nan, 0))
    return (
        xp.where(is_free & is_free[:, None], covariance, held).astype(x.dtype),
        variance,
        at_bound,
        is_undetermined,
    )
