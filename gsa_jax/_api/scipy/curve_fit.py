"""`curve_fit`: SciPy's arguments in, and SciPy's results out."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._api.scipy.data import Data, read_counts, read_data
from gsa_jax._api.scipy.parameters import box_near, parameter_names, read_box
from gsa_jax._api.solve import set_up, solve
from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.options import Options, read_options
from gsa_jax._core.status import Status
from gsa_jax._fits.fit import FIT_TUNING, FitDescription, read_level
from gsa_jax._fits.loss import Squares, flat_residuals, read_loss
from gsa_jax._host.function import HostFunction, host_function
from gsa_jax._problem.bounds import Bounds
from gsa_jax._problem.source import Objective
from gsa_jax._result.result import Result
from gsa_jax._run.checkpoint import OtherCallError
from gsa_jax._run.job import Job
from gsa_jax._settings import in_float64, warn

# These tune SciPy's local fitters. Here the search has its own budget, and the polish goes to rounding level.
_IGNORED = {
    "maxfev",
    "max_nfev",
    "ftol",
    "xtol",
    "gtol",
    "x_scale",
    "diff_step",
    "epsfcn",
    "factor",
    "diag",
    "tr_solver",
    "tr_options",
    "verbose",
    "col_deriv",
    "jac_sparsity",
    "workers",
}
_SCIPY_METHODS = "lm", "trf", "dogbox"
_IER_FOUND = 1  # MINPACK's code for a solution.


class ArgumentError(TypeError, ValueError):
    """SciPy raises one of these, and programs that were written for gsa_jax may catch the other."""


def _misfit(parameters: AnyArray, model: Callable[..., Any], data: Data) -> AnyArray:
    return data.residuals(model(data.x, *parameters))


class _HostMisfit:
    """`_misfit`, with NaN where the model raises.

    A search meets overflows and the ends of the model's domain, where a local fit never goes. Until the model
    has worked once, any other error is taken for a mistake in it.
    """

    def __init__(self, size: int) -> None:
        self._undefined: np.ndarray | None = None  # Residuals of NaN, once the model has shown their type.
        self._size = size

    def __call__(self, parameters: np.ndarray, model: Callable[..., Any], data: Data) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                residuals = _misfit(parameters, model, data)
        except Exception as error:
            if self._undefined is not None:
                return self._undefined
            if isinstance(error, OverflowError | ZeroDivisionError):
                return np.full(self._size, np.nan, data.y.dtype)
            raise
        if self._undefined is None:
            self._undefined = residuals * np.nan
        return residuals


class _Fit(NamedTuple):
    f: Callable[..., Any] | HostFunction
    data: Data
    loss: Squares
    bounds: Bounds
    options: Options
    tuning: Tuning
    description: FitDescription
    has_p0: bool

    def _set_up(self, objective: Objective) -> Job:
        return set_up(objective, self.bounds, self.options, tuning=self.tuning, description=self.description)

    def _host_objective(self) -> Objective:
        if isinstance(self.f, HostFunction):
            model = self.f.function
            workers = self.f.workers
        else:
            model = self.f
            workers = 1
        misfit = host_function(_HostMisfit(self.data.y.size), workers=workers)
        return Objective(misfit, (model, self.data), loss=self.loss)

    def _solve_near_p0(self, objective: Objective) -> Result:
        """Search a box around `p0`. The last descent and the errors keep the user's own bounds."""
        limits = self.bounds.lower, self.bounds.upper
        description = dataclasses.replace(self.description, bounds=limits)
        box = box_near(self.options.x0, self.bounds)
        return solve(set_up(objective, box, self.options, tuning=self.tuning, description=description))

    def _solve_on_host(self) -> Result:
        objective = self._host_objective()
        is_unbounded = np.isinf([self.bounds.lower, self.bounds.upper]).all()
        if self.has_p0 and is_unbounded and self.options.constraints is None:
            with contextlib.suppress(OtherCallError):  # A checkpoint of an earlier release has no such box.
                return self._solve_near_p0(objective)
        return solve(self._set_up(objective))

    def _fall_back_to_host(self, reason: str) -> Result:
        result = self._solve_on_host()
        note = f"f was called on the host, since it {reason}"
        return dataclasses.replace(result, _notes=(*result._notes, note))

    def solve(self) -> Result:
        """Compiled if the model can be, and else on the host."""
        if isinstance(self.f, HostFunction):
            return self._solve_on_host()
        objective = Objective(_misfit, (self.f, self.data), loss=self.loss)
        try:
            job = self._set_up(objective)
        except Exception as error:  # Whatever is wrong apart from the tracing goes wrong again on the host.
            reason = getattr(error, "reason", "cannot be traced.")
        else:
            result = solve(job)
            if result.status != Status.NOT_REPRODUCED:
                return result
            # Any checkpoint now holds the compiled run.
            afresh = self._replace(options=self.options._replace(checkpoint=None))
            return afresh._fall_back_to_host("gives other values when it is compiled.")
        return self._fall_back_to_host(reason)


def _read_options(options: dict[str, Any], start: np.ndarray | None, method: Any) -> Options:
    if "args" in options:
        raise ArgumentError("'args' is not a supported keyword argument. Close over the values instead.")
    if isinstance(method, str) and method not in _SCIPY_METHODS:
        raise ArgumentError(f"method must be one of {_SCIPY_METHODS}, or a gsa_jax method, got {method!r}.")
    used = {name: value for name, value in options.items() if name not in _IGNORED}
    own_method = None if isinstance(method, str) else method
    return read_options("curve_fit", **{"x0": start, "method": own_method} | used)


def _tuning(data: Data, bounds: Bounds) -> Tuning:
    is_bounded = np.isfinite([bounds.lower, bounds.upper]).all()
    hints = None if is_bounded else data.hints()
    return dataclasses.replace(FIT_TUNING, hints=hints)


def _require_enough_points(data: Data, bounds: Bounds) -> None:
    n_points = 2 * data.y.size if np.iscomplexobj(data.y) else data.y.size
    n_free = np.sum(np.less(bounds.lower, bounds.upper))
    if data.y.ndim and n_points < n_free:
        raise ArgumentError(
            f"The number of func parameters={n_free} must not exceed the number of data points={n_points}: "
            "there are fewer data points than parameters."
        )


def _warn_of_doubts(result: Result, *, has_start: bool) -> None:
    # Whoever gives a start has chosen among equal minima.
    doubts = result._doubts(with_equals=not has_start)
    if result._is_unconfirmed():
        doubts.insert(0, result._ending())
    if doubts:
        from scipy.optimize import OptimizeWarning  # Slow to import, and only needed here.

        warn(" ".join(doubts), OptimizeWarning)


def _infodict(result: Result, jacobian: np.ndarray) -> dict[str, Any]:
    """`fjac`, `ipvt` and `qtf` are the pivoted QR factors of the Jacobian, in MINPACK's layout."""
    from scipy.linalg import qr  # Slow to import, and only needed here.

    orthogonal, triangle, pivots = qr(jacobian, mode="economic", pivoting=True)
    fjac = np.zeros(jacobian.shape)
    fjac[: len(triangle)] = triangle
    return {
        "nfev": result.nfev,
        "fvec": np.array(result.residuals),
        "fjac": fjac.T,
        "ipvt": pivots,
        "qtf": orthogonal.T @ flat_residuals(result.residuals),
        "result": result,
    }


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple:
    """`scipy.optimize.curve_fit`, with a global search. Given bounds, it needs no `p0`.

    It fits `f(xdata, *parameters)` in float64: compiled if it can be traced, and else on the host. An
    `OptimizeWarning` tells of a search that ended unconfirmed, a parameter that is at a bound or
    undetermined, or a rival minimum. Other keywords are those of `least_squares`, and `loss="poisson"` fits
    counts by maximum likelihood. The fit that `p0` leads to is the answer, unless another is significantly
    lower. SciPy's `jac`, `check_finite`, tolerances and names of methods are accepted and ignored.

    Returns:
        `popt` and `pcov`, in NumPy. With `full_output`, also `infodict`, `mesg` and `ier`, where
        `infodict["result"]` is the whole `Result`.

    >>> t = np.linspace(0, 9, 40)
    >>> popt, pcov = gsa.curve_fit(lambda t, w: jnp.sin(w * t), t, np.sin(2.5 * t), bounds=(0, 6))
    >>> print(popt.round(6))
    [2.5]
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {f!r}.")
    if is_traced(xdata, ydata, p0, sigma, bounds):
        raise TypeError("curve_fit works on NumPy data. Inside jit, vmap or grad, use least_squares.")
    loss = options.pop("loss", "linear")
    f_scale = options.pop("f_scale", 1.0)
    intervals = options.pop("intervals", None)
    data = read_data(xdata, ydata, sigma, nan_policy)
    names = parameter_names(getattr(f, "function", f))
    box, start = read_box(bounds, p0, names)
    if p0 is None and options.get("starts") is not None:
        start = None
    _require_enough_points(data, box)
    if intervals is not None and not full_output:
        warn('The intervals are in infodict["result"], which needs full_output=True.', UserWarning)

    jacobians: list[np.ndarray] = []
    description = FitDescription(
        level=read_level(intervals),
        has_absolute_errors=bool(absolute_sigma),
        guess=start,
        on_jacobian=jacobians.append,
    )
    counts = read_counts(data, sigma) if loss == "poisson" else None
    search_options = _read_options(options, start, method)
    with in_float64():
        squares = read_loss(loss, f_scale, counts)
        fit = _Fit(
            f, data, squares, box, search_options, _tuning(data, box), description, has_p0=p0 is not None
        )
        result = jax.device_get(fit.solve())
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")

    popt = np.array(result.x)
    pcov = np.array(result.covariance)
    if len(names) >= len(popt):
        result = dataclasses.replace(result, _names=tuple(names[: len(popt)]))
    _warn_of_doubts(result, has_start=start is not None)
    if full_output:
        return popt, pcov, _infodict(result, jacobians[-1]), result.message, _IER_FOUND
    return popt, pcov
