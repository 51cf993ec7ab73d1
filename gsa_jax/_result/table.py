"""A fit in words: its table of values and errors, and the reasons to doubt them."""

from collections.abc import Sequence

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_array, namespace
from gsa_jax._problem.layout import Layout
from gsa_jax._result.minima import FlatMinimum
from gsa_jax._result.parts import Fit

SIGNIFICANT = 4.0  # Residual variances. A fit within this of the best is not ruled out at 95%.
_APART = 3  # Standard errors, beyond which a minimum is another.
_STRONG = 0.8  # A correlation that is worth a line.
_MOST_ROWS = 24  # Parameters in the table.
_MOST_NAMED = 6  # Parameters in a sentence, and correlations below the table.


def names(layout: Layout) -> list[str]:
    """A label for each searched coordinate, such as x['rates'][2]."""
    numbered = layout.structure.unflatten(range(layout.structure.num_leaves))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
    labels = []
    for slot in layout.slots:
        for index in np.ndindex(slot.shape):
            subscript = f"[{', '.join(map(str, index))}]" if index else ""
            labels.append(f"x{paths[slot.leaf]}{subscript}")
    return labels


def _flat_errors(fit: Fit) -> AnyArray:
    xp = namespace(fit.covariance)
    return xp.sqrt(xp.diagonal(fit.covariance, axis1=-2, axis2=-1))


def standard_errors(fit: Fit, layout: Layout) -> PyTree:
    """In the structure of the point. An array that was not searched has errors of 0."""
    leaves = jax.tree.leaves(layout.unflatten(_flat_errors(fit)))
    searched = {slot.leaf for slot in layout.slots}
    return layout.structure.unflatten(
        namespace(leaf).zeros_like(leaf) if index not in searched and is_array(leaf) else leaf
        for index, leaf in enumerate(leaves)
    )


def _correlations(fit: Fit, labels: Sequence[str]) -> list[str]:
    """A line for each strong correlation, the strongest first."""
    errors = _flat_errors(fit)
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(fit.covariance / errors / errors[:, None], posinf=0, neginf=0)
    is_strong = np.abs(np.triu(matrix, k=1)) >= _STRONG
    pairs = sorted(np.argwhere(is_strong).tolist(), key=lambda pair: -abs(matrix[*pair]))
    return [f"correlation of {labels[i]} and {labels[j]}: {matrix[i, j]:.3f}" for i, j in pairs[:_MOST_NAMED]]


def _heading(fit: Fit, label_width: int) -> str:
    heading = f"{'':{label_width}}{'value':>16}{'stderr':>12}"
    if fit.intervals is None:
        return heading
    lower_title = f"{100 * fit.level:.4g}% from"
    return f"{heading}{lower_title:>16}{'to':>16}"


def _row(fit: Fit, index: int, label: str, value: float) -> str:
    row = f"{label}{value:16.8g}{_flat_errors(fit)[index]:12.3g}"
    if fit.intervals is not None:
        lower, upper = fit.intervals[:, index]
        row += f"{lower:16.8g}{upper:16.8g}"
    if fit.at_bound[index]:
        return f"{row}  at a bound"
    if fit.is_undetermined[index]:
        return f"{row}  not determined"
    return row


def _goodness(fit: Fit, fun: float) -> str:
    if fit.dof > 0:
        return f"dof {fit.dof}, reduced chi-square {fun / int(fit.dof):.4g}"
    return f"dof {fit.dof}"


def rows(fit: Fit, labels: Sequence[str], values: np.ndarray, fun: float) -> list[str]:
    """The lines of the table."""
    fit = jax.device_get(fit)
    shown = labels[:_MOST_ROWS]
    label_width = max(map(len, shown))
    lines = [_heading(fit, label_width)]
    for index, label in enumerate(shown):
        lines.append(_row(fit, index, label.ljust(label_width), values[index]))
    if len(labels) > _MOST_ROWS:
        lines.append(f"and {len(labels) - _MOST_ROWS} more")
    return [*lines, _goodness(fit, fun), *_correlations(fit, labels)]


def _listed(labels: Sequence[str], mask: np.ndarray) -> str:
    chosen = [labels[index] for index in np.flatnonzero(mask).tolist()]
    rest = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(chosen[:_MOST_NAMED]) + rest


def doubts(fit: Fit, labels: Sequence[str]) -> list[str]:
    fit = jax.device_get(fit)
    found = []
    if fit.at_bound.any():
        found.append(f"At a bound, so with no standard error: {_listed(labels, fit.at_bound)}.")
    if fit.dof == 0 and np.isinf(fit.variance):
        found.append("No degrees of freedom are left to estimate the noise, so the errors are infinite.")
    elif fit.is_undetermined.any():
        found.append(f"The data cannot determine {_listed(labels, fit.is_undetermined)}.")
    if fit.intervals is not None:
        is_lost = np.isnan(fit.intervals).any(axis=0) & ~np.isnan(_flat_errors(fit))
        if is_lost.any():
            found.append(f"The profile did not settle, so an end is NaN: {_listed(labels, is_lost)}.")
    return found


def rival(
    fit: Fit,
    labels: Sequence[str],
    x: np.ndarray,
    fun: float,
    minima: list[FlatMinimum],
    *,
    with_equals: bool,
) -> str | None:
    """Words for another minimum that the data does not rule out. Unless `with_equals`, it must be lower."""
    fit = jax.device_get(fit)
    errors = np.nan_to_num(_flat_errors(fit), posinf=np.inf)
    eps = float(np.finfo(x.dtype).eps)
    # An exact fit has no variance to measure by, so there the next minimum must be exact too.
    highest = max(minimum.fun for minimum in minima)
    rounding = eps**0.5 * fun + eps**1.5 * highest
    margin = SIGNIFICANT * np.nan_to_num(fit.variance, posinf=0) + rounding if with_equals else -rounding
    least_distance = np.maximum(_APART * errors, eps**0.5 * np.abs(x))
    for minimum in minima:
        is_apart = np.abs(minimum.values - x) > least_distance
        if minimum.is_polished and minimum.fun <= fun + margin and is_apart.any():
            verdict = "about as well" if minimum.fun >= fun - rounding else "a little better"
            return (
                f"Another minimum fits {verdict} ({minimum.fun:.6g} against {fun:.6g}), with other "
                f"values of {_listed(labels, is_apart)}. The standard errors describe this one only."
            )
    return None
