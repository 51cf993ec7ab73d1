"""Derivatives of a minimum by everything that defines the problem, from the implicit function theorem.

Nothing is differentiated through the search. The rules are traced only when a derivative is asked for.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._continuous.descents.slopes import product, with_jacobian
from gsa_jax._problem.problem import Problem
from gsa_jax._settings import solver_settings

_PROBE = 1e-2  # In box lengths.
_SETTLED = 0.1  # The most that a quantity may be, or change, in proportion, and still count as nothing.


def _walls(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """The bounds in the user's units."""
    box = problem.box.flat
    lower, upper = (box.lower, box.upper) if box.coding is None else (box.coding.lower, box.coding.upper)
    if box.periodic is None:
        return lower, upper
    return jnp.where(box.periodic, -jnp.inf, lower), jnp.where(box.periodic, jnp.inf, upper)


class _Active(NamedTuple):
    """What holds the minimum in place."""

    is_free: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    rows: jax.Array  # The constraints nearest their limits: no more than can be independent.
    side: jax.Array  # Of each row: 1 at its upper limit, -1 at its lower, and 0 at neither.
    is_equality: jax.Array
    is_crowded: jax.Array  # More are active than fit in `rows`.
    unit: jax.Array

    def gaps(self, problem: Problem, x: jax.Array) -> jax.Array:
        if problem.limits is None:
            return jnp.zeros(0, x.dtype)
        lower, upper = (jnp.asarray(limit)[self.rows, 0] for limit in problem.limits[:2])
        limit = jnp.where(self.side > 0, upper, jnp.where(self.side < 0, lower, 0))
        return jnp.where(self.side != 0, problem.outputs_at(x).constraints[self.rows] - limit, 0).astype(
            x.dtype
        )

    def lagrangian(self, problem: Problem, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return problem.loss.total(problem.call(0, x)) + jnp.sum(multipliers * self.gaps(problem, x))

    def slope(self, problem: Problem, multipliers: jax.Array, x: jax.Array) -> jax.Array:
        """The Lagrangian's gradient, per unit."""
        return jax.grad(self.lagrangian, 1)(problem, x, multipliers) * self.unit

    def overshoot(self, problem: Problem, x: jax.Array) -> jax.Array:
        """Of each coordinate past the bound that holds it."""
        lower, upper = _walls(problem)
        return jnp.where(self.at_lower, x - lower, jnp.where(self.at_upper, x - upper, 0))

    def multipliers(self, problem: Problem, x: jax.Array) -> jax.Array:
        none = jnp.zeros(len(self.rows), x.dtype)
        if not len(none):
            return none
        gradient = jnp.where(self.is_free, jax.grad(self.lagrangian, 1)(problem, x, none) * self.unit, 0)
        normals = jnp.where(self.is_free, jax.jacrev(self.gaps, 1)(problem, x) * self.unit, 0)
        sizes = jax.lax.stop_gradient(jnp.abs(normals).max(axis=1))
        sizes = jnp.where(sizes > 0, sizes, 1)
        return -product(jnp.linalg.pinv(normals.T / sizes), gradient) / sizes

    def conditions(self, problem: Problem, unknowns: jax.Array) -> jax.Array:
        """Karush, Kuhn and Tucker's, for the point followed by its multipliers. They are 0 at the minimum."""
        x, multipliers = jnp.split(unknowns, [len(self.unit)])
        gradient = jax.grad(self.lagrangian, 1)(problem, x, multipliers)
        pinned = jnp.where(
            self.at_lower | self.at_upper, self.overshoot(problem, x), x - jax.lax.stop_gradient(x)
        )
        gaps = jnp.where(self.side != 0, self.gaps(problem, x), multipliers)
        return jnp.concatenate([jnp.where(self.is_free, gradient, pinned), gaps])


def _find_active(problem: Problem, x: jax.Array) -> _Active:
    problem, x = jax.lax.stop_gradient((problem, x))
    box, (lower, upper), eps = problem.box.flat, _walls(problem), float(jnp.finfo(x.dtype).eps)
    is_real = jnp.ones(len(x), bool) if box.coding is None else ~box.coding.integer
    unit = jnp.clip(4 * jnp.abs(x), box.scale, box.length)
    unit = unit if box.coding is None else jnp.where(box.coding.log, x, unit)
    at_lower, at_upper = (
        is_real & (x - lower <= 16 * eps * jnp.abs(x)),
        is_real & (upper - x <= 16 * eps * jnp.abs(x)),
    )
    rows, side, is_equality, is_crowded = jnp.zeros(0, int), jnp.zeros(0), jnp.zeros(0, bool), jnp.bool(False)
    if problem.limits is not None:
        low, high, below, above = map(jnp.ravel, problem.limits[:4])
        outputs, jacobian = with_jacobian(lambda x: problem.outputs_at(x).constraints, x, len(low))
        reach = 0.1 * eps**0.5 * jnp.abs(jnp.where(is_real, jacobian * unit, 0)).max(axis=1)
        under, over = (outputs - low) / (reach + below), (high - outputs) / (reach + above)
        distance = jnp.where(reach > 0, jnp.minimum(under, over), jnp.inf)
        rows = jnp.argsort(distance)[: len(x)]
        side = jnp.where(distance <= 2, jnp.where(over <= under, 1, -1), 0)[rows]
        is_equality, is_crowded = (low == high)[rows], (distance <= 2).sum() > len(rows)
    return _Active(
        is_real & ~at_lower & ~at_upper, at_lower, at_upper, rows, side, is_equality, is_crowded, unit
    )


def _nudged(
    problem: Problem, active: _Active, x: jax.Array, multipliers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The Lagrangian's gradient, and its size a short way downhill, both per unit."""
    gradient_at = functools.partial(active.slope, problem, multipliers)
    gradient = gradient_at(x)
    free = jnp.where(active.is_free, gradient, 0)
    direction = jnp.nan_to_num(free / jnp.abs(free).max())
    nearby = gradient_at(jnp.clip(x - _PROBE * active.unit * direction, *_walls(problem)))
    return gradient, jnp.abs(jnp.where(active.is_free, nearby, 0)).max()


def _is_stationary(problem: Problem, active: _Active, x: jax.Array, multipliers: jax.Array) -> jax.Array:
    """At a smooth minimum the slope is far less than it is nearby. At a kink, or on a slope, it is not."""
    gradient, nearby = _nudged(problem, active, x, multipliers)
    plain = active.slope(problem, 0 * multipliers, x)
    noise = 1e-3 * jnp.abs(jnp.where(active.is_free, plain, 0)).max()
    return jnp.abs(jnp.where(active.is_free, gradient, 0)).max() <= _SETTLED * nearby + noise


def _scaled_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse, and whether the matrix is regular once its rows and columns are of one size."""
    rows = columns = jnp.ones(len(matrix), matrix.dtype)
    for _ in range(4):
        sizes = jax.lax.stop_gradient(jnp.abs(matrix) * rows[:, None] * columns)
        rows, columns = (
            s * jax.lax.rsqrt(jnp.where(m > 0, m, 1))
            for s, m in ((rows, sizes.max(1)), (columns, sizes.max(0)))
        )
    inverse = jnp.linalg.inv(matrix * rows[:, None] * columns)
    is_regular = jnp.abs(inverse).max() * jnp.finfo(matrix.dtype).eps < 1e-2
    return jnp.where(is_regular, inverse, 0) * columns[:, None] * rows, is_regular


@jax.custom_jvp
def _point(problem: Problem, x: jax.Array) -> jax.Array:
    return x


@_point.defjvp
def _point_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    problem, x = primals[0], _point(*primals)
    if not problem.traits.is_differentiable:
        return x, jnp.nan * _any_of(tangents[0], x)
    with solver_settings():
        active = _find_active(problem, x)
        multipliers, dim = active.multipliers(problem, x), len(x)
        unknowns = jnp.concatenate([x, multipliers])
        matrix_at = lambda unknowns: jax.jacrev(active.conditions, 1)(problem, unknowns)  # noqa: E731
        matrix = matrix_at(unknowns)
        inverse, is_regular = _scaled_inverse(matrix)

        # At a degenerate minimum, one more Newton step would change the answer.
        closer = unknowns - product(inverse, active.conditions(problem, unknowns))
        closer = closer.at[:dim].set(jnp.clip(closer[:dim], *_walls(problem)))
        drift = jnp.trace(jnp.linalg.matrix_power(product(inverse, matrix_at(closer) - matrix), 2))
        is_sound = is_regular & (jnp.abs(drift) < _SETTLED**2) & ~active.is_crowded
        is_sound &= _is_stationary(problem, active, x, multipliers) & _is_firm(
            problem, active, x, multipliers, matrix
        )

        change = jax.jvp(lambda problem: active.conditions(problem, unknowns), (problem,), tangents[:1])[1]
        is_real = active.is_free | active.at_lower | active.at_upper
        return x, jnp.where(is_real, jnp.where(is_sound, -1, jnp.nan), 0).astype(x.dtype) * product(
            inverse[:dim], change
        )


def _is_firm(
    problem: Problem, active: _Active, x: jax.Array, multipliers: jax.Array, matrix: jax.Array
) -> jax.Array:
    """Whether every active limit pushes.

    One that only touches gives a different derivative on either side.
    """
    lower, upper = _walls(problem)
    gradient_at = functools.partial(active.slope, problem, multipliers)
    inward = jnp.where(lower < upper, active.at_lower * 1.0 - active.at_upper, 0).astype(x.dtype)
    push, further = (
        gradient_at(jnp.clip(x + step * active.unit * inward, lower, upper)) for step in (0, _PROBE)
    )
    faint = float(jnp.finfo(x.dtype).eps) ** 0.5
    bounds_push = (inward == 0) | (inward * push > faint * jnp.abs(further))
    force = (
        active.side * multipliers * jnp.abs(matrix[len(x) :, : len(x)] * active.unit).max(axis=1, initial=0)
    )
    stiffness = jnp.abs(
        matrix[: len(x), : len(x)] * active.unit * (active.unit * active.is_free)[:, None]
    ).max()
    return (
        bounds_push.all()
        & ((active.side == 0) | active.is_equality | (force > faint * _PROBE * stiffness)).all()
    )


def _any_of(tangents: Any, like: jax.Array) -> jax.Array:
    """Something linear in the tangents, so that a NaN reaches every input in reverse mode too."""
    real = [leaf.sum() for leaf in jax.tree.leaves(tangents) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jnp.broadcast_to(sum(leaf.astype(like.dtype) for leaf in real), like.shape)


@jax.custom_jvp
def _value(problem: Problem, x: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_value.defjvp
def _value_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: at a minimum, the point's own movement does not change the Lagrangian."""
    problem, x, value = primals[0], _point(*primals[:2]), _value(*primals)
    if not problem.traits.is_differentiable:
        return value, jnp.nan * _any_of(tangents[0], value)
    with solver_settings():
        active = _find_active(problem, x)
        multipliers = active.multipliers(problem, x)
        push = jnp.where(
            active.at_lower | active.at_upper, jax.grad(active.lagrangian, 1)(problem, x, multipliers), 0
        )

        def held(problem: Problem) -> jax.Array:
            return active.lagrangian(problem, x, multipliers) - jnp.sum(push * active.overshoot(problem, x))

        change = jax.jvp(held, (problem,), tangents[:1])[1]
        is_sound = _is_stationary(problem, active, x, multipliers) & jnp.isfinite(value)
        return value, (change * jnp.where(is_sound, 1, jnp.nan)).astype(value.dtype)


def with_derivatives(problem: Problem, x: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The flat minimum in the user's units and its value, as functions of the problem."""
    return _point(problem, x), _value(problem, x, value)
