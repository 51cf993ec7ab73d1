"""The shape of an island's jumps: a Gaussian, Eq. 21 at q = 1, fitted to its best trials.

The updates are those of Beyer and Sendhoff's matrix adaptation. They multiply a factor of the
covariance, so they need no decomposition and run as matrix products on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.box import Box
from gsa_jax._problem.score import Score

_LARGEST_FULL = 64  # In more dimensions a full matrix is too slow to learn, so only its diagonal is kept.
_N_PIVOTS = 32
_SMALL_PRODUCT = 1000  # Multiplications that take less time than a call to a matrix library.


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.size * right.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    # A narrow valley's width is the small difference of large entries, which a GPU's default would lose.
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def rank_weights(score: Score) -> jax.Array:
    """Weights that fall with the log of the rank, positive for the better half and summing to 1 there.

    Ranks are counted against a sample of the scores, which costs far less than a sort.
    """
    pivots = score.at((slice(_N_PIVOTS), None))
    rank = pivots.beats(score.at(None)).astype(jnp.float32).sum(axis=0)
    weights = jnp.log((len(pivots.value) + 1) / (2 * rank + 1))
    return weights / jnp.maximum(weights, 0).sum()


class Shape(NamedTuple):
    centre: jax.Array  # (D, 1). It may lie outside the box, since trials are reflected into it.
    factor: jax.Array  # (D, D), or the diagonal as (D, 1). In box lengths.
    path: jax.Array  # The centre's recent steps, whitened. A long path means that jumps are too short.

    @classmethod
    def round(cls, centre: jax.Array, size: jax.Array) -> "Shape":
        dim = len(centre)
        unit = jnp.eye(dim, dtype=centre.dtype) if 1 < dim <= _LARGEST_FULL else jnp.ones_like(centre)
        return cls(centre, size * unit, jnp.zeros_like(centre))

    @property
    def is_diagonal(self) -> bool:
        return self.factor.shape[1] == 1

    def _jumps(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.length * (self.factor * normal if self.is_diagonal else _product(self.factor, normal))

    def trials(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.reflect(self.centre + self._jumps(box, normal))

    def learn(self, box: Box, normal: jax.Array, weights: jax.Array, pace: jax.Array) -> "Shape":
        """Move towards the draws with high weights. A `pace` below 1 averages over several batches."""
        dim, gains = box.dim, jnp.maximum(weights, 0)
        n_effective = 1 / jnp.sum(gains**2)
        step = _product(normal, gains[:, None])
        forgetting = (n_effective + 2) / (dim + n_effective + 5)
        path = (1 - forgetting) * self.path + jnp.sqrt(n_effective * forgetting * (2 - forgetting)) * step

        n_free = 3 * (dim + 2) if self.is_diagonal else (dim + 2) ** 2
        rate = jnp.minimum(2 * n_effective / (n_free + n_effective), 1)
        # The worse half counts against its directions, as much as the better half counts for its own.
        losses = jnp.minimum(weights, 0)
        signed = (gains + ACTIVE * losses / jnp.maximum(-losses.sum(), 1))[None]
        if self.is_diagonal:
            change = self.factor * jnp.sum(signed * (normal**2 - 1), axis=1, keepdims=True)
        else:
            moments = _product(normal * signed, normal.T) - signed.sum() * jnp.eye(dim, dtype=normal.dtype)
            change = _product(self.factor, moments)
        growth = jnp.minimum(forgetting / DAMP * (jnp.sqrt(jnp.mean(path**2)) - 1), 0.5)
        factor = (self.factor + pace * rate / 2 * change) * jnp.exp(pace * growth)
        # Jumps many boxes long would only fold back as noise.
        factor = factor / jnp.maximum(jnp.where(box.is_finite, jnp.abs(factor).max(axis=1, keepdims=True), 0) / CAP, 1)
        return Shape(self.centre + pace * self._jumps(box, step), factor, path)

ACTIVE=0.5
DAMP=2.0
CAP=0.5
