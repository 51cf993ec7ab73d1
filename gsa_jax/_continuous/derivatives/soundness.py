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
_ASIDE = 1 / 16  # How far the probes turn from straight downhill.
_CANCELLED = 1e-3  # What the multipliers may leave of the objective's own slope.


def _heading(active: ActiveSet, slope: jax.Array) -> jax.Array:
    """Downhill and a little aside, so that it crosses even a kink that the slope runs along."""
    steepest = jnp.abs(slope).max()
    downhill = -slope / jnp.where(steepest > 0, steepest, 1)
    oblique = active.is_free * np.cos(np.arange(len(slope)), dtype=slope.dtype)
    along = jnp.sum(oblique * downhill) / jnp.maximum(jnp.sum(downhill**2), 1)
    return downhill + jnp.where(steepest > 0, _ASIDE, 1) * (oblique - along * downhill)


def _has_jump(changes: jax.Array, shortest: jax.Array, noise: jax.Array) -> jax.Array:
    """Whether the change in slope from one side to the other fails to shrink with the probes.

    `shortest` is the shortest that passes the bottom. It may end on the kink itself, where the slope can be
    anything between its two sides, so the next longer is tested too.
    """
    probes = np.arange(1, len(changes))
    is_tested = (probes == shortest) | (probes == shortest - 1)
    is_sudden = (_SHRINKING**0.5 * changes[1:] > changes[:-1]) & (changes[1:] > noise)
    return (is_tested & is_sudden).any()


def is_smooth_minimum(problem: Problem, active: ActiveSet, x: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Whether the slope is far less here than it is on either side, and passes through 0 with no jump."""
    problem, x, multipliers = jax.lax.stop_gradient((problem, x, multipliers))
    eps = float(jnp.finfo(x.dtype).eps)
    slope = active.slope(problem, x, multipliers)
    heading = _heading(active, slope)

    def slope_at(distance: jax.Array) -> jax.Array:
        point = jnp.clip(x + distance * active.unit * heading, *walls(problem))
        return active.slope(problem, point, multipliers)

    n_probes = 1 + math.ceil(math.log(_PROBE / eps, _SHRINKING))
    distances = (_PROBE / float(_SHRINKING) ** np.arange(n_probes)).astype(x.dtype)
    probed_slopes = jax.lax.map(slope_at, np.concatenate([distances, -distances]))
    ahead, behind = jnp.split(probed_slopes, 2)
    has_passed = jnp.sum(ahead * heading, axis=1) > 0
    shortest = jnp.where(has_passed, np.arange(n_probes), 0).max()

    steepest = jnp.abs(slope).max()
    own_steepest = jnp.abs(active.slope(problem, x, 0 * multipliers)).max() if len(multipliers) else steepest
    nearby = jnp.minimum(jnp.nanmax(jnp.abs(ahead)), jnp.nanmax(jnp.abs(behind)))
    is_settled = (steepest <= SETTLED * nearby) & (shortest > 0)
    is_level = is_settled | (steepest <= _CANCELLED * own_steepest)

    changes = jnp.abs(ahead - behind).max(axis=1)
    noise = eps**0.5 * (jnp.nanmax(changes) + own_steepest)
    return is_level & ~_has_jump(changes, shortest, noise)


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
