"""The shape of an island's jumps: a Gaussian, Eq. 21 at q = 1, fitted to its best trials.

The updates are those of Beyer and Sendhoff's matrix adaptation. They multiply a factor of the
covariance, so they need no decomposition and run as matrix products on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.box import Box
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.special import quick_log

_LARGEST_FULL = 64  # In more dimensions a full matrix is too slow to learn, so only its diagonal is kept.
_N_PIVOTS = 32
_LONGEST = 0.5  # In box lengths.
_SMALL_PRODUCT = 1000  # Multiplications that take less time than a call to a matrix library.


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.size * right.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    # A narrow valley's width is the small difference of large entries, which a GPU's default would lose.
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def rank_weights(score: Score) -> jax.Array:
    """Weights that fall with the log of the rank, are 0 for the worse half, and sum to 1.

    Ranks are counted against a sample of the scores, which costs far less than a sort.
    """
    pivots = score.at((slice(_N_PIVOTS), None))
    rank = pivots.beats(score.at(None)).astype(jnp.float32).sum(axis=0)
    weights = jnp.maximum(quick_log((len(pivots.value) + 1) / (2 * rank + 1)), 0)
    return weights / weights.sum()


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
        dim, n_effective = box.dim, 1 / jnp.sum(weights**2)
        step = _product(normal, weights[:, None])
        forgetting = (n_effective + 2) / (dim + n_effective + 5)
        path = (1 - forgetting) * self.path + jnp.sqrt(n_effective * forgetting * (2 - forgetting)) * step

        n_free = 3 * (dim + 2) if self.is_diagonal else (dim + 2) ** 2
        rate = jnp.minimum(2 * n_effective / (n_free + n_effective), 1)
        if self.is_diagonal:
            change = self.factor * (_product(normal**2, weights[:, None]) - 1)
        else:
            change = _product(self.factor, _product(normal * weights[None], normal.T)) - self.factor
        growth = jnp.minimum(forgetting * (jnp.sqrt(jnp.mean(path**2)) - 1), 0.5)
        factor = (self.factor + pace * rate / 2 * change) * jnp.exp(pace * growth)
        # Longer jumps would only fold back into the box as noise, or with no box overflow.
        longest = jnp.where(
            box.is_finite, _LONGEST, jnp.asarray(float(jnp.finfo(box.dtype).max) ** 0.25, box.dtype)
        )
        factor /= jnp.maximum(jnp.abs(factor).max(axis=1, keepdims=True) / longest, 1)
        return Shape(self.centre + pace * self._jumps(box, step), factor, path)
