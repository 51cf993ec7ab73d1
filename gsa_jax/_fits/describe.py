"""The errors and intervals of a fit: on NumPy after a plain call, or as one program under a trace."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._fits.jacobian import Differentiator, Linearized
from gsa_jax._fits.loss import Noise, Squares
from gsa_jax._fits.profile import Goal, profile
from gsa_jax._fits.quadratic import Quadratic
from gsa_jax._fits.ranges import Ranges
from gsa_jax._fits.uncertainty import estimate
from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._result.parts import Fit

_UNSEEN_STRIDE = 1e-3  # Of its scale, for a parameter that has no error to go by.


class Model(NamedTuple):
    """What was fitted."""

    functions: list[Any]  # An `Evaluator` for the residuals, then one for each constraint.
    loss: Squares
    ranges: Ranges
    limits: ConstraintLimits | None


class Request(NamedTuple):
    """What is wanted, and what it may cost."""

    is_absolute: bool  # The residuals are known to have a variance of 1.
    level: float | None  # Of the intervals.
    n_step_sizes: int  # To try, for differences.
    n_iterations: int  # The most, for the intervals.


def _joined(parts: list[Linearized]) -> Linearized:
    axis = parts[0].rows.ndim - 1
    return jax.tree.map(lambda *fields: namespace(fields).concatenate(fields, axis=axis), *parts)


def _quantile(request: Request, loss: Squares, n_rows: int, fit: Fit) -> AnyArray:
    """The half-width of an interval in standard errors, were the model linear."""
    from scipy.special import ndtri, stdtrit  # Slow to import, and only needed here.

    assert request.level is not None
    share = (1 + request.level) / 2
    dtype = fit.covariance.dtype
    if request.is_absolute or loss.knows_its_noise:
        return dtype.type(ndtri(share))
    # The degrees of freedom may be traced, so each that they can be is looked up.
    fewest = n_rows - len(fit.covariance)
    table = stdtrit(np.maximum(np.arange(fewest, n_rows + 1), 1), share).astype(dtype)
    return namespace(fit.dof).asarray(table)[fit.dof - fewest]


def _penalty(limits: ConstraintLimits, firmness: AnyArray, outputs: Linearized) -> Linearized:
    """Rows that keep a profile to the constraints."""
    xp = namespace(limits, firmness, outputs)
    lower = limits.lower[:, 0]
    upper = limits.upper[:, 0]
    excess = (outputs.rows - xp.clip(outputs.rows, lower, upper)).astype(firmness.dtype)
    is_active = (excess != 0) | (lower == upper)
    return Linearized(firmness * excess, (firmness * is_active)[..., None] * outputs.jacobian)


def _intervals(
    model: Model,
    x: AnyArray,
    fit: Fit,
    noise: Noise,
    slopes: list[tuple[Differentiator, Linearized]],
    request: Request,
) -> tuple[AnyArray, AnyArray]:
    xp = namespace(model.ranges, x, fit)
    differentiators = [differentiator for differentiator, _ in slopes]
    residuals, *constraints = [at_answer for _, at_answer in slopes]
    quantile = _quantile(request, model.loss, len(residuals.rows), fit)
    rise = quantile**2 * noise.rise
    errors = xp.linalg.norm(fit.spread, axis=0)
    is_unseen = (errors == 0) & (noise.variance > 0)
    half_widths = xp.where(is_unseen, _UNSEEN_STRIDE * model.ranges.scale, quantile * errors)

    firmness = None
    if constraints:
        # So firm that a constraint gives way by a small share of what the data alone would allow.
        effects = xp.linalg.norm(residuals.jacobian * xp.sqrt(noise.weights)[:, None], axis=0)
        leeway = xp.where(model.ranges.is_free & (effects > 0), _joined(constraints).jacobian / effects, 0)
        give = float(np.finfo(x.dtype).eps) ** 0.25 * xp.linalg.norm(leeway, axis=1)
        firmness = xp.where(give > 0, 1 / give, 0)

    def evaluate(points: AnyArray) -> Quadratic:
        rows, *outputs = (differentiate(model.ranges.wrap(points)) for differentiate in differentiators)
        if model.limits is None:
            return Quadratic.of(model.loss, rows)
        return Quadratic.of(model.loss, rows, _penalty(model.limits, firmness, _joined(outputs)))

    goal = Goal(x, model.loss.total(residuals.rows), rise, half_widths, model.ranges.around(x))
    return profile(goal, evaluate, request.n_iterations)


def _slopes(model: Model, x: AnyArray, request: Request) -> list[tuple[Differentiator, Linearized]]:
    at_answer = functools.partial(
        Differentiator.at_answer, ranges=model.ranges, x=x, n_step_sizes=request.n_step_sizes
    )
    return [at_answer(function) for function in model.functions]


def describe(model: Model, x: AnyArray, *, request: Request) -> tuple[Fit, AnyArray, AnyArray]:
    """The fit with flat residuals, their Jacobian, and the iterations that its intervals took."""
    slopes = _slopes(model, x, request)
    (differentiator, residuals), *constraints = slopes
    normals = None
    if model.limits is not None:
        jacobian = _joined([outputs for _, outputs in constraints]).jacobian
        normals = namespace(model.limits, jacobian).where(
            model.limits.lower == model.limits.upper, jacobian, 0
        )
    fit, noise = estimate(
        model.ranges,
        model.loss,
        x,
        residuals,
        normals,
        jacobian_error=differentiator.error,
        is_absolute=request.is_absolute,
    )
    if request.level is None:
        return fit, residuals.jacobian, np.int32(0)

    given = model, x, fit, noise, slopes
    with np.errstate(all="ignore"):
        if not is_traced(x):
            ends, n_iterations = _intervals(*given, request)
        else:
            ends, n_iterations = _intervals(*jax.lax.stop_gradient(given), request)
            ends = without_derivative((model, x), ends)
    return fit._replace(intervals=ends, level=np.float32(request.level)), residuals.jacobian, n_iterations
