"""`curve_fit`: SciPy's arguments in, and SciPy's results out."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsa_jax._api.options import Options
from gsa_jax._api.scipy.data import Data, read_data
from gsa_jax._api.setup import Kind, Setup, set_up
from gsa_jax._api.solve import solve
from gsa_jax._arrays import is_traced
from gsa_jax._core.status import Status
from gsa_jax._fits.fit import FIT_TUNING, FitDescription
from gsa_jax._fits.loss import flat_residuals, read_loss
from gsa_jax._host.function import HostFunction, host_function
from gsa_jax._problem.bounds import Bounds
from gsa_jax._problem.packing import pack
from gsa_jax._problem.source import Objective
from gsa_jax._result.result import Result
from gsa_jax._settings import warn

# These tune SciPy's local fitters. Here the search has its own budget, and the polish goes to rounding level.
_IGNORED = {
    *("maxfev", "max_nfev", "ftol", "xtol", "gtol", "x_scale", "diff_step", "epsfcn"),
    *("factor", "diag", "tr_solver", "tr_options", "verbose"),
}


def _misfit(parameters: Any, model: Callable[..., Any], data: Data) -> Any:
    return data.residuals(model(data.x, *parameters))


def _misfit_on_host(parameters: np.ndarray, model: Callable[..., Any], data: Data) -> Any:
    """A search of the whole box meets overflows and domain errors that a local fit never would."""
    with np.errstate(all="ignore"):
        try:
            return _misfit(parameters, model, data)
        except (OverflowError, ZeroDivisionError):
            return np.full(data.y.size, np.nan, data.y.dtype)


def _holds_tracers(model: Callable[..., Any]) -> bool:
    return is_traced(getattr(getattr(model, "__self__", model), "__dict__", None))


def _parameter_names(model: Callable[..., Any]) -> list[str]:
    with contextlib.suppress(TypeError, ValueError):
        listed = inspect.signature(model).parameters.values()
        return [
            item.name for item in listed if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD)
        ][1:]
    return []


def _read_box(bounds: Any, p0: Any, names: list[str]) -> tuple[Bounds, np.ndarray | None]:
    """The bounds, and the start: `p0`, or as in SciPy where a bound is missing, 1 or 1 inside the other."""
    if not isinstance(bounds, Bounds):
        pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(
                "bounds must be a pair (lower, upper), each one number or one for each parameter."
            )
        bounds = Bounds(*pair)
    lower, upper = (np.asarray(limit, float) for limit in (bounds.lower, bounds.upper))
    start = None if p0 is None else np.atleast_1d(np.asarray(p0, float))
    listed = max(lower.size, upper.size)
    count = len(start) if start is not None else listed if listed > 1 else len(names)
    if not count:
        raise ValueError("Unable to determine number of fit parameters. Give p0, or bounds for each.")
    if not {lower.shape, upper.shape} <= {(), (1,), (count,)}:
        raise ValueError(f"bounds have shapes {lower.shape} and {upper.shape}, for {count} parameters.")
    lower, upper = np.broadcast_to(lower, count), np.broadcast_to(upper, count)
    if start is None and not np.isfinite([lower, upper]).all():
        with np.errstate(invalid="ignore"):
            choices = [(lower + upper) / 2, lower + 1, upper - 1]
        start = np.select([np.isfinite(choice) for choice in choices], choices, 1.0)
    return dataclasses.replace(bounds, lower=lower, upper=upper), start


def _solve(
    f: Any, objective: Objective, data: Data, bounds: Bounds, options: Options, kind: Kind
) -> tuple[Result, Setup]:
    """Compiled if the model can be, and else on the host."""
    reasons: list[str] = []
    if not isinstance(f, HostFunction):
        try:
            setup = set_up(objective._replace(fun=_misfit, args=(f, data)), bounds, options, kind)
        except Exception as error:  # Whatever is wrong apart from the tracing goes wrong again below.
            reason = getattr(error, "reason", "cannot be traced.")
        else:
            result = solve(setup)
            if result.status != Status.NOT_REPRODUCED:
                return result, setup
            reason = "gives other values when it is compiled."
            options = options._replace(checkpoint=None)
        reasons.append(f"f was called on the host, since it {reason}")

    model, workers = (f.function, f.workers) if isinstance(f, HostFunction) else (f, 1)
    objective = objective._replace(fun=host_function(_misfit_on_host, workers=workers), args=(model, data))
    setup = set_up(objective, bounds, options, kind)
    result = solve(setup)
    return dataclasses.replace(result, _notes=(*result._notes, *reasons)), setup


def _or_scipys(
    result: Result, setup: Setup, misfit: Callable[..., Any], start: np.ndarray, bounds: Bounds, **loss: Any
) -> Result:
    """Keep SciPy's own fit from `p0` if it is better: it may find a basin that ours did not."""
    from scipy.optimize import least_squares, leastsq

    task = setup.job.task
    description = setup.builder.description
    assert isinstance(description, FitDescription)
    best: tuple[Any, Any, Any]
    count, best = 0, (float(result.fun) * (1 - 1e-10), None, None)
    allowed = (setup.job.limits.max_evals or np.inf) - result.nfev

    def watched(parameters: np.ndarray) -> np.ndarray:
        nonlocal count, best
        if count >= allowed or not np.isfinite(parameters).all():
            raise RuntimeError
        count, residuals = count + 1, misfit(parameters)
        flat = flat_residuals(residuals)
        if (value := task.problem.loss.total(flat)) < best[0]:
            best = value, parameters.copy(), residuals
        return flat

    with contextlib.suppress(RuntimeError, ValueError, TypeError), np.errstate(all="ignore"):
        if np.isinf([bounds.lower, bounds.upper]).all() and loss["loss"] == "linear":
            leastsq(watched, start, full_output=True)
        else:
            least_squares(watched, start, bounds=(bounds.lower, bounds.upper), **loss)
    value, x, residuals = best
    if x is not None:
        count += description.n_evals(task) - 1
        fit, minima = description.fit_at(task, x, residuals), result._candidates.minima
        minima = jax.tree.map(
            lambda old, new: np.concatenate([old, [new]]), minima, type(minima)(x, value, 0.0)
        )
        found = {
            "_candidates": result._candidates._replace(minima=minima),
            "_success": result._success or setup.job.limits.target is None,
        }
        result = dataclasses.replace(result, fun=np.float64(value), _x=pack(x), _fit=fit, **found)
    return dataclasses.replace(result, _nfev=result._nfev.plus(count))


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
    `OptimizeWarning` names a parameter that is at a bound or undetermined, or a rival minimum. Other keywords
    are those of `least_squares`. SciPy's `jac`, tolerances and names of methods are accepted and ignored.

    Returns:
        `popt` and `pcov`, in NumPy. With `full_output`, also `infodict`, `mesg` and `ier`, where
        `infodict["result"]` is the whole `Result`.

    >>> t = np.linspace(0, 9, 40)
    >>> popt, pcov = gsa.curve_fit(lambda t, w: jnp.sin(w * t), t, np.sin(2.5 * t), bounds=(0, 6))
    >>> print(popt.round(6))
    [2.5]
    """
    from scipy.optimize import OptimizeWarning  # Slow to import, and only needed here.

    if not callable(f):
        raise TypeError(f"f must be callable, got {f!r}.")
    if is_traced(xdata, ydata, p0, sigma, bounds):
        raise TypeError("curve_fit works on NumPy data. Inside jit, vmap or grad, use least_squares.")
    data, names = read_data(xdata, ydata, sigma, nan_policy), _parameter_names(getattr(f, "function", f))
    box, start = _read_box(bounds, p0, names)
    n_points, n_free = data.y.size * (1 + np.iscomplexobj(data.y)), int(np.sum(box.lower < box.upper))
    if n_points < n_free:
        raise ValueError(f"There are fewer data points, {n_points}, than parameters, {n_free}.")
    loss = {"loss": options.pop("loss", "linear"), "f_scale": options.pop("f_scale", 1.0)}
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    given = Options.read(
        "curve_fit", {"x0": start, "method": None if method in ("lm", "trf", "dogbox") else method} | options
    )

    with jax.enable_x64(True):
        objective = Objective(None, loss=read_loss(*loss.values()))
        kind = Kind(FIT_TUNING, FitDescription(has_absolute_errors=bool(absolute_sigma)))
        result, setup = _solve(f, objective, data, box, given, kind)
        task = setup.job.task

        def misfit(parameters: np.ndarray) -> np.ndarray:
            if output_at is not None and task.is_compiled and not task.sources[0].is_numpy:
                return np.asarray(output_at(parameters))
            return _misfit_on_host(parameters, getattr(f, "function", f), data)

        output_at = setup.builder.output_at
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if (
            start is not None
            and given.constraints is None
            and not np.any(box.integer)
            and result.status != Status.CALLBACK
        ):
            result = _or_scipys(result, setup, misfit, start, box, **loss)
        result = jax.device_get(result)
        model = getattr(f, "function", f)
        if result.compiled and (task.sources[0].is_numpy or _holds_tracers(model)):
            _misfit_on_host(result.x, model, data)  # A model that stores its parameters is left with these.
    result = dataclasses.replace(
        result, _names=tuple(names[: len(box.lower)]) if len(names) >= len(box.lower) else None
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    if doubts := result._doubts():
        warn(" ".join(doubts), OptimizeWarning)
    popt, pcov = np.array(result.x), np.array(result.covariance)
    if not full_output:
        return popt, pcov
    return (
        popt,
        pcov,
        {"nfev": result.nfev, "fvec": np.array(result.residuals), "result": result},
        result.message,
        1,
    )
