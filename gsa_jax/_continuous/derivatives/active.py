"""The bounds and constraints that hold a minimum in place, and the conditions that it meets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import matmul
from gsa_jax._continuous.descents.slopes import with_jacobian
from gsa_jax._problem.problem import Problem

_ROUNDINGS = 16  # A coordinate this near its bound is at it, and so is a constraint this near its limit.
_REACH = 0.1  # Times the root of eps, in units: how far short of a limit a descent may end.
_NEAR = 2  # A constraint may be active within this many times its reach and tolerance together.


def walls(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """The bounds in the user's units."""
    box = problem.box.flat
    limits = box if box.coding is None else box.coding
    if box.periodic is None:
        return limits.lower, limits.upper
    lower = jnp.where(box.periodic, -jnp.inf, limits.lower)
    upper = jnp.where(box.periodic, jnp.inf, limits.upper)
    return lower, upper


class ActiveSet(NamedTuple):
    is_free: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    unit: jax.Array  # The length that counts as 1 along each coordinate.
    rows: jax.Array  # The constraints nearest their limits: no more than can be independent.
    side: jax.Array  # Of each row: 1 at its upper limit, -1 at its lower, and 0 at neither.
    is_equality: jax.Array
    is_crowded: jax.Array  # More are active than fit in `rows`.

    @property
    def at_bound(self) -> jax.Array:
        return self.at_lower | self.at_upper

    def gaps(self, problem: Problem, x: jax.Array) -> jax.Array:
        """The signed distance of each active constraint from its limit."""
        if problem.limits is None:
            return jnp.zeros(0, x.dtype)
        lower = jnp.asarray(problem.limits.lower)[self.rows, 0]
        upper = jnp.asarray(problem.limits.upper)[self.rows, 0]
        limit = jnp.where(self.side > 0, upper, jnp.where(self.side < 0, lower, 0))
        outputs = problem.outputs_at(x).constraints[self.rows]
        return jnp.where(self.side != 0, outputs - limit, 0).astype(x.dtype)

    def normals(self, problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gaps' slopes along the free coordinates, each scaled to 1, and the sizes that they had."""
        slopes = jnp.where(self.is_free, jax.jacrev(self.gaps, argnums=1)(problem, x) * self.unit, 0)
        sizes = jax.lax.stop_gradient(jnp.abs(slopes).max(axis=1))
        sizes = jnp.where(sizes > 0, sizes, 1)
        return slopes / sizes[:, None], sizes

    def lagrangian(self, problem: Problem, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return problem.loss.total(problem.call(0, x)) + jnp.sum(multipliers * self.gaps(problem, x))

    def gradient(self, problem: Problem, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return jax.grad(self.lagrangian, argnums=1)(problem, x, multipliers)

    def slope(self, problem: Problem, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        """The Lagrangian's gradient along the free coordinates, per unit."""
        return jnp.where(self.is_free, self.gradient(problem, x, multipliers) * self.unit, 0)

    def overshoot(self, problem: Problem, x: jax.Array) -> jax.Array:
        """How far each coordinate lies past the bound that holds it."""
        lower, upper = walls(problem)
        return jnp.where(self.at_lower, x - lower, jnp.where(self.at_upper, x - upper, 0))

    def multipliers(self, problem: Problem, x: jax.Array) -> jax.Array:
        zeros = jnp.zeros(len(self.rows), x.dtype)
        if not len(zeros):
            return zeros
        normals, sizes = self.normals(problem, x)
        return -matmul(jnp.linalg.pinv(normals.T), self.slope(problem, x, zeros)) / sizes

    def conditions(self, problem: Problem, unknowns: jax.Array) -> jax.Array:
        """Karush, Kuhn and Tucker's, for the point followed by its multipliers. They are 0 at the minimum."""
        x, multipliers = jnp.split(unknowns, [len(self.unit)])
        pinned = jnp.where(self.at_bound, self.overshoot(problem, x), x - jax.lax.stop_gradient(x))
        stationarity = jnp.where(self.is_free, self.gradient(problem, x, multipliers), pinned)
        slackness = jnp.where(self.side != 0, self.gaps(problem, x), multipliers)
        return jnp.concatenate([stationarity, slackness])


def _with_constraints(active: ActiveSet, problem: Problem, x: jax.Array) -> ActiveSet:
    limits = jax.tree.map(jnp.ravel, problem.limits)
    eps = float(jnp.finfo(x.dtype).eps)
    outputs, jacobian = with_jacobian(lambda x: problem.outputs_at(x).constraints, x, len(limits.lower))
    jacobian = jnp.where(active.is_free | active.at_bound, jacobian, 0)
    reach = _REACH * eps**0.5 * jnp.abs(jacobian * active.unit).max(axis=1)
    from_lower = (outputs - limits.lower) / (reach + limits.below)
    from_upper = (limits.upper - outputs) / (reach + limits.above)
    distance = jnp.where(reach > 0, jnp.minimum(from_lower, from_upper), jnp.inf)
    is_near = distance <= _NEAR
    rows = jnp.argsort(distance)[: len(x)]
    active = active._replace(
        rows=rows,
        side=jnp.where(is_near, jnp.where(from_upper <= from_lower, 1, -1), 0)[rows],
        is_equality=(limits.lower == limits.upper)[rows],
        is_crowded=is_near.sum() > len(rows),
    )

    # In a wide box a limit can be near and yet play no part. On reaching it, it would pull and not push.
    gaps = active.gaps(problem, x)
    normals, sizes = active.normals(problem, x)
    overstep = active.unit * matmul(jnp.linalg.pinv(normals), gaps / sizes)
    on_limits = jnp.clip(x - overstep, *walls(problem))
    would_pull = active.side * active.multipliers(problem, on_limits) < 0
    rounding = _ROUNDINGS * eps * jnp.abs(jacobian * x).sum(axis=1)
    is_apart = jnp.abs(gaps) > (rounding + jnp.maximum(limits.below, limits.above))[rows]
    return active._replace(side=jnp.where(would_pull & is_apart & ~active.is_equality, 0, active.side))


def find_active_set(problem: Problem, x: jax.Array) -> ActiveSet:
    problem, x = jax.lax.stop_gradient((problem, x))
    box = problem.box.flat
    lower, upper = walls(problem)
    is_real = jnp.ones(len(x), bool) if box.coding is None else ~box.coding.integer
    unit = jnp.clip(4 * jnp.abs(x), box.scale, box.length)
    rounding = _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)
    at_lower = is_real & (x - lower <= rounding)
    at_upper = is_real & (upper - x <= rounding)
    active = ActiveSet(
        is_free=is_real & ~at_lower & ~at_upper,
        at_lower=at_lower,
        at_upper=at_upper,
        unit=unit if box.coding is None else jnp.where(box.coding.log, x, unit),
        rows=jnp.zeros(0, int),
        side=jnp.zeros(0, int),
        is_equality=jnp.zeros(0, bool),
        is_crowded=jnp.bool(False),
    )
    return active if problem.limits is None else _with_constraints(active, problem, x)
