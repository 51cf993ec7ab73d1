"""The covariance of a fit, and which of its parameters have none that can be trusted."""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, matmul, namespace
from gsa_jax._fits.jacobian import Linearized
from gsa_jax._fits.loss import Noise, Squares
from gsa_jax._fits.quadratic import triangle_of
from gsa_jax._fits.ranges import Ranges
from gsa_jax._result.parts import Fit

_SAFETY = 10  # Times the error of differences, below which a direction counts as unseen.


class _Directions(NamedTuple):
    """Directions as rows, in the parameters' units."""

    spread: AnyArray  # Those that the data fixes, each as long as its error for a variance of 1.
    blind: AnyArray  # Those along which the data says nothing.
    is_blind: AnyArray  # For each parameter: it has a part in a blind direction.


def _column_sizes(matrix: AnyArray) -> AnyArray:
    """The largest magnitude in each column, or 1 for a column of zeros."""
    xp = namespace(matrix)
    sizes = xp.abs(matrix).max(axis=0)
    return xp.where(sizes > 0, sizes, 1)


def _row_space(matrix: AnyArray, tolerance: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The singular values, their directions, and which exceed this share of the largest."""
    _, values, directions = namespace(matrix).linalg.svd(triangle_of(matrix), full_matrices=False)
    return values, directions, values > tolerance * values[0]


def _forbidden(normals: AnyArray, eps: float) -> AnyArray:
    """Orthonormal rows, and rows of 0, that span the equalities' normals."""
    _, directions, is_seen = _row_space(normals / _column_sizes(normals.T)[:, None], eps**0.5)
    return namespace(normals).where(is_seen[:, None], directions, 0)


def _directions(jacobian: AnyArray, normals: AnyArray | None, tolerance: AnyArray) -> _Directions:
    xp = namespace(jacobian, normals, tolerance)
    eps = float(np.finfo(jacobian.dtype).eps)
    sizes = _column_sizes(jacobian)
    scaled = jacobian / sizes
    allowed = np.eye(len(sizes), dtype=jacobian.dtype)
    if normals is not None:
        forbidden = _forbidden(normals / sizes, eps)
        allowed = allowed - matmul(forbidden.T, forbidden)
        scaled = xp.concatenate([matmul(scaled, allowed), forbidden])

    values, directions, is_seen = _row_space(scaled, tolerance)
    lengths = xp.where(is_seen, 1 / xp.where(is_seen, values, 1), 0)
    blind = xp.where(is_seen[:, None], 0, directions)
    is_blind = (blind**2).sum(axis=0) > eps**0.5
    return _Directions(
        spread=matmul(lengths[:, None] * directions, allowed) / sizes,
        blind=xp.where(is_blind, blind / sizes, 0),
        is_blind=is_blind,
    )


def _is_at_bound(ranges: Ranges, x: AnyArray) -> AnyArray:
    eps = float(np.finfo(x.dtype).eps)
    slack = namespace(ranges, x).minimum(eps**0.75 * abs(x), eps**0.25 * (ranges.upper - ranges.lower))
    is_near = (x - ranges.lower <= slack) | (ranges.upper - x <= slack)
    return ranges.is_free & ~ranges.is_periodic & is_near


@np.errstate(all="ignore")
def estimate(
    ranges: Ranges,
    loss: Squares,
    x: AnyArray,
    residuals: Linearized,
    normals: AnyArray | None,
    *,
    jacobian_error: AnyArray,
    is_absolute: bool,
) -> tuple[Fit, Noise]:
    """`normals` are the slopes of the equality constraints. The residuals of the fit are flat.

    A parameter that is at a bound or undetermined gets an infinite variance, a fixed one 0, an integer NaN.
    """
    xp = namespace(ranges, loss, x, residuals, normals)
    eps = float(np.finfo(x.dtype).eps)
    is_free = ranges.is_free
    dof = len(residuals.rows) - is_free.sum(dtype=np.int32)
    if normals is not None:
        normals = xp.where(is_free, normals, 0)
        forbidden = _forbidden(normals / _column_sizes(normals), eps)
        dof += forbidden.any(axis=1).sum(dtype=np.int32)  # One for each independent equality.

    noise = loss.noise(residuals.rows, dof, is_absolute=is_absolute)
    weighted = residuals.jacobian * xp.sqrt(noise.weights)[:, None]
    weighted = xp.where(is_free & xp.isfinite(weighted), weighted, 0)
    directions = _directions(weighted, normals, tolerance=xp.maximum(eps**0.75, _SAFETY * jacobian_error))
    covariance = noise.variance * matmul(directions.spread.T, directions.spread)
    errors = xp.sqrt(xp.diagonal(covariance))

    at_bound = _is_at_bound(ranges, x)
    is_void = at_bound | directions.is_blind | ~xp.isfinite(errors)
    covariance = xp.where(is_void | is_void[:, None], np.inf, covariance)
    if_held = xp.diag(xp.where(ranges.lower < ranges.upper, np.nan, 0))
    fit = Fit(
        residuals=residuals.rows,
        covariance=xp.where(is_free & is_free[:, None], covariance, if_held).astype(x.dtype),
        variance=noise.variance,
        at_bound=at_bound,
        is_undetermined=is_free & (directions.is_blind | ~(errors < ranges.upper - ranges.lower)),
        dof=dof,
        spread=xp.where(is_free, xp.sqrt(noise.variance) * directions.spread, 0),
        blind=xp.where(is_free, directions.blind, 0),
    )
    return fit, noise
