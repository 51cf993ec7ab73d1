"""Pictures of a result. Each function draws on the axes it is given, or on new ones, and returns them.

Needs matplotlib, which the `plot` extra installs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gsa_jax._problem.host import HostFunction
from gsa_jax._problem.space import build_space
from gsa_jax._result.result import Result

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import FuncNorm
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "landscape", "minima"]


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(layout="constrained")[1]


def _flat(tree: Any, like: Result) -> np.ndarray:
    """The searched coordinates of a point, or of a batch of points, along the last axis."""
    leaves = jax.tree.leaves(tree)
    parts = [(np.asarray(leaves[slot.leaf], float), slot.shape) for slot in like._layout.slots]
    return np.concatenate(
        [leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], -1) for leaf, shape in parts], axis=-1
    )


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
    box, layout, *_ = build_space(bounds, result.x)
    if box.dim != 2 or not np.isfinite([box.lower, box.upper]).all():
        raise ValueError(
            f"landscape needs finite bounds on two coordinates, but there are {box.dim} or no bounds."
        )
    fractions = np.linspace(0, 1, resolution, dtype=box.dtype)
    across, up = box.decode(np.clip(box.lower + (box.upper - box.lower) * fractions, box.lower, box.upper))
    grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    if not isinstance(fun, HostFunction):
        heights = jax.lax.map(lambda flat: fun(layout.unflatten(flat), *args), grid, batch_size=resolution)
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
    ax.plot(
        *_flat(result.chains.x, result).T, ".", color="tab:orange", ms=3, alpha=0.6, label="each chain's best"
    )
    ax.plot(*_flat(result.x, result), "*", color="white", mec="black", ms=13, label="best")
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
