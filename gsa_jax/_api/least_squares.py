"""Fitting any residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gsa_jax._api.precision import solve_precisely
from gsa_jax._arrays import is_traced
from gsa_jax._core.options import read_options
from gsa_jax._fits.fit import BATCH_TUNING, FitDescription, read_level
from gsa_jax._fits.loss import read_loss
from gsa_jax._problem.source import Objective
from gsa_jax._result.result import Result
from gsa_jax._settings import warn


def _warn_of_scipys_order(bounds: Any, result: Result) -> None:
    """For two parameters, SciPy's (lower, upper) looks the same as a pair for each."""
    if not isinstance(bounds, tuple | list | np.ndarray) or is_traced(bounds, result):
        return
    try:
        table = np.asarray(bounds, float)
        first, second = table
    except (TypeError, ValueError):
        return
    is_ambiguous = table.shape == (2, 2) and (first < second).all() and (table != table.T).any()
    if is_ambiguous and np.any(result._of_fit("errors").at_bound):
        warn(
            f"The fit ends on a bound. The bounds were read as (low, high) pairs, {first} for x[0] and "
            f"{second} for x[1]. For SciPy's order, pass gsa_jax.Bounds(lower, upper).",
            UserWarning,
        )


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any = None,
    *,
    args: Any = (),
    loss: Any = "linear",
    f_scale: Any = 1.0,
    has_aux: bool = False,
    intervals: float | None = None,
    **options: Any,
) -> Result:
    """Find the global minimum of the sum of squares of `residuals(x, *args)`, with uncertainties.

    The result adds `residuals`, `covariance`, `stderr`, `dof`, `reduced_chi_square` and `propagate`, and
    prints as a table. Its `fun` is the sum of squares, twice SciPy's `cost`. The covariance takes the scatter
    of the residuals for their noise.

    Args:
        residuals: A function in JAX or NumPy, or a `host_function`, that returns an array or pytree, real or
            complex.
        bounds: As for `minimize`, like `args`, `has_aux` and all other options.
        loss: As in SciPy: "linear", "soft_l1", "huber", "cauchy", "arctan", or a JAX function.
        f_scale: The size of residual at which a robust loss begins to discount.
        intervals: A confidence level, such as 0.95, for profile intervals in `Result.intervals`.

    >>> t, y = jnp.arange(4.0), jnp.array([1.1, 2.9, 5.1, 6.9])
    >>> result = gsa.least_squares(lambda p: p[0] + p[1] * t - y, [(-5, 5)] * 2)
    >>> print(f"{result.x[1]:.2f} +- {result.stderr[1]:.2f}")
    1.96 +- 0.06
    """
    objective = Objective(residuals, args, has_aux=bool(has_aux), loss=read_loss(loss, f_scale))
    description = FitDescription(read_level(intervals))
    checked = read_options("least_squares", **options)
    result = solve_precisely(objective, bounds, checked, tuning=BATCH_TUNING, description=description)
    _warn_of_scipys_order(bounds, result)
    return result
