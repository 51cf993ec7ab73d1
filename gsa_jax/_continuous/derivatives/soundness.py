"""Whether a minimum is regular enough for the implicit function theorem. If not, its derivative is NaN."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._continuous.derivatives.active import ActiveSet, walls
from gsa_jax._problem.problem import Problem

SETTLED = 0.1  # The most that a quantity may be, or change, in proportion, and still count as nothing.
_PROBE = 1e-2  # The longest of a series of probes, in units.
_SHRINKING = 16  # Each probe is this many times shorter than the last.
_CANCELLED = 1e-3  # What the multipliers may leave of the objective's own slope.


def is_smooth_minimum(problem: Problem, active: ActiveSet, x: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Whether the slope is far less here than it is nearby, and passes through 0 with no jump."""
    problem, x, multipliers = jax.lax.stop_gradient((problem, x, multipliers))
    eps = float(jnp.finfo(x.dtype).eps)
    slope = active.slope(problem, x, multipliers)
    steepest = jnp.abs(slope).max()
    oblique = active.is_free * np.cos(np.arange(len(x)), dtype=x.dtype)
    downhill = jnp.where(steepest > 0, -slope / steepest, oblique)

    def slope_at(distance: jax.Array) -> jax.Array:
        point = jnp.clip(x + distance * active.unit * downhill, *walls(problem))
        return active.slope(problem, point, multipliers)

    n_probes = 1 + math.ceil(math.log(_PROBE / eps, _SHRINKING))
    distances = (_PROBE / float(_SHRINKING) ** np.arange(n_probes)).astype(x.dtype)
    probed_slopes = jax.lax.map(slope_at, np.concatenate([distances, -distances]))
    ahead, behind = jnp.split(probed_slopes, 2)

    own_slope = active.slope(problem, x, 0 * multipliers) if len(multipliers) else slope
    is_level = steepest <= SETTLED * jnp.abs(ahead[0]).max() + _CANCELLED * jnp.abs(own_slope).max()

    # Across the bottom, a smooth slope changes in proportion to the distance. At a kink it changes as much
    # over the shortest probe that crosses it as over the next.
    changes = jnp.sum((ahead - behind) * downhill, axis=1)
    has_crossed = jnp.sum(ahead * downhill, axis=1) > 0
    shortest = jnp.where(has_crossed, np.arange(n_probes), 0).max()
    is_sudden = (shortest > 0) & (2 * changes[shortest] > changes[shortest - 1])
    is_kink = is_sudden & (changes[shortest] > eps**0.5 * (changes[0] + jnp.abs(own_slope).max()))
    return is_level & ~is_kink


def is_held_firmly(
    problem: Problem, active: ActiveSet, x: jax.Array, multipliers: jax.Array, matrix: jax.Array
) -> jax.Array:
    """Whether every active limit pushes. One that only touches gives another derivative on either side.

    `matrix` is the Jacobian of the conditions.
    """
    dim = len(x)
    lower, upper = walls(problem)
    faint = float(jnp.finfo(x.dtype).eps) ** 0.5

    inward = jnp.where(lower < upper, active.at_lower * 1.0 - active.at_upper, 0).astype(x.dtype)
    inside = jnp.clip(x + _PROBE * active.unit * inward, lower, upper)
    push = inward * active.gradient(problem, x, multipliers)
    bounds_push = (inward == 0) | (push > faint * jnp.abs(active.gradient(problem, inside, multipliers)))

    normals = matrix[dim:, :dim] * active.unit
    hessian = matrix[:dim, :dim] * active.unit * (active.unit * active.is_free)[:, None]
    force = active.side * multipliers * jnp.abs(normals).max(axis=1, initial=0)
    least_force = faint * _PROBE * jnp.abs(hessian).max()
    constraints_push = (active.side == 0) | active.is_equality | (force > least_force)
    return bounds_push.all() & constraints_push.all()
