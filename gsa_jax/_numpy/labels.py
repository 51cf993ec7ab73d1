"""What pandas adds to NumPy's meaning: arithmetic with a Series gives a Series.

Such a value keeps the Series' labels. It has pandas's reductions, and refuses whatever would go by them.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from gsa_jax._numpy.calls import name_of
from gsa_jax._numpy.recording import refuse

Function = Callable[..., Any]
Labels = Any  # A pandas `Index`, or None.

_SKIPPING_NAN: dict[Function, Function] = {
    np.amax: np.nanmax,
    np.amin: np.nanmin,
    np.max: np.nanmax,
    np.mean: np.nanmean,
    np.min: np.nanmin,
    np.prod: np.nanprod,
    np.std: np.nanstd,
    np.sum: np.nansum,
    np.var: np.nanvar,
}
_KEEPING_LABELS = {np.around, np.clip, np.round, np.squeeze, np.transpose}
# NumPy hands these to the Series' own methods too.
_UNMATCHED = {np.argmax, np.argmin, np.argsort, np.cumprod, np.cumsum, np.repeat, np.take}


def refuse_labels(construct: str) -> NoReturn:
    refuse(f"{construct}, which pandas does in its own way. Take the numbers out first, with .to_numpy()")


def _axes(operand: Any) -> list[Labels]:
    """The labels along each axis, if it has any."""
    if hasattr(type(operand), "to_numpy"):
        return list(getattr(operand, "axes", ()))
    labels = getattr(operand, "labels", None)
    return [] if labels is None else [labels]


def _require_aligned(axes: list[Labels]) -> None:
    if not all(axes[0].equals(other) for other in axes[1:]):
        refuse_labels("combines Series whose indices differ")


def labels_after(function: Function, operands: tuple) -> Labels:
    """Those of the function's result."""
    if not (isinstance(function, np.ufunc) or function in _KEEPING_LABELS):
        return None
    axes = [_axes(operand) for operand in operands]
    if function is np.matmul:
        left, right = axes
        _require_aligned(left[-1:] + right[:1])
        remaining = left[:-1] + right[1:]
    else:
        remaining = [labels for of_operand in axes for labels in of_operand]
    if len(remaining) > 1 and any(len(of_operand) > 1 for of_operand in axes):
        refuse_labels("computes with a whole DataFrame")
    _require_aligned(remaining)
    return remaining[0] if remaining else None


def for_series(function: Function) -> Function:
    """The function that does to the numbers what this one does to a Series."""
    if function in _UNMATCHED:
        refuse_labels(f"calls {name_of(function)} on a Series")
    return _SKIPPING_NAN.get(function, function)
