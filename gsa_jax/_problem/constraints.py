"""Constraints, and how far a point is from meeting them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gsa_jax._arrays import AnyArray, PyTree, check_range, is_traced, matmul, namespace
from gsa_jax._settings import warn

DEFAULT_TOLERANCE = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-8}
_LIMIT_PER_TOLERANCE = 1000  # An inequality's default tolerance is at most its limit divided by this.
_SMALL_OUTPUT = 1e-2  # An output that stays below this is in small units, and its default tolerance is too.
_EQUALITY_ROUNDINGS = 4  # By default an equality may be missed by this many roundings of its terms.
# Chains creep to the very edge of a tolerance, where the user's own check could round the other way. So they
# may use only this share of a default one.
_USABLE_SHARE = 0.99


@dataclasses.dataclass(frozen=True)
class Constraint:
    """Require `lower <= fun(x) <= upper`. Equal limits make an equality.

    Attributes:
        fun: In JAX or NumPy, or a `host_function`. `fun(x, *args)` returns a scalar or an array.
        lower: A scalar, or one limit for each output.
        upper: The same.
        tol: How far outside its limits an output may be and still count as feasible. The default is
            1e-8 in float64 and 1e-5 in float32, times the size of the limit where that is above 1.
            For an inequality it is at most a thousandth of a limit other than 0. It shrinks with an
            output that is small all over the box. A polished point may miss an equality by the
            rounding error of its terms, where that is more.
        args: Further arguments of `fun`.

    >>> on_simplex = gsa.Constraint(jnp.sum, 1, 1)
    """

    fun: Callable[[PyTree], Any]
    lower: ArrayLike | Sequence[float] = -np.inf
    upper: ArrayLike | Sequence[float] = np.inf
    tol: ArrayLike | None = None
    args: Any = ()

    @property
    def arguments(self) -> tuple:
        """`args` as a tuple."""
        return self.args if isinstance(self.args, tuple) else (self.args,)


class ConstraintLimits(NamedTuple):
    """The limits on all M constraint outputs, as (M, 1) columns."""

    lower: AnyArray
    upper: AnyArray
    below: AnyArray  # How far below `lower` is still feasible.
    above: AnyArray  # How far above `upper` is still feasible.
    rounding: AnyArray  # The miss that is always allowed, relative to the size of an output's terms.
    share: AnyArray  # The fraction of `below` and `above` that chains may use.

    def excess(self, outputs: jax.Array, terms: jax.Array | None) -> jax.Array:
        """How far each of the outputs, (M, n), is past a limit, or 0 within its tolerance."""
        under = self.lower - outputs
        over = outputs - self.upper
        is_under = under > self.share * self.below
        is_over = over > self.share * self.above
        excess = jnp.where(is_under, under, jnp.where(is_over, over, 0))
        if terms is not None:
            excess = jnp.where(excess < self.rounding * terms, 0, excess)
        return jnp.where(jnp.isnan(outputs), jnp.inf, excess)

    def in_units_of(self, sizes: np.ndarray) -> "ConstraintLimits":
        """Given each output's usual size, or NaN. A tolerance that is larger than an output would void it."""
        xp = namespace(self)
        limits = xp.abs(xp.stack([self.lower, self.upper]))
        sizes = xp.maximum(sizes[:, None], xp.where(limits < np.inf, limits, 0).max(axis=0))
        is_small = (self.share < 1) & (sizes > 0) & (sizes < _SMALL_OUTPUT)
        dtype = self.lower.dtype
        most = xp.where(is_small, DEFAULT_TOLERANCE[dtype] * sizes, np.inf).astype(dtype)
        return self._replace(below=xp.minimum(self.below, most), above=xp.minimum(self.above, most))


def _linear(columns: Sequence[int], x: PyTree, matrix: jax.Array) -> jax.Array:
    leaves = jax.tree.leaves(x)
    flat = jnp.concatenate([jnp.ravel(leaves[index]) for index in columns])
    if matrix.shape[1] != flat.size:
        raise ValueError(f"constraints: A has {matrix.shape[1]} columns for {flat.size} coordinates.")
    # Feasibility is judged near rounding level, and GPUs lower the precision of products by default.
    return matmul(matrix.astype(flat.dtype), flat)


def _from_dict(item: dict[str, Any]) -> Constraint:
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in item:
        raise TypeError(f"constraints: a dict needs a 'type' of 'eq' or 'ineq', and a 'fun', got {item!r}.")
    upper = 0 if kind == "eq" else np.inf
    return Constraint(item["fun"], lower=0, upper=upper, args=tuple(item.get("args", ())))


def _is_no_limit(limit: Any) -> bool:
    return limit is None or bool(np.isscalar(limit) and np.isinf(limit))


def _as_constraint(item: Any, columns: Sequence[int]) -> Constraint:
    if isinstance(item, dict):
        return _from_dict(item)
    if isinstance(item, Constraint):
        if _is_no_limit(item.lower) and _is_no_limit(item.upper):
            raise ValueError("constraints: a Constraint needs a lower or an upper limit, such as upper=0.")
        return item
    if hasattr(item, "A") and hasattr(item, "lb"):
        dense = item.A.toarray() if hasattr(item.A, "toarray") else item.A
        matrix = np.atleast_2d(np.asarray(dense))
        return Constraint(functools.partial(_linear, columns), item.lb, item.ub, args=matrix)
    if hasattr(item, "fun") and hasattr(item, "lb"):
        return Constraint(item.fun, item.lb, item.ub)
    raise TypeError(
        "constraints must be gsa_jax.Constraint or SciPy's LinearConstraint, NonlinearConstraint "
        f"or dict, got {type(item).__name__}."
    )


def as_constraints(given: Any, columns: Sequence[int]) -> list[Constraint]:
    """None, one or several constraints, ours or SciPy's. A matrix acts on the point's leaves in `columns`."""
    if given is None:
        return []
    items = given if isinstance(given, list | tuple) else [given]
    constraints = []
    for item in items:
        if np.any(getattr(item, "keep_feasible", False)):
            message = "keep_feasible is ignored: fun is called at infeasible points too, inside the bounds."
            warn(message, UserWarning)
        constraint = _as_constraint(item, columns)
        if not callable(constraint.fun):
            raise TypeError(f"constraints: fun must be callable, got {constraint.fun!r}.")
        constraints.append(constraint)
    return constraints


def _margin(tol: AnyArray, limit: AnyArray, is_inequality: AnyArray) -> AnyArray:
    """The default tolerance at a limit. It grows with a large one, and must not swallow a small one."""
    xp = namespace(tol, limit, is_inequality)
    size = xp.where(xp.isinf(limit), 0, xp.abs(limit))
    margin = tol * xp.maximum(size, 1)
    return xp.where(is_inequality & (size > 0), xp.minimum(margin, size / _LIMIT_PER_TOLERANCE), margin)


def _limits_of(
    name: str, constraint: Constraint, shape: tuple[int, ...], dtype: np.dtype
) -> ConstraintLimits:
    xp = namespace(constraint.lower, constraint.upper, constraint.tol)
    has_default_tol = constraint.tol is None
    tolerance = DEFAULT_TOLERANCE[dtype] if has_default_tol else constraint.tol
    check_range(f"{name}.tol", tolerance, 0, np.inf, closed=True)

    def as_column(given: object) -> AnyArray:
        return xp.broadcast_to(xp.asarray(given, dtype), shape or (1,)).reshape(-1, 1)

    try:
        lower = as_column(-np.inf if constraint.lower is None else constraint.lower)
        upper = as_column(np.inf if constraint.upper is None else constraint.upper)
        tol = as_column(tolerance)
    except ValueError:
        raise ValueError(f"{name} returns shape {shape}, which its limits do not match.") from None
    if not is_traced(lower, upper) and not np.all(lower <= upper):
        raise ValueError(f"{name} needs lower <= upper, got {constraint.lower} and {constraint.upper}.")

    below = _margin(tol, lower, is_inequality=lower < upper) if has_default_tol else tol
    above = _margin(tol, upper, is_inequality=lower < upper) if has_default_tol else tol
    rounding = xp.where((lower == upper) & has_default_tol, _EQUALITY_ROUNDINGS * np.finfo(dtype).eps, 0)
    share = np.full(lower.shape, _USABLE_SHARE if has_default_tol else 1, dtype)
    return ConstraintLimits(lower, upper, below, above, rounding.astype(dtype), share)


def build_limits(
    constraints: list[Constraint], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> ConstraintLimits:
    """The limits of constraints whose functions return these shapes."""
    parts = [
        _limits_of(f"constraints[{index}]", constraint, shape, dtype)
        for index, (constraint, shape) in enumerate(zip(constraints, shapes, strict=True))
    ]
    return jax.tree.map(lambda *columns: namespace(columns).concatenate(columns), *parts)
