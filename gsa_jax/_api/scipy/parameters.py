"""The parameters of `curve_fit`: their names, their bounds and their start."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gsa_jax._problem.bounds import Bounds
from gsa_jax._problem.leaves import COMPLEX_POINT

# The ends of `box_near`, as multiples of p0.
_NEAREST = 1e-3
_FURTHEST = 10.0

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def parameter_names(model: Callable[..., Any]) -> list[str]:
    """The model's positional arguments after `xdata`, or none if it has no signature."""
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(model).parameters.values()
        names = [parameter.name for parameter in parameters if parameter.kind in _POSITIONAL]
        return names[1:]
    return []


def _as_bounds(bounds: Any) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each one number or one for each parameter.")
    return Bounds(*pair)


def _default_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """As in SciPy: the middle, or 1 inside the one bound, or 1."""
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([np.isfinite(choice) for choice in choices], choices, 1.0)


def _count_parameters(start: np.ndarray | None, n_bounds: int, names: list[str]) -> int:
    if start is not None:
        return len(start)
    return n_bounds if n_bounds > 1 else len(names)


def _require_inside(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    is_outside = (lower <= upper) & ((start < lower) | (start > upper))
    if is_outside.any():
        index = is_outside.argmax()
        raise ValueError(
            f"Initial guess is outside of provided bounds: p0[{index}] = {start[index]}, "
            f"outside its bounds ({lower[index]}, {upper[index]})."
        )


def read_box(given: Any, p0: Any, names: list[str]) -> tuple[Bounds, np.ndarray | None]:
    """The bounds, and the start. There is none if `p0` is not given and all bounds are finite."""
    bounds = _as_bounds(given)
    if any(isinstance(each, dict) for each in (p0, bounds.lower, bounds.upper)):
        raise TypeError("curve_fit takes its parameters in order. For named ones, use gsa_jax.least_squares.")
    if any(map(np.iscomplexobj, (p0, bounds.lower, bounds.upper))):
        raise TypeError(COMPLEX_POINT)
    lower = np.asarray(bounds.lower, float)
    upper = np.asarray(bounds.upper, float)
    start = None if p0 is None else np.atleast_1d(np.asarray(p0, float))
    count = _count_parameters(start, max(lower.size, upper.size), names)
    if not count:
        raise ValueError("Unable to determine number of fit parameters. Give p0, or bounds for each.")
    if not {lower.shape, upper.shape} <= {(), (1,), (count,)}:
        raise ValueError(f"bounds have shapes {lower.shape} and {upper.shape}, for {count} parameters.")

    lower = np.broadcast_to(lower, count)
    upper = np.broadcast_to(upper, count)
    if start is not None:
        _require_inside(start, lower, upper)
    elif not np.isfinite([lower, upper]).all():
        start = _default_start(lower, upper)
    return dataclasses.replace(bounds, lower=lower, upper=upper), start


def box_near(p0: np.ndarray, bounds: Bounds) -> Bounds:
    """Bounds around `p0` that keep its signs. Far from its guess, a model such as an ODE may never return."""
    ends = np.where(p0 == 0, [[-1.0], [1.0]], np.outer([_NEAREST, _FURTHEST], p0))
    return dataclasses.replace(bounds, lower=ends.min(axis=0), upper=ends.max(axis=0))
