"""A fit in words: its table of values and errors, and the reasons to doubt them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_array, namespace
from gsa_jax._problem.layout import Layout
from gsa_jax._result.parts import Fit

_MOST_ROWS, _MOST_NAMED = 24, 6
_AS_GOOD = 4.0  # Residual variances. A fit within this of the best is not ruled out at 95%.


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
    leaves, searched = (
        jax.tree.leaves(layout.unflatten(_flat_errors(fit))),
        {slot.leaf for slot in layout.slots},
    )
    return layout.structure.unflatten(
        namespace(leaf).zeros_like(leaf) if index not in searched and is_array(leaf) else leaf
        for index, leaf in enumerate(leaves)
    )


def rows(fit: Fit, labels: Sequence[str], values: np.ndarray) -> list[str]:
    notes = np.where(fit.at_bound, "at a bound", np.where(fit.is_undetermined, "not determined", ""))
    width = max(map(len, labels[:_MOST_ROWS]))
    lines = [f"{'':{width}}{'value':>16}{'stderr':>12}"]
    for label, value, error, note in zip(labels[:_MOST_ROWS], values, _flat_errors(fit), notes, strict=False):
        lines.append(f"{label:{width}}{value:16.8g}{error:12.3g}  {note}".rstrip())
    return lines + [f"and {len(labels) - _MOST_ROWS} more"] * (len(labels) > _MOST_ROWS)


def doubts(fit: Fit, labels: Sequence[str], minima: list[tuple[np.ndarray, float, int, bool]]) -> list[str]:
    fit = jax.device_get(fit)

    def listed(mask: np.ndarray) -> str:
        chosen = [labels[index] for index in np.flatnonzero(mask).tolist()]
        return ", ".join(chosen[:_MOST_NAMED]) + f" and {len(chosen) - _MOST_NAMED} more" * (
            len(chosen) > _MOST_NAMED
        )

    found = []
    if fit.at_bound.any():
        found.append(f"At a bound, so with no standard error: {listed(fit.at_bound)}.")
    if fit.is_undetermined.any():
        found.append(f"The data cannot determine {listed(fit.is_undetermined)}.")
    (best, lowest, *_), errors = minima[0], np.nan_to_num(_flat_errors(fit), posinf=np.inf)
    eps = float(np.finfo(best.dtype).eps)
    # An exact fit has no variance to measure by, so there the next minimum must be exact too.
    margin = _AS_GOOD * np.nan_to_num(fit.variance, posinf=0) + eps**0.5 * lowest + eps**1.5 * minima[-1][1]
    for values, fun, _, is_polished in minima[1:]:
        is_apart = np.abs(values - best) > 3 * errors
        if is_polished and fun <= lowest + margin and is_apart.any():
            found.append(
                f"Another minimum fits about as well ({fun:.6g} against {lowest:.6g}), with other values of "
                f"{listed(is_apart)}. The standard errors describe this one only."
            )
            break
    return found
