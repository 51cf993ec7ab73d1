"""The forms that bounds may take."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, from_pandas, is_traced, namespace
from gsa_jax._limits import MOST_COORDINATES, check_coordinates

_ACCEPTED_FORMS = (
    "bounds must be one (low, high) pair per coordinate, a (D, 2) array or a Bounds. "
    "For a pytree, or for lower and upper limits given apart, use gsa_jax.Bounds(lower, upper)."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """Inclusive limits on a point that may be an array or any pytree.

    Each field has the point's structure or a prefix of it: one scalar covers a whole leaf, subtree or
    point. Where no field shows a leaf's shape, `x0` or `starts` does. A dict of flags may leave out the keys
    that are false.

    Attributes:
        lower: Lower limits. `None` and `-inf` mean no limit.
        upper: Upper limits. Equal limits fix a coordinate.
        integer: True where only whole values are allowed. They keep a floating dtype.
        log: True where every decade should get equal attention. Needs a positive lower limit.
        periodic: True where the upper limit is the lower one again, as for an angle.

    >>> bounds = gsa.Bounds({"rate": 1e-6, "depth": 1}, {"rate": 1.0, "depth": 8},
    ...                     integer={"depth": True}, log={"rate": True})
    """

    lower: PyTree
    upper: PyTree
    integer: PyTree = False
    log: PyTree = False
    periodic: PyTree = False


def _from_table(table: AnyArray) -> Bounds:
    if len(table.shape) != 2 or table.shape[1] != 2:
        raise ValueError(f"Got shape {table.shape}, but {_ACCEPTED_FORMS} A starting point goes in x0=.")
    table = namespace(table).asarray(table)
    return Bounds(table[:, 0], table[:, 1])


def _is_pair_of_scalars(pair: Any) -> bool:
    if not np.iterable(pair) or len(list(pair)) != 2:
        return False
    return not any(getattr(limit, "ndim", np.iterable(limit)) for limit in pair)


def _from_pairs(given: Iterable[Any]) -> Bounds:
    pairs = list(itertools.islice(given, MOST_COORDINATES + 1))  # An iterator may never end.
    check_coordinates(len(pairs))
    for index, pair in enumerate(pairs):
        if not _is_pair_of_scalars(pair):
            raise ValueError(f"Got {pair!r} for coordinate {index}, but {_ACCEPTED_FORMS}")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    if is_traced(pairs):
        return Bounds(jax.numpy.asarray(lower), jax.numpy.asarray(upper))
    return Bounds(lower, upper)


def as_bounds(bounds: Any) -> tuple[Bounds, bool]:
    """Any accepted form as `Bounds`, and whether its arrays may broadcast against `x0`."""
    if bounds is None:
        return Bounds(None, None), True
    if isinstance(bounds, Bounds):
        return from_pandas(bounds), True
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores every limit in double precision, so its dtype is no choice of the user's.
        return Bounds(np.asarray(bounds.lb).tolist(), np.asarray(bounds.ub).tolist()), True

    if hasattr(bounds, "to_numpy"):
        bounds = from_pandas(bounds)
    if isinstance(bounds, str | dict) or not hasattr(bounds, "__iter__"):
        raise TypeError(f"Got {type(bounds).__name__}, but {_ACCEPTED_FORMS}")
    if hasattr(bounds, "shape"):
        return _from_table(bounds), False
    return _from_pairs(bounds), False
