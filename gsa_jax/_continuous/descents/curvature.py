"""Models of the Hessian, each of which learns from a step and gives a Newton direction.

Descents lie along the last axis. None of the models needs a loop or a decomposition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once
from gsa_jax._continuous.descents.slopes import Slopes

_MOST_GROWTH = 16  # Of the whole estimate, in one step.
_FIRST_BOLDNESS = 1000  # The first step shows the steepest direction, and the others are likely far flatter.
_BLIND_GROWTH = 2  # Of the estimate, after a step downhill that showed no curvature.


class Secant(NamedTuple):
    """What one trial showed. Coordinates that a bound holds are zeroed."""

    step: jax.Array
    change: jax.Array  # In the gradient.
    is_accepted: jax.Array
    origin: Slopes  # At the point that the next step leaves from.
    is_free: jax.Array
    is_new: jax.Array  # The descent has just begun, so what the model holds is of another.


def dot(left: AnyArray, right: AnyArray) -> jax.Array:
    """Over the last axis but one, which also applies a matrix to a vector."""
    return jnp.sum(left * right, axis=-2)


def _combine(weights: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.sum(weights[:, None] * rows, axis=0)


def _applied(symmetric: jax.Array, vector: jax.Array) -> jax.Array:
    """The product, written out row by row. On a CPU that is several times quicker than a reduction."""
    first, *others = map(jnp.multiply, jnp.unstack(symmetric), jnp.unstack(vector))
    return computed_once(sum(others, start=first))


class Dense(NamedTuple):
    """The BFGS estimate of the inverse Hessian. It is 0 until a step has shown some curvature."""

    inverse: AnyArray  # (D, D, n)

    @classmethod
    def blank(cls, dim: int, count: int, dtype: np.dtype) -> "Dense":
        return cls(np.zeros((dim, dim, count), dtype))

    def newton(self, secant: Secant) -> tuple["Dense", jax.Array]:
        step = secant.step
        change = secant.change
        image = _applied(self.inverse, change)
        # One reduction gives step . change, image . change and step . step.
        curvature, expected, square = dot(jnp.stack([step, image, step]), jnp.stack([change, change, step]))
        is_usable = (curvature > 0) & (curvature < jnp.inf)
        is_first = ~(expected > 0)

        # BFGS is slow to lengthen steps that are too short, so the whole estimate grows when they are.
        growth = jnp.clip(curvature / expected, 1, _MOST_GROWTH)
        towards = ((1 + growth * expected / curvature) / 2 * step - growth * image) / curvature
        updated = growth * self.inverse + step[:, None] * towards + towards[:, None] * step
        identity = np.eye(len(step), dtype=step.dtype)[..., None]
        learned = jnp.where(is_first, _FIRST_BOLDNESS * square / curvature * identity, updated)

        kept = jnp.where(secant.is_accepted, _BLIND_GROWTH, 1) * self.inverse
        inverse = jnp.where(secant.is_new, 0, jnp.where(is_usable, learned, kept))
        return Dense(inverse), _applied(inverse, secant.origin.gradient)


class Limited(NamedTuple):
    """L-BFGS, in the compact form of Byrd, Nocedal and Schnabel.

    R is the triangle of products of each step with each change that is no older. Its inverse is kept up to
    date, which takes the place of the two loops. A pair whose row and column there are 0 has no effect.
    """

    steps: AnyArray  # (pairs, D, n)
    changes: AnyArray
    curvatures: AnyArray  # (pairs, n): the diagonal of R.
    inverse_triangle: AnyArray  # (pairs, pairs, n)
    size: AnyArray  # Of the first estimate, which is a multiple of the identity.
    scale: AnyArray  # The first gradient's size, without which products could overflow.
    oldest: AnyArray  # The index of the pair that is replaced next.

    @classmethod
    def blank(cls, dim: int, count: int, dtype: np.dtype, n_pairs: int) -> "Limited":
        return cls(
            steps=np.zeros((n_pairs, dim, count), dtype),
            changes=np.zeros((n_pairs, dim, count), dtype),
            curvatures=np.zeros((n_pairs, count), dtype),
            inverse_triangle=np.zeros((n_pairs, n_pairs, count), dtype),
            size=np.zeros(count, dtype),
            scale=np.ones(count, dtype),
            oldest=np.zeros(count, np.int32),
        )

    def _with_pair(self, secant: Secant) -> "Limited":
        n_pairs = len(self.steps)
        step = secant.step
        change = secant.change / self.scale
        curvature, square = dot(jnp.stack([step, change]), change)
        is_usable = (curvature > jnp.finfo(step.dtype).tiny) & (square < jnp.inf)
        is_replaced = is_usable & (np.arange(n_pairs, dtype=np.int32)[:, None] == self.oldest)

        steps = jnp.where(is_replaced[:, None], step, self.steps)
        is_dropped = secant.is_new | is_replaced | is_replaced[:, None]
        older = jnp.where(is_dropped, 0, self.inverse_triangle)
        column = (is_replaced - dot(older, dot(steps, change))) / curvature
        blind_size = jnp.where(secant.is_accepted, _BLIND_GROWTH, 1) * self.size
        return self._replace(
            steps=steps,
            changes=jnp.where(is_replaced[:, None], change, self.changes),
            curvatures=jnp.where(is_replaced, curvature, self.curvatures),
            inverse_triangle=jnp.where(is_replaced, column[:, None], older),
            size=jnp.where(secant.is_new, 0, jnp.where(is_usable, curvature / square, blind_size)),
            oldest=(self.oldest + is_usable) % n_pairs,
        )

    def newton(self, secant: Secant) -> tuple["Limited", jax.Array]:
        steepest = jnp.abs(secant.origin.gradient).max(axis=0)
        scale = jnp.where(secant.is_new & (steepest > 0), steepest, self.scale)
        model = self._replace(scale=scale)._with_pair(secant)

        gradient = secant.origin.gradient / scale
        along_changes = dot(model.inverse_triangle, dot(model.steps, gradient))
        rest = model.size * (gradient - _combine(along_changes, model.changes))
        corrections = model.curvatures * along_changes - dot(model.changes, rest)
        along_steps = _combine(corrections, model.inverse_triangle)
        return model, rest + _combine(along_steps, model.steps)
