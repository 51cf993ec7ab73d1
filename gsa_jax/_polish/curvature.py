"""Models of the Hessian, each of which learns from a step and gives a Newton direction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import side_by_side
from gsa_jax._polish.slopes import Slopes
from gsa_jax._problem.score import select

_MOST_GROWTH = 16
_FIRST_BOLDNESS = (
    1000  # The first step shows the steepest direction, and the others are likely to be far flatter.
)


class Lesson(NamedTuple):
    """What one trial showed. Coordinates that a bound holds are zeroed."""

    step: jax.Array
    change: jax.Array  # In the gradient.
    is_accepted: jax.Array
    here: Slopes  # At the point that the next step leaves from.
    is_free: jax.Array


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left * right, axis=-1)


class Dense(NamedTuple):
    """The BFGS estimate of the inverse Hessian. It is 0 until a step has shown some curvature."""

    inverse: jax.Array

    @classmethod
    def start(cls, position: jax.Array) -> "Dense":
        return cls(jnp.zeros((len(position),) * 2, position.dtype))

    def newton(self, lesson: Lesson) -> tuple["Dense", jax.Array]:
        step, change = lesson.step, lesson.change
        mapped = dot(self.inverse, change)
        seen, expected, square = dot(jnp.stack([step, mapped, step]), jnp.stack([change, change, step]))
        is_usable, is_first = (seen > 0) & (seen < jnp.inf), ~(expected > 0)
        # BFGS is slow to lengthen steps that are too short, so the whole estimate grows when they are.
        ratio, inverse_seen = side_by_side([seen, jnp.ones_like(seen)]) / side_by_side([expected, seen])
        growth, along = jnp.clip(ratio, 1, _MOST_GROWTH), step * inverse_seen
        correction = (1 + growth * expected * inverse_seen) * along[:, None] * step
        correction -= growth * (along[:, None] * mapped + mapped[:, None] * along)
        first = _FIRST_BOLDNESS * square * inverse_seen * jnp.eye(len(step), dtype=step.dtype)
        learned = jnp.where(is_first, first, growth * self.inverse + correction)
        inverse = jnp.where(is_usable, learned, jnp.where(lesson.is_accepted, 2, 1) * self.inverse)
        return Dense(inverse), dot(inverse, lesson.here.gradient)


class Limited(NamedTuple):
    """optax's L-BFGS, for many coordinates."""

    state: Any
    scale: jax.Array  # The first gradient's size, without which its products could overflow.

    @classmethod
    def start(cls, position: jax.Array, memory: int) -> "Limited":
        import optax  # Slow to import, and most runs never need it.

        state = optax.scale_by_lbfgs(memory).init(position)
        state = state._replace(weights_memory=state.weights_memory.astype(position.dtype))
        return cls(state, jnp.zeros((), position.dtype))

    def newton(self, lesson: Lesson) -> tuple["Limited", jax.Array]:
        import optax

        scale = jnp.where(self.scale > 0, self.scale, jnp.abs(lesson.here.gradient).max())
        step, (change, gradient) = (
            lesson.step,
            jnp.nan_to_num(jnp.stack([lesson.change, lesson.here.gradient]) / scale),
        )
        # A pair that shows no curvature gives way to one that only resizes the next step.
        is_usable = (dot(step, change) > jnp.finfo(step.dtype).tiny) & (dot(change, change) < jnp.inf)
        guess = jnp.sqrt(dot(gradient, gradient) / dot(step, step)) * jnp.where(lesson.is_accepted, 0.25, 4)
        change = jnp.where(is_usable, change, jnp.nan_to_num(guess, posinf=0) * step)
        # optax takes differences from its previous call, which may have been a rejected trial.
        state = self.state._replace(params=jnp.zeros_like(step), updates=gradient - change)
        direction, state = optax.scale_by_lbfgs(len(state.weights_memory)).update(gradient, state, step)
        return Limited(state, scale), direction


class Damped(NamedTuple):
    """Levenberg and Marquardt's: the Gauss-Newton Hessian of a fit, stiffened while steps fail."""

    damping: jax.Array
    diagonal: jax.Array  # The largest so far, so that a parameter that loses its effect does not run away.

    @classmethod
    def start(cls, position: jax.Array) -> "Damped":
        return cls(jnp.full((), 1e-2, position.dtype), jnp.zeros_like(position))

    def newton(self, lesson: Lesson) -> tuple["Damped", jax.Array]:
        hessian, eps = lesson.here.hessian, float(jnp.finfo(self.damping.dtype).eps)
        assert hessian is not None
        damping = jnp.clip(self.damping * jnp.where(lesson.is_accepted, 1 / 3, 4), eps**2, 1 / eps)
        own = jnp.diagonal(hessian)
        diagonal = jnp.maximum(0.5 * self.diagonal, own)
        is_free = lesson.is_free & (diagonal > 0)
        stiffened = hessian + jnp.diag(damping * diagonal + 4 * eps * own)
        matrix = select(is_free & is_free[:, None], stiffened, jnp.eye(len(own), dtype=own.dtype))
        factor = jax.scipy.linalg.cho_factor(matrix)
        return Damped(damping, diagonal), jax.scipy.linalg.cho_solve(factor, lesson.here.gradient)
