"""Pictures of a result. Each function draws on the axes it is given, or on new ones, and returns them.

Needs matplotlib, which the `plot` extra installs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._discrete.tours.model import Tour
from gsa_jax._host.function import HostFunction
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.source import Source
from gsa_jax._problem.space import Space, build_space
from gsa_jax._result.result import Result

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import FuncNorm
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "fit", "landscape", "minima", "tour", "waterfall"]

_WIDE_RANGE = 30  # A mean this many times the size of the best value calls for a logarithmic axis.
_N_LEVELS = 21  # Of a landscape's contours.
_CURVE_POINTS = 1000  # At which a fitted curve is drawn.


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(layout="constrained")[1]


def convergence(result: Result, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Three panels by step: the best value with the chains' mean and spread, the temperature, and acceptance.

    The run needs `history=True`.
    """
    result._require_single("convergence()")
    if result.history is None:
        raise ValueError("convergence needs a history: call minimize with history=True.")
    if axes is None:
        _, axes = plt.subplots(
            3, sharex=True, height_ratios=[2, 1, 1], figsize=(6.4, 6), layout="constrained"
        )
    if np.shape(axes) != (3,):  # type: ignore[arg-type]
        raise ValueError("axes must be three axes: for the values, the temperature and the acceptance rate.")
    value_ax, temperature_ax, acceptance_ax = axes
    history = [np.asarray(field, float)[: result.nit] for field in result.history]
    best, mean, spread, temperature, acceptance = history
    steps = np.arange(1, len(best) + 1)
    for ax in axes:
        ax.set_xscale("log")
    _draw_values(value_ax, steps, best, mean, spread)
    _draw_temperature(temperature_ax, steps, temperature)
    acceptance_ax.plot(steps, acceptance)
    acceptance_ax.set(ylabel="acceptance rate", xlabel="step", ylim=(0, 1))
    return axes


def _draw_values(ax: Axes, steps: np.ndarray, best: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
    lower = np.fmax(mean - spread, best)
    ax.fill_between(steps, lower, mean + spread, alpha=0.25, lw=0, label="± standard deviation")
    ax.plot(steps, mean, label="mean of the chains")
    ax.plot(steps, best, label="best so far")
    # Values may be negative and span many decades.
    sizes = np.abs(best[np.isfinite(best)])
    if len(sizes) and np.nanmax(np.abs(mean), initial=0) > _WIDE_RANGE * sizes.min():
        ax.set_yscale("symlog", linthresh=max(sizes.min(), sizes.max() * 1e-6, 1e-30))
        ax.set_ylim(bottom=0 if np.nanmin(best) >= 0 else None)
    ax.set(ylabel="value")
    ax.legend(loc="upper right")


def _draw_temperature(ax: Axes, steps: np.ndarray, temperature: np.ndarray) -> None:
    is_positive = temperature > 0
    ax.plot(steps, np.where(is_positive, temperature, np.nan))
    ax.set(ylabel="temperature", yscale="log" if is_positive.any() else "linear")
    ax.tick_params(axis="y", which="minor", labelleft=False)


def landscape(
    result: Result,
    fun: Callable[..., Any],
    bounds: Any,
    ax: Axes | None = None,
    *,
    args: tuple = (),
    resolution: int = 200,
) -> Axes:
    """Each chain's best point, and the best of all, over the contours of a function of two coordinates.

    `fun`, `bounds` and `args` are those of the run. The bounds must be finite.
    """
    result._require_single("landscape()")
    space = build_space(bounds, result.x)
    box = space.box
    if box.dim != 2 or not np.isfinite([box.lower, box.upper]).all():
        raise ValueError(
            f"landscape needs finite bounds on two coordinates, but there are {box.dim} or no bounds."
        )
    fractions = np.linspace(0, 1, resolution, dtype=box.dtype)
    across, up = box.decode(np.clip(box.lower + (box.upper - box.lower) * fractions, box.lower, box.upper))
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    surface = np.ma.masked_invalid(_heights(fun, args, space, grid))

    ax = _axes(ax)
    _draw_contours(ax, across, up, surface)
    chains = result._layout.flatten(result.chains.x)
    best = result._layout.flatten(result.x)
    ax.plot(*chains.T, ".", color="tab:orange", ms=3, alpha=0.6, label="each chain's best")
    ax.plot(*best, "*", color="white", mec="black", ms=13, label="best")
    scales = ["log" if box.coding is not None and box.coding.log[axis, 0] else "linear" for axis in range(2)]
    ax.set(xlabel="x[0]", ylabel="x[1]", xscale=scales[0], yscale=scales[1])
    ax.legend(loc="upper right")
    return ax


def _heights(fun: Callable[..., Any], args: tuple, space: Space, grid: np.ndarray) -> np.ndarray:
    """The function's values on a grid of shape (rows, columns, 2)."""
    points = grid.reshape(-1, 2)
    if not isinstance(fun, HostFunction):
        function = prepare(Source("fun", fun, args), space).function
        heights = [function.at(row) for row in grid]
    elif fun.vectorized:
        heights = fun(space.layout.unflatten(points), *args)
    else:
        heights = [fun(space.layout.unflatten(point), *args) for point in points]
    return np.asarray(heights, float).reshape(grid.shape[:2])


def _draw_contours(ax: Axes, across: np.ndarray, up: np.ndarray, surface: np.ma.MaskedArray) -> None:
    """Levels and colours go by rank, which shows the basins however steep the walls are."""
    if not surface.count():
        return
    quantiles = np.linspace(0, 1, _N_LEVELS) ** 2
    levels = np.unique(np.quantile(surface.compressed(), quantiles))
    if len(levels) < 2:
        return
    ranks = np.linspace(0, 1, len(levels))

    def rank_of(value: np.ndarray) -> np.ndarray:
        return np.interp(value, levels, ranks)

    def value_at(rank: np.ndarray) -> np.ndarray:
        return np.interp(rank, ranks, levels)

    norm = FuncNorm((rank_of, value_at), vmin=levels[0], vmax=levels[-1])
    contours = ax.contourf(across, up, surface, levels=levels, norm=norm, cmap="Blues_r")
    ax.figure.colorbar(contours, ax=ax, label="value", format="%.3g")


def minima(result: Result, ax: Axes | None = None, *, limit: int = 16) -> Axes:
    """The best distinct minima, each as a bar of the number of chains that found it."""
    found = result.minima(limit)
    ax = _axes(ax)
    bars = ax.barh(range(len(found)), [minimum.count for minimum in found])
    ax.bar_label(bars, padding=2)
    ax.set_yticks(range(len(found)), [f"{minimum.fun:.6g}" for minimum in found])
    ax.set(xlabel="chains", ylabel="value of the minimum", ylim=(len(found) - 0.4, -0.6))
    ax.margins(x=0.2)
    return ax


def waterfall(result: Result, ax: Axes | None = None) -> Axes:
    """The chains' final values in rising order. A plateau is a minimum that many reached.

    With `Restarts` each is the outcome of one start. Those that are undefined or infeasible are left out.
    """
    result._require_single("waterfall()")
    values = np.asarray(result.chains.fun, float)
    usable = np.flatnonzero(np.isfinite(values) & (np.asarray(result.chains.violation) == 0))
    order = usable[np.argsort(values[usable], kind="stable")]
    ranks = np.arange(1, len(order) + 1)
    values = values[order]

    ax = _axes(ax)
    ax.plot(ranks, values, color="lightgrey", zorder=0)
    converged = result.chains.converged
    is_converged = np.ones(len(order), bool) if converged is None else np.asarray(converged)[order]
    ax.plot(ranks[is_converged], values[is_converged], ".", label="ended at a minimum")
    if not is_converged.all():
        ax.plot(ranks[~is_converged], values[~is_converged], "x", ms=4, label="not converged")
        ax.legend(loc="upper left")
    _scale_for_plateaus(ax, values)
    n_left_out = len(result.chains.fun) - len(order)
    left_out = f" ({n_left_out} more are undefined or infeasible)" if n_left_out else ""
    ax.set(xlabel=f"starts, best first{left_out}", ylabel="value")
    return ax


def _scale_for_plateaus(ax: Axes, values: np.ndarray) -> None:
    """A few starts that went astray must not flatten all the others. The values are sorted."""
    if len(values) == 0:
        return
    typical = np.median(values) - values[0]
    if values[-1] - values[0] > _WIDE_RANGE * typical:
        ax.set_yscale("symlog", linthresh=max(abs(values[0]), typical, 1e-6 * abs(values[-1]), 1e-30))


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    popt: Any,
    axes: Sequence[Axes] | None = None,
    *,
    sigma: Any = None,
) -> Sequence[Axes]:
    """Two panels: the data with the curve `f(x, *popt)`, and the residuals. The arguments are `curve_fit`'s.

    If `popt` is the `Result` of a fit, a band shows one standard error of the curve. With several predictors,
    the points are drawn by their number. Complex data is drawn as its real and imaginary parts.
    """
    parameters = np.asarray(popt._layout.flatten(popt.x) if isinstance(popt, Result) else popt)
    y = np.asarray(ydata).ravel()
    x = xdata if hasattr(xdata, "columns") else np.asarray(xdata)
    if axes is None:
        _, axes = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")
    if np.shape(axes) != (2,):  # type: ignore[arg-type]
        raise ValueError("axes must be two axes: for the curve and the residuals.")
    curve_ax, residual_ax = axes

    fitted = _model_values(f, x, parameters, len(y))
    has_one_predictor = np.shape(x) == y.shape
    if has_one_predictor:
        across = x
        grid = _fine_grid(x)
        values = _model_values(f, grid, parameters, len(grid))
        curve = _Curve(grid, values, band=_standard_error(f, grid, popt))
    else:
        across = np.arange(len(y))
        curve = _Curve(across, fitted, band=_standard_error(f, x, popt))
    errors = _error_bars(sigma, len(y))

    parts = {"real ": np.real, "imaginary ": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for index, (prefix, part) in enumerate(parts.items()):
        style: dict[str, Any] = {"fmt": "o", "ms": 3, "color": f"C{2 * index}", "elinewidth": 0.7}
        curve_ax.errorbar(across, part(y), errors, label=f"{prefix}data", **style)
        _draw_curve(curve_ax, curve, part, prefix, color=f"C{2 * index + 1}")
        residual_ax.errorbar(across, part(y - fitted), errors, **style)
    residual_ax.axhline(0, color="grey", lw=0.7)
    curve_ax.set(ylabel="y")
    curve_ax.legend()
    residual_ax.set(xlabel="x" if has_one_predictor else "point", ylabel="data - fit")
    return axes


class _Curve(NamedTuple):
    across: np.ndarray
    values: np.ndarray
    band: np.ndarray | None  # One standard error of each value.


def _model_values(f: Callable[..., Any], x: Any, parameters: np.ndarray, count: int) -> np.ndarray:
    with jax.enable_x64(True):
        return np.broadcast_to(np.asarray(f(x, *parameters)).ravel(), count)


def _fine_grid(x: np.ndarray) -> np.ndarray:
    """Places between the data's own, densest where the data is."""
    known = np.sort(x[np.isfinite(x)])
    ranks = np.linspace(0, len(known) - 1, _CURVE_POINTS)
    return np.interp(ranks, np.arange(len(known)), known)


def _standard_error(f: Callable[..., Any], x: Any, popt: Any) -> np.ndarray | None:
    """The curve's standard error at `x`, if `popt` is the `Result` of a fit."""
    if not isinstance(popt, Result) or popt._fit is None:
        return None
    _, error = popt.propagate(lambda point: f(x, *popt._layout.flatten(point)))
    return np.ravel(error)


def _error_bars(sigma: Any, count: int) -> np.ndarray | None:
    """Each point's standard deviation, from one for all, one for each, or a covariance matrix."""
    if sigma is None:
        return None
    errors = np.asarray(sigma, float)
    if errors.shape == (count, count):
        return np.sqrt(np.diag(errors))
    return np.broadcast_to(errors.ravel(), count)


def _draw_curve(
    ax: Axes, curve: _Curve, part: Callable[[np.ndarray], np.ndarray], prefix: str, color: str
) -> None:
    """Draw the real or the imaginary `part`, with labels that begin with `prefix`."""
    values = part(curve.values)
    ax.plot(curve.across, values, color=color, zorder=3, label=f"{prefix}fit")
    if curve.band is not None:
        band = part(curve.band)
        label = f"{prefix}± standard error"
        ax.fill_between(curve.across, values - band, values + band, color=color, alpha=0.3, lw=0, label=label)


def tour(result: Result, coordinates: Any, ax: Axes | None = None) -> Axes:
    """The tour `result.x` through cities at `coordinates`: an (n, 2) array, or a `Tour` from a file."""
    result._require_single("tour()")
    points = coordinates.coordinates if isinstance(coordinates, Tour) else coordinates
    if points is None:
        raise ValueError("This Tour has only distances. Pass the cities' coordinates, as an (n, 2) array.")
    points = np.asarray(points, float)
    order = np.asarray(result.x)
    if order.dtype.kind != "i" or points.shape != (order.size, 2):
        raise ValueError(
            f"tour needs an order, and coordinates of shape ({order.size}, 2), got {points.shape}."
        )
    ax = _axes(ax)
    closed_order = np.append(order, order[0])
    ax.plot(*points[closed_order].T, "o-", ms=3, lw=1)
    ax.set(aspect="equal", title=f"Length {float(result.fun):.10g}")
    return ax
