"""The rules for the point and for its value. They are traced only when a derivative is asked for."""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gsa_jax._arrays import matmul
from gsa_jax._continuous.derivatives.active import find_active_set, walls
from gsa_jax._continuous.derivatives.soundness import SETTLED, is_held_firmly, is_smooth_minimum
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.tangents import Perturbation
from gsa_jax._settings import solver_settings

_N_SCALINGS = 4  # Passes that bring a matrix's rows and columns to one size.
_MOST_AMPLIFIED = 1e-2  # The most that inverting may make of a rounding error.


def _scaled_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse, and whether the matrix is regular once its rows and columns are of one size."""

    def equalizer(largest: jax.Array) -> jax.Array:
        return jax.lax.rsqrt(jnp.where(largest > 0, largest, 1))

    rows = jnp.ones(len(matrix), matrix.dtype)
    columns = rows
    for _ in range(_N_SCALINGS):
        sizes = jax.lax.stop_gradient(jnp.abs(matrix) * rows[:, None] * columns)
        rows = rows * equalizer(sizes.max(axis=1))
        columns = columns * equalizer(sizes.max(axis=0))
    inverse = jnp.linalg.inv(matrix * rows[:, None] * columns)
    is_regular = jnp.abs(inverse).max() * jnp.finfo(matrix.dtype).eps < _MOST_AMPLIFIED
    return jnp.where(is_regular, inverse, 0) * columns[:, None] * rows, is_regular


def _movement(problem: Problem, x: jax.Array, perturbation: Perturbation) -> jax.Array:
    """How the point must move to go on meeting its conditions."""
    dim = len(x)
    active = find_active_set(problem, x)
    multipliers = active.multipliers(problem, x)
    unknowns = jnp.concatenate([x, multipliers])
    matrix_at = jax.jacrev(active.conditions, argnums=1)
    matrix = matrix_at(problem, unknowns)
    inverse, is_regular = _scaled_inverse(matrix)

    # At a degenerate minimum, one more Newton step would change the answer.
    closer = unknowns - matmul(inverse, active.conditions(problem, unknowns))
    closer = closer.at[:dim].set(jnp.clip(closer[:dim], *walls(problem)))
    drift = matmul(inverse, matrix_at(problem, closer) - matrix)
    is_settled = jnp.abs(jnp.sum(drift * drift.T)) < SETTLED**2
    is_sound = is_regular & is_settled & ~active.is_crowded
    is_sound &= is_smooth_minimum(problem, active, x, multipliers)
    is_sound &= is_held_firmly(problem, active, x, multipliers, matrix)

    change = perturbation.change(lambda moved: active.conditions(moved, unknowns))
    factor = jnp.where(active.is_free | active.at_bound, jnp.where(is_sound, -1, jnp.nan), 0)
    return factor.astype(x.dtype) * matmul(inverse[:dim], change)


def _refused(perturbation: Perturbation, x: jax.Array, cause: Exception) -> jax.Array:
    """A tangent that raises if it is used, so that the value's derivative can still be taken."""

    @jax.custom_vjp
    def point(_: list[jax.Array]) -> jax.Array:
        return jnp.zeros(x.shape, x.dtype)

    def backward(_: None, cotangent: jax.Array | SymbolicZero) -> tuple[None]:
        if isinstance(cotangent, SymbolicZero):
            return (None,)
        raise ValueError(
            "The derivative of result.x needs second derivatives of fun, which JAX cannot take. With "
            "Diffrax, pass adjoint=diffrax.DirectAdjoint(). That of result.fun needs only the first."
        ) from cause

    point.defvjp(lambda _: (jnp.zeros(x.shape, x.dtype), None), backward, symbolic_zeros=True)
    _, tangent = jax.jvp(point, (perturbation.values,), (perturbation.tangents,))
    return tangent


@jax.custom_jvp
def _point(problem: Problem, x: jax.Array) -> jax.Array:
    return x


def _point_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    problem, x = primals
    problem_tangent, _ = tangents
    x = _point(problem, x)
    perturbation = Perturbation.of(problem, problem_tangent)
    if not problem.traits.is_differentiable:
        return x, perturbation.unknown(x)
    with solver_settings():
        try:
            return x, _movement(problem, x, perturbation)
        except (ValueError, TypeError, NotImplementedError) as error:
            return x, _refused(perturbation, x, cause=error)


@jax.custom_jvp
def _value(problem: Problem, x: jax.Array, value: jax.Array) -> jax.Array:
    return value


def _value_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: at a minimum, the point's own movement does not change the Lagrangian."""
    problem, found_x, found_value = primals
    problem_tangent, _, _ = tangents
    x = _point(problem, found_x)
    value = _value(problem, found_x, found_value)
    perturbation = Perturbation.of(problem, problem_tangent)
    if not problem.traits.is_differentiable:
        return value, perturbation.unknown(value)
    with solver_settings():
        active = find_active_set(problem, x)
        multipliers = active.multipliers(problem, x)
        push = jnp.where(active.at_bound, active.gradient(problem, x, multipliers), 0)

        def held(moved: Problem) -> jax.Array:
            return active.lagrangian(moved, x, multipliers) - jnp.sum(push * active.overshoot(moved, x))

        is_sound = is_smooth_minimum(problem, active, x, multipliers) & jnp.isfinite(value)
        change = perturbation.scalar_change(held) * jnp.where(is_sound, 1, jnp.nan)
        return value, change.astype(value.dtype)


_point.defjvp(_point_slope, symbolic_zeros=True)
_value.defjvp(_value_slope, symbolic_zeros=True)


def with_derivatives(problem: Problem, x: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The flat minimum in the user's units and its value, as functions of the problem."""
    return _point(problem, x), _value(problem, x, value)
