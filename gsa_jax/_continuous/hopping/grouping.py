"""How the chains of a block's descents are grouped: each alone, or as one team."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._core.chains import Points

# Some landscapes favour jumps and some restarts, so each quarter of the chains has its own patience.
_PATIENCES = 1, 2, 0, 1 / 8
_THOROUGH_EVERY = 4  # One chain in this many goes to the bottom of every basin.
_FOLLOWING = 0.5  # How often a chain looks to its neighbour. If it always did, the team could never climb.


@dataclasses.dataclass(frozen=True)
class Alone:
    """Each chain's rounds are its own, so all of them are evidence."""

    haste: float = 1e-3  # A descent ends when it gains less than this share of its height above the record.
    lists_minima: bool = True

    def is_thorough(self, n_chains: int) -> np.ndarray:
        """Which chains go to the bottom of every basin, even a high one, to list the minima there."""
        return self.lists_minima & (np.arange(n_chains) % _THOROUGH_EVERY == _THOROUGH_EVERY - 1)

    def pooled(self, reached: jax.Array) -> jax.Array:
        """The value that each chain's round has reached."""
        return reached

    def is_spent(self, round_idle: jax.Array, patience: AnyArray, is_over: jax.Array) -> jax.Array:
        """Whether each chain's round ends now, given whether its descent does."""
        count = len(round_idle)
        quarters = np.arange(count) * len(_PATIENCES) // count
        factors = np.array(_PATIENCES, np.float32)[quarters]
        return is_over & (round_idle >= patience * factors)

    def origins(self, current: Points, is_over: jax.Array, uniform: jax.Array) -> Points:
        """The minima that the next jumps leave from."""
        return current

    def voters(self, tree: PyTree) -> PyTree:
        """The part of each field that stands for an independent round."""
        return tree


@dataclasses.dataclass(frozen=True)
class Team(Alone):
    """The chains share one round, and now and then one takes its neighbour's place if that is better."""

    lists_minima: bool = False

    def pooled(self, reached: jax.Array) -> jax.Array:
        return reached.min()

    def is_spent(self, round_idle: jax.Array, patience: AnyArray, is_over: jax.Array) -> jax.Array:
        return jnp.broadcast_to(round_idle.mean() >= patience, is_over.shape)

    def origins(self, current: Points, is_over: jax.Array, uniform: jax.Array) -> Points:
        neighbours = jax.tree.map(lambda field: jnp.roll(field, 1, axis=-1), current)
        return select(is_over & (uniform < _FOLLOWING), current.or_better(neighbours), current)

    def voters(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda field: field[..., :1], tree)
