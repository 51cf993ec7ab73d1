"""Comparing the trials of one generation. Ranks are counted, which for so few is quicker than a sort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Groups(NamedTuple):
    """The trials of a group share a key, which takes much of the noise out of their differences.

    One key for a large generation would waste it, since all its trials would learn the same luck.
    """

    n_trials: int
    n_groups: int

    @property
    def labels(self) -> np.ndarray:
        """Each trial's group. Opposite trials stay together."""
        return np.arange(self.n_trials, dtype=np.int32) // 2 % self.n_groups

    def relative(self, values: jax.Array) -> jax.Array:
        """Each value less the median of the finite ones in its group."""
        if self.n_groups == 1:
            return values
        is_mate = (self.labels[:, None] == self.labels) & jnp.isfinite(values)
        n_lower = (is_mate & (values < values[:, None])).sum(axis=1)
        is_in_lower_half = 2 * n_lower < is_mate.sum(axis=1)
        medians = jnp.where(is_mate & is_in_lower_half, values, -jnp.inf).max(axis=1)
        return jnp.where(jnp.isfinite(values), values - medians, values)


def _centred_ranks(values: jax.Array) -> jax.Array:
    signs = (values < values[:, None]).astype(np.float32) - (values > values[:, None])
    return signs.sum(axis=1)


def rank_correlation(first: jax.Array, second: jax.Array) -> jax.Array:
    """Spearman's, where both are alike in their spread. With no differences at all there is no noise."""
    first, second = _centred_ranks(first), _centred_ranks(second)
    total = jnp.sum(first**2 + second**2)
    return 1 - jnp.sum((first - second) ** 2) / jnp.maximum(total, 1)
