"""Comparing the trials of one generation. Ranks are counted, which for so few is quicker than a sort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray

_LEAST_SIGNAL = 0.03
_SIGNAL_MEMORY = 0.5  # The weight of a new correlation in the estimate, where there is no noise.
_LEAST_MEMORY = 0.05
_SHORTEST_WAIT = 2  # Generations from one check to the next.
_EXTRA_WAIT = 20  # Where there is no noise.
_WAIT_POWER = 16  # Of the signal. A little noise soon grows, as the trials draw together.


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


class Signal(NamedTuple):
    """How much of the differences between trials is not noise. A check evaluates a generation again."""

    share: AnyArray = np.float32(1)  # The correlation of the two rankings.
    n_checks: AnyArray = np.float32(0)
    wait: AnyArray = np.int32(0)  # Generations until the next check.

    @property
    def rate(self) -> jax.Array:
        return jnp.clip(self.share, _LEAST_SIGNAL, 1)

    def checked(self, correlation: jax.Array) -> "Signal":
        """A weak signal takes more checks to measure, and changes more slowly."""
        n_checks = self.n_checks + 1
        memory = jnp.maximum(_SIGNAL_MEMORY * self.rate, _LEAST_MEMORY)
        weight = jnp.maximum(memory, 1 / (1 + n_checks))
        share = self.share + weight * (correlation - self.share)
        wait = _SHORTEST_WAIT + jnp.round(_EXTRA_WAIT * share**_WAIT_POWER).astype(np.int32)
        return Signal(share, n_checks, wait)
