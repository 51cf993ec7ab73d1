"""The forms that bounds may take."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import PyTree, from_pandas, is_traced, namespace
from gsa_jax._limits import MOST_COORDINATES, check_coordinates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """Inclusive limits on a point that may be an array or any pytree.

    Each field has the point's structure or a prefix of it: one scalar covers a whole leaf, subtree or
    point. Where no field shows a leaf's shape, `x0` or `starts` does.

    Attributes:
        lower: Lower limits. `None` and `-inf` mean no limit.
        upper: Upper limits. Equal limits fix a coordinate.
        integer: True where only whole values are allowed. They keep a floating dtype.
        log: True where every decade should get equal attention. Needs a positive lower limit.
        periodic: True where the upper limit is the lower one again, as for an angle.

    >>> bounds = gsa.Bounds({"rate": 1e-6, "depth": 1}, {"rate": 1.0, "depth": 8},
    ...                     integer={"rate": False, "depth": True}, log={"rate": True, "depth": False})
    """

    lower: PyTree
    upper: PyTree
    integer: PyTree = False
    log: PyTree = False
    periodic: PyTree = False


def as_bounds(bounds: Any) -> tuple[Bounds, bool]:
    """Any accepted form as `Bounds`, and whether its arrays may broadcast against `x0`."""
    if bounds is None:
        return Bounds(None, None), True
    if isinstance(bounds, Bounds):
        return from_pandas(bounds), True
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores every limit in double precision, so its dtype is no choice of the user's.
        return Bounds(np.asarray(bounds.lb).tolist(), np.asarray(bounds.ub).tolist()), True

    bounds = from_pandas(bounds) if hasattr(bounds, "to_numpy") else bounds
    advice = "bounds must be one (low, high) pair per coordinate, a (D, 2) array or a Bounds"
    if isinstance(bounds, str | dict) or not hasattr(bounds, "__iter__"):
        raise TypeError(
            f"{advice}, got {type(bounds).__name__}. For a pytree use gsa_jax.Bounds(lower, upper)."
        )
    if hasattr(bounds, "shape"):
        if len(bounds.shape) != 2 or bounds.shape[1] != 2:
            raise ValueError(f"{advice}, got shape {bounds.shape}. A starting point goes in x0=.")
        table = namespace(bounds).asarray(bounds)
        return Bounds(table[:, 0], table[:, 1]), False

    pairs = list(itertools.islice(bounds, MOST_COORDINATES + 1))
    check_coordinates(len(pairs))
    for index, pair in enumerate(pairs):
        if (
            not np.iterable(pair)
            or len(list(pair)) != 2
            or any(getattr(limit, "ndim", np.iterable(limit)) for limit in pair)
        ):
            raise ValueError(f"{advice}, but coordinate {index} has {pair!r}.")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    if is_traced(pairs):
        return Bounds(jax.numpy.asarray(lower), jax.numpy.asarray(upper)), False
    return Bounds(lower, upper), False
