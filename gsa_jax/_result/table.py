"""A fit in words: its table of values and errors, and the reasons to doubt them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_array, namespace
from gsa_jax._problem.layout import Layout
from gsa_jax._result.parts import Fit

SIGNIFICANT = 4.0  # Residual variances. A fit within this of the best is not ruled out at 95%.
_APART = 3  # Standard errors, beyond which a minimum is another.
_STRONG = 0.8  # A correlation that is worth a line.
_MOST_ROWS = 24
_MOST_NAMED = 6


def names(layout: Layout) -> list[str]:
    """Of the searched coordinates."""
    numbered = layout.structure.unflatten(range(layout.structure.num_leaves))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
    return [
        f"x{paths[slot.leaf]}" + (f"[{', '.join(map(str, index))}]" if index else "")
        for slot in layout.slots
        for index in np.ndindex(slot.shape)
    ]


def _flat_errors(fit: Fit) -> Any:
    xp = namespace(fit.covariance)
    return xp.sqrt(xp.diagonal(fit.covariance, axis1=-2, axis2=-1))


def standard_errors(fit: Fit, layout: Layout) -> PyTree:
    """Leaves that were not searched have none."""
    leaves = jax.tree.leaves(layout.unflatten(_flat_errors(fit)))
    searched = {slot.leaf for slot in layout.slots}
    return layout.structure.unflatten(
        namespace(leaf).zeros_like(leaf) if index not in searched and is_array(leaf) else leaf
        for index, leaf in enumerate(leaves)
    )


def _correlations(fit: Fit, labels: Sequence[str]) -> list[str]:
    """The strongest first."""
    errors = _flat_errors(fit)
    with np.errstate(all="ignore"):
        matrix = np.triu(np.nan_to_num(fit.covariance / errors / errors[:, None], posinf=0, neginf=0), 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= _STRONG).tolist(), key=lambda pair: -abs(matrix[*pair]))
    return [f"correlation of {labels[i]} and {labels[j]}: {matrix[i, j]:.3f}" for i, j in pairs[:_MOST_NAMED]]


def rows(fit: Fit, labels: Sequence[str], values: np.ndarray, fun: float) -> list[str]:
    fit = jax.device_get(fit)
    notes = np.where(fit.at_bound, "at a bound", np.where(fit.is_undetermined, "not determined", ""))
    errors = _flat_errors(fit)
    width = max(map(len, labels[:_MOST_ROWS]))
    heading = "" if fit.intervals is None else f"{f'{100 * fit.level:.4g}% from':>16}{'to':>16}"
    lines = [f"{'':{width}}{'value':>16}{'stderr':>12}{heading}"]
    for index, label in enumerate(labels[:_MOST_ROWS]):
        ends = "" if fit.intervals is None else "".join(f"{end:16.8g}" for end in fit.intervals[:, index])
        lines.append(
            f"{label:{width}}{values[index]:16.8g}{errors[index]:12.3g}{ends}  {notes[index]}".rstrip()
        )
    if len(labels) > _MOST_ROWS:
        lines.append(f"and {len(labels) - _MOST_ROWS} more")
    reduced = f", reduced chi-square {fun / int(fit.dof):.4g}" if fit.dof > 0 else ""
    return [*lines, f"dof {fit.dof}{reduced}", *_correlations(fit, labels)]


def _listed(labels: Sequence[str], mask: np.ndarray) -> str:
    chosen = [labels[index] for index in np.flatnonzero(mask).tolist()]
    rest = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(chosen[:_MOST_NAMED]) + rest


def doubts(fit: Fit, labels: Sequence[str]) -> list[str]:
    fit = jax.device_get(fit)
    found = []
    if fit.at_bound.any():
        found.append(f"At a bound, so with no standard error: {_listed(labels, fit.at_bound)}.")
    if fit.is_undetermined.any():
        found.append(f"The data cannot determine {_listed(labels, fit.is_undetermined)}.")
    if fit.intervals is not None:
        is_lost = np.isnan(fit.intervals).any(axis=0) & ~np.isnan(_flat_errors(fit))
        if is_lost.any():
            found.append(f"The profile did not settle, so an end is NaN: {_listed(labels, is_lost)}.")
    return found


def rival(
    fit: Fit,
    labels: Sequence[str],
    answer: tuple[np.ndarray, float],
    minima: list[tuple[np.ndarray, float, int, bool]],
    *,
    with_equals: bool,
) -> str | None:
    """Words for another minimum that the data does not rule out."""
    fit = jax.device_get(fit)
    x, fun = answer
    errors = np.nan_to_num(_flat_errors(fit), posinf=np.inf)
    eps = float(np.finfo(x.dtype).eps)
    # An exact fit has no variance to measure by, so there the next minimum must be exact too.
    highest = max(value for _, value, *_ in minima)
    rounding = eps**0.5 * fun + eps**1.5 * highest
    margin = SIGNIFICANT * np.nan_to_num(fit.variance, posinf=0) + rounding if with_equals else -rounding
    for values, value, _, is_polished in minima:
        is_apart = np.abs(values - x) > np.maximum(_APART * errors, eps**0.5 * np.abs(x))
        if is_polished and value <= fun + margin and is_apart.any():
            return (
                f"Another minimum fits about as well ({value:.6g} against {fun:.6g}), with other values of "
                f"{_listed(labels, is_apart)}. The standard errors describe this one only."
            )
    return None
