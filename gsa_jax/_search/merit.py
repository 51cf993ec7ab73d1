"""The single smooth function that polish descends: the objective, or its augmented Lagrangian.

Every output is divided by its slope at the start, so that no weight depends on the user's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._problem.score import select

_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_PENALTY = 100.0, 4.0, 1e6


class Merit(NamedTuple):
    scales: jax.Array  # (1 + M, n)
    multipliers: jax.Array  # (M, n), positive at an upper limit and negative at a lower one.
    penalty: jax.Array
    last_error: jax.Array

    @classmethod
    def start(cls, jacobian: jax.Array) -> "Merit":
        steepest = jnp.abs(jacobian).max(axis=1)
        ones = jnp.ones_like(steepest[0])
        scales = jnp.where(steepest > 0, steepest, 1)
        return cls(scales, jnp.zeros_like(steepest[1:]), _FIRST_PENALTY * ones, jnp.inf * ones)

    def _forces(self, limits: ConstraintLimits, outputs: jax.Array) -> jax.Array:
        """The derivative of the merit by each scaled constraint output."""
        scales, dtype = self.scales[1:], self.scales.dtype
        # The iterates close in from outside, so they aim a little inside an inequality.
        inset = jnp.minimum(
            float(jnp.finfo(dtype).eps) ** 0.8 * scales, (limits.upper - limits.lower).astype(dtype) / 2
        )
        over, under = (
            self.multipliers + self.penalty[None] * (((outputs[1:] - limit).astype(dtype) + shift) / scales)
            for limit, shift in ((limits.upper, inset), (limits.lower, -inset))
        )
        return jnp.maximum(over, 0) + jnp.minimum(under, 0)

    def at(
        self, limits: ConstraintLimits | None, outputs: jax.Array, jacobian: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The merit, (n,), and its gradient, (D, n)."""
        value, gradient = outputs[0] / self.scales[0].astype(outputs.dtype), jacobian[0] / self.scales[:1]
        if limits is not None:
            forces = self._forces(limits, outputs)
            value += (jnp.sum(forces**2, axis=0) / (2 * self.penalty)).astype(value.dtype)
            gradient += jnp.sum((forces / self.scales[1:])[:, None] * jacobian[1:], axis=0)
        return jnp.where(jnp.isnan(value), jnp.inf, value), gradient

    def updated(
        self, limits: ConstraintLimits, outputs: jax.Array, where: jax.Array
    ) -> tuple["Merit", jax.Array]:
        """The merit after a round of descent, and whether the multipliers have settled."""
        forces = jnp.nan_to_num(self._forces(limits, outputs))
        error = jnp.abs(forces - self.multipliers).max(axis=0) / self.penalty
        is_settled = error <= 4 * jnp.finfo(error.dtype).eps
        is_slow = (error > self.last_error / 4) & (error > jnp.finfo(error.dtype).eps ** 0.6)
        penalty = jnp.where(is_slow, jnp.minimum(_PENALTY_GROWTH * self.penalty, _MOST_PENALTY), self.penalty)
        return select(where, Merit(self.scales, forces, penalty, error), self), is_settled
