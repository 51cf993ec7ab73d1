"""Pictures of a result. Each function draws on the axes it is given, or on new ones, and returns them.

Needs matplotlib, which the `plot` extra installs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gsa_jax._discrete.tours.model import Tour
from gsa_jax._host.function import HostFunction
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.source import Source
from gsa_jax._problem.space import build_space
from gsa_jax._result.result import Result

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import FuncNorm
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "fit", "landscape", "minima", "tour"]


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
        axes = plt.subplots(3, sharex=True, height_ratios=[2, 1, 1], figsize=(6.4, 6), layout="constrained")[
            1
        ]
    if np.shape(axes) != (3,):  # type: ignore[arg-type]
        raise ValueError("axes must be three axes: for the values, the temperature and the acceptance rate.")
    values, temperatures, rates = axes
    best, mean, spread, temperature, acceptance = (
        np.asarray(field, float)[: result.nit] for field in result.history
    )
    steps = np.arange(1, len(best) + 1)
    for ax in axes:
        ax.set_xscale("log")

    values.fill_between(
        steps, np.fmax(mean - spread, best), mean + spread, alpha=0.25, lw=0, label="± standard deviation"
    )
    values.plot(steps, mean, label="mean of the chains")
    values.plot(steps, best, label="best so far")
    # Values may be negative and span many decades.
    sizes = np.abs(best[np.isfinite(best)])
    if len(sizes) and np.nanmax(np.abs(mean), initial=0) > 30 * sizes.min():
        values.set_yscale("symlog", linthresh=max(sizes.min(), sizes.max() * 1e-6, 1e-30))
        values.set_ylim(bottom=0 if np.nanmin(best) >= 0 else None)
    values.set(ylabel="value")
    values.legend(loc="upper right")
    temperatures.plot(steps, np.where(temperature > 0, temperature, np.nan))
    temperatures.set(ylabel="temperature", yscale="log" if (temperature > 0).any() else "linear")
    temperatures.tick_params(axis="y", which="minor", labelleft=False)
    rates.plot(steps, acceptance)
    rates.set(ylabel="acceptance rate", xlabel="step", ylim=(0, 1))
    return axes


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
    layout = space.layout
    if box.dim != 2 or not np.isfinite([box.lower, box.upper]).all():
        raise ValueError(
            f"landscape needs finite bounds on two coordinates, but there are {box.dim} or no bounds."
        )
    fractions = np.linspace(0, 1, resolution, dtype=box.dtype)
    across, up = box.decode(np.clip(box.lower + (box.upper - box.lower) * fractions, box.lower, box.upper))
    grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    if not isinstance(fun, HostFunction):
        function = prepare(Source("fun", fun, args), space).function
        heights = [function.at(row) for row in np.split(grid, resolution)]
    elif fun.vectorized:
        heights = fun(layout.unflatten(grid), *args)
    else:
        heights = [fun(layout.unflatten(flat), *args) for flat in grid]
    surface = np.ma.masked_invalid(np.asarray(heights, float).reshape(resolution, resolution))

    ax = _axes(ax)
    # Levels by rank show the basins however steep the walls are.
    levels: Any = (
        np.unique(np.quantile(surface.compressed(), np.linspace(0, 1, 21) ** 2)) if surface.count() else []
    )
    if len(levels) > 1:
        ranks = np.linspace(0, 1, len(levels))
        norm = FuncNorm(
            (lambda v: np.interp(v, levels, ranks), lambda r: np.interp(r, ranks, levels)),
            levels[0],
            levels[-1],
        )
        contours = ax.contourf(across, up, surface, levels=levels, norm=norm, cmap="Blues_r")
        ax.figure.colorbar(contours, ax=ax, label="value", format="%.3g")
    chains, best = map(result._layout.flatten, (result.chains.x, result.x))
    ax.plot(*chains.T, ".", color="tab:orange", ms=3, alpha=0.6, label="each chain's best")
    ax.plot(*best, "*", color="white", mec="black", ms=13, label="best")
    scales = ["log" if box.coding is not None and box.coding.log[axis, 0] else "linear" for axis in range(2)]
    ax.set(xlabel="x[0]", ylabel="x[1]", xscale=scales[0], yscale=scales[1])
    ax.legend(loc="upper right")
    return ax


def minima(result: Result, ax: Axes | None = None, *, limit: int = 16) -> Axes:
    """The best distinct minima, each as a bar of the number of chains that found it."""
    found, ax = result.minima(limit), _axes(ax)
    bars = ax.barh(range(len(found)), [minimum.count for minimum in found])
    ax.bar_label(bars, padding=2)
    ax.set_yticks(range(len(found)), [f"{minimum.fun:.6g}" for minimum in found])
    ax.set(xlabel="chains", ylabel="value of the minimum", ylim=(len(found) - 0.4, -0.6))
    ax.margins(x=0.2)
    return ax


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
    y, x = np.asarray(ydata).ravel(), xdata if hasattr(xdata, "columns") else np.asarray(xdata)
    if axes is None:
        axes = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    if np.shape(axes) != (2,):  # type: ignore[arg-type]
        raise ValueError("axes must be two axes: for the curve and the residuals.")

    def model(points: Any, count: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.broadcast_to(np.asarray(f(points, *parameters)).ravel(), count)

    across = grid = np.arange(len(y))
    curve = fitted = model(x, len(y))
    is_curve = np.shape(x) == y.shape
    if is_curve:
        # Between the points too, at their own density.
        across, known = x, np.sort(x[np.isfinite(x)])
        grid = np.interp(np.linspace(0, len(known) - 1, 1000), np.arange(len(known)), known)
        curve = model(grid, len(grid))
    band = None
    if isinstance(popt, Result) and popt._fit is not None:
        points = grid if is_curve else x
        band = np.ravel(popt.propagate(lambda point: f(points, *popt._layout.flatten(point)))[1])
    errors = None if sigma is None else np.asarray(sigma, float)
    if errors is not None:
        is_matrix = errors.shape == (len(y), len(y))
        errors = np.sqrt(np.diag(errors)) if is_matrix else np.broadcast_to(errors.ravel(), len(y))

    parts = {"real ": np.real, "imaginary ": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for index, (name, part) in enumerate(parts.items()):
        style: dict[str, Any] = {"fmt": "o", "ms": 3, "color": f"C{2 * index}", "elinewidth": 0.7}
        axes[0].errorbar(across, part(y), errors, label=f"{name}data", **style)
        axes[0].plot(grid, part(curve), color=f"C{2 * index + 1}", zorder=3, label=f"{name}fit")
        if band is not None:
            edges = part(curve) - part(band), part(curve) + part(band)
            label = f"{name}± standard error"
            axes[0].fill_between(grid, *edges, color=f"C{2 * index + 1}", alpha=0.3, lw=0, label=label)
        axes[1].errorbar(across, part(y - fitted), errors, **style)
    axes[1].axhline(0, color="grey", lw=0.7)
    axes[0].set(ylabel="y")
    axes[0].legend()
    axes[1].set(xlabel="x" if is_curve else "point", ylabel="data - fit")
    return axes


def tour(result: Result, coordinates: Any, ax: Axes | None = None) -> Axes:
    """The tour `result.x` through cities at `coordinates`: an (n, 2) array, or a `Tour` from a file."""
    result._require_single("tour()")
    points = coordinates.coordinates if isinstance(coordinates, Tour) else coordinates
    if points is None:
        raise ValueError("This Tour has only distances. Pass the cities' coordinates, as an (n, 2) array.")
    points, order = np.asarray(points, float), np.asarray(result.x)
    if order.dtype.kind != "i" or points.shape != (order.size, 2):
        raise ValueError(
            f"tour needs an order, and coordinates of shape ({order.size}, 2), got {points.shape}."
        )
    ax = _axes(ax)
    ax.plot(*points[np.append(order, order[0])].T, "o-", ms=3, lw=1)
    ax.set(aspect="equal", title=f"Length {float(result.fun):.10g}")
    return ax
