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


@dataclasses.dataclass(frozen=True)
class Constraint:
    """Require `lower <= fun(x) <= upper`. Equal limits make an equality.

    Attributes:
        fun: In JAX or NumPy, or a `host_function`. `fun(x, *args)` returns a scalar or an array.
        lower: A scalar, or one limit for each output.
        upper: The same.
        tol: How far outside its limits an output may be and still count as feasible. The default is
            1e-8 in float64 and 1e-5 in float32, times the size of the limit where that is above 1.
            For an inequality it is at most a thousandth of a limit other than 0. A polished point
            may miss an equality by the rounding error of its terms, where that is more.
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
    above: AnyArray
    rounding: AnyArray  # Times the size of its terms, how far an output may miss in any case.
    # Of a tolerance that chains may use. They creep to its very edge, where the user's own check could round
    # the other way.
    share: AnyArray

    def excess(self, outputs: jax.Array, terms: jax.Array | None) -> jax.Array:
        """How far each of the outputs, (M, n), is past a limit, or 0 within its tolerance."""
        under, over = self.lower - outputs, outputs - self.upper
        excess = jnp.where(
            under > self.share * self.below, under, jnp.where(over > self.share * self.above, over, 0)
        )
        if terms is not None:
            excess = jnp.where(excess < self.rounding * terms, 0, excess)
        return jnp.where(jnp.isnan(outputs), jnp.inf, excess)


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
    return Constraint(item["fun"], 0, 0 if kind == "eq" else np.inf, args=tuple(item.get("args", ())))


def as_constraints(given: Any, columns: Sequence[int]) -> list[Constraint]:
    """None, one or several constraints, ours or SciPy's. A matrix acts on the point's leaves in `columns`."""
    constraints = []
    for item in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if np.any(getattr(item, "keep_feasible", False)):
            message = "keep_feasible is ignored: fun is called at infeasible points too, inside the bounds."
            warn(message, UserWarning)
        if isinstance(item, dict):
            constraints.append(_from_dict(item))
        elif isinstance(item, Constraint):
            if all(
                limit is None or (np.isscalar(limit) and np.isinf(limit))
                for limit in (item.lower, item.upper)
            ):
                raise ValueError(
                    "constraints: a Constraint needs a lower or an upper limit, such as upper=0."
                )
            constraints.append(item)
        elif hasattr(item, "A") and hasattr(item, "lb"):
            matrix = np.atleast_2d(np.asarray(item.A.toarray() if hasattr(item.A, "toarray") else item.A))
            constraints.append(Constraint(functools.partial(_linear, columns), item.lb, item.ub, args=matrix))
        elif hasattr(item, "fun") and hasattr(item, "lb"):
            constraints.append(Constraint(item.fun, item.lb, item.ub))
        else:
            raise TypeError(
                "constraints must be gsa_jax.Constraint or SciPy's LinearConstraint, NonlinearConstraint "
                f"or dict, got {type(item).__name__}."
            )
        if not callable(constraints[-1].fun):
            raise TypeError(f"constraints: fun must be callable, got {constraints[-1].fun!r}.")
    return constraints


def _margin(tol: AnyArray, limit: AnyArray, is_inequality: AnyArray) -> AnyArray:
    """The default tolerance at a limit. It grows with a large one, and must not swallow a small one."""
    xp = namespace(tol, limit, is_inequality)
    size = xp.where(xp.isinf(limit), 0, xp.abs(limit))
    margin = tol * xp.maximum(size, 1)
    return xp.where(is_inequality & (size > 0), xp.minimum(margin, size / 1000), margin)


def build_limits(
    constraints: list[Constraint], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> ConstraintLimits:
    """The limits of constraints whose functions return these shapes."""
    parts = []
    for index, (constraint, shape) in enumerate(zip(constraints, shapes, strict=True)):
        name, xp = f"constraints[{index}]", namespace(constraint.lower, constraint.upper, constraint.tol)
        tolerance = DEFAULT_TOLERANCE[dtype] if constraint.tol is None else constraint.tol
        check_range(f"{name}.tol", tolerance, 0, np.inf, closed=True)
        lower = -np.inf if constraint.lower is None else constraint.lower
        upper = np.inf if constraint.upper is None else constraint.upper
        try:
            lower, upper, tol = (
                xp.broadcast_to(xp.asarray(limit, dtype), shape or (1,)).reshape(-1, 1)
                for limit in (lower, upper, tolerance)
            )
        except ValueError:
            raise ValueError(f"{name} returns shape {shape}, which its limits do not match.") from None
        if not is_traced(lower, upper) and not np.all(lower <= upper):
            raise ValueError(f"{name} needs lower <= upper, got {constraint.lower} and {constraint.upper}.")
        below, above = (
            _margin(tol, limit, lower < upper) if constraint.tol is None else tol for limit in (lower, upper)
        )
        rounding = xp.where((lower == upper) & (constraint.tol is None), 4 * np.finfo(dtype).eps, 0)
        share = np.full(lower.shape, 0.99 if constraint.tol is None else 1, dtype)
        parts.append(ConstraintLimits(lower, upper, below, above, rounding.astype(dtype), share))
    return jax.tree.map(lambda *columns: namespace(columns).concatenate(columns), *parts)
