"""The errors and intervals of a fit: on NumPy after a plain call, or as one program under a trace."""

from typing import NamedTuple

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
from gsa_jax._problem.task import Evaluator
from gsa_jax._result.parts import Fit

_UNSEEN_STRIDE = 1e-3  # Of a parameter's scale: its half-width where it has no error to go by.


class Model(NamedTuple):
    """What was fitted."""

    functions: list[Evaluator]  # The residuals, then each constraint.
    loss: Squares
    ranges: Ranges
    limits: ConstraintLimits | None

    @property
    def function(self) -> Evaluator:
        """The one that gives the residuals."""
        return self.functions[0]


class Request(NamedTuple):
    """What is wanted, and what it may cost."""

    is_absolute: bool  # The residuals are known to have a variance of 1.
    level: float | None  # Of the intervals.
    n_step_sizes: int  # To try, for differences.
    n_iterations: int  # The most that the intervals may take.


def _joined(parts: list[Linearized]) -> Linearized:
    """As the outputs of one function."""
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


def _firmness(
    ranges: Ranges, x: AnyArray, noise: Noise, residuals: Linearized, constraints: Linearized
) -> AnyArray:
    """Of each row of the penalty: it gives way by only a small share of what the data alone would allow."""
    xp = namespace(ranges, x, noise, residuals, constraints)
    effects = xp.linalg.norm(residuals.jacobian * xp.sqrt(noise.weights)[:, None], axis=0)
    leeway = xp.where(ranges.is_free & (effects > 0), constraints.jacobian / effects, 0)
    give = float(np.finfo(x.dtype).eps) ** 0.25 * xp.linalg.norm(leeway, axis=1)
    return xp.where(give > 0, 1 / give, 0)


def _errors_alone(model: Model, noise: Noise, residuals: Linearized) -> AnyArray:
    """Each parameter's error with the others held. Fisher's would be 0 where no counts are expected."""
    xp = namespace(model.loss, noise, residuals)
    stiffness = model.loss.stiffness(residuals.rows)
    effects = xp.linalg.norm(residuals.jacobian * xp.sqrt(stiffness)[:, None], axis=0)
    return xp.where(effects > 0, xp.sqrt(noise.rise) / effects, 0)


def _intervals(
    model: Model,
    x: AnyArray,
    fit: Fit,
    noise: Noise,
    slopes: list[tuple[Differentiator, Linearized]],
    request: Request,
) -> tuple[AnyArray, AnyArray]:
    """Their ends, (2, D), and the iterations that they took."""
    xp = namespace(model.ranges, x, fit)
    differentiators = [differentiator for differentiator, _ in slopes]
    residuals, *constraints = [at_answer for _, at_answer in slopes]
    quantile = _quantile(request, model.loss, len(residuals.rows), fit)
    rise = quantile**2 * noise.rise
    errors = xp.maximum(xp.linalg.norm(fit.spread, axis=0), _errors_alone(model, noise, residuals))
    is_unseen = (errors == 0) & (noise.variance > 0)
    half_widths = xp.where(is_unseen, _UNSEEN_STRIDE * model.ranges.scale, quantile * errors)
    firmness = _firmness(model.ranges, x, noise, residuals, _joined(constraints)) if constraints else None

    def evaluate(points: AnyArray) -> Quadratic:
        rows, *outputs = (differentiate(model.ranges.wrap(points)) for differentiate in differentiators)
        if model.limits is None:
            return Quadratic.of(model.loss, rows)
        return Quadratic.of(model.loss, rows, _penalty(model.limits, firmness, _joined(outputs)))

    goal = Goal(x, model.loss.total(residuals.rows), rise, half_widths, model.ranges.around(x))
    return profile(goal, evaluate, request.n_iterations)


def _normals(limits: ConstraintLimits, constraints: Linearized) -> AnyArray:
    """The slopes of the equalities, with a row of 0 for each inequality."""
    xp = namespace(limits, constraints.jacobian)
    return xp.where(limits.lower == limits.upper, constraints.jacobian, 0)


def describe(model: Model, x: AnyArray, *, request: Request) -> tuple[Fit, AnyArray, AnyArray]:
    """The fit with flat residuals, their Jacobian, and the iterations that its intervals took."""
    slopes = [
        Differentiator.at_answer(function, model.ranges, x, request.n_step_sizes)
        for function in model.functions
    ]
    differentiator, residuals = slopes[0]
    constraints = [outputs for _, outputs in slopes[1:]]
    normals = None if model.limits is None else _normals(model.limits, _joined(constraints))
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

    given = (model, x, fit, noise, slopes)
    with np.errstate(all="ignore"):
        if is_traced(x):
            ends, n_iterations = _intervals(*jax.lax.stop_gradient(given), request)
            ends = without_derivative((model, x), ends)
        else:
            ends, n_iterations = _intervals(*given, request)
    fit = fit._replace(intervals=ends, level=np.float32(request.level))
    return fit, residuals.jacobian, n_iterations
