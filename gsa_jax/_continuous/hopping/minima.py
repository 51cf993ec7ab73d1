"""A table of the minima at which descents have ended, at a fixed cost for each iteration.

Each chain has a few places. A minimum's position picks its place, and the lower of two stays. So the minima
that are found again and again crowd out no others.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import select
from gsa_jax._core.chains import Points
from gsa_jax._problem.box import Box

_PLACES_PER_CHAIN = 8
_FEWEST_PLACES = 32  # In a block.
_MOST_PLACES = 256  # In a block.
_FINENESS = 20.0  # The most times that a move of one box length cycles through a chain's places.


def count_places(n_chains: int) -> int:
    """The number of places that each chain has."""
    return max(min(_PLACES_PER_CHAIN, _MOST_PLACES // n_chains), _FEWEST_PLACES // n_chains, 1)


def as_table(minima: Points, n_chains: int) -> Points:
    """The minima, with their positions as (D, places, chains)."""
    return jax.tree.map(lambda field: field.reshape(*field.shape[:-1], -1, n_chains), minima)


def as_list(table: Points) -> Points:
    return jax.tree.map(lambda field: field.reshape(*field.shape[:-2], -1), table)


def with_minimum(box: Box, table: Points, found: Points, is_minimum: jax.Array) -> Points:
    dim, n_places, n_chains = table.position.shape
    weights = np.random.default_rng(0).uniform(-_FINENESS, _FINENESS, (dim, n_chains)).astype(box.dtype)
    # The hash of a position is the fractional part of a random projection.
    projection = jnp.sum(weights * box.inverse_length * found.position, axis=0)
    place = ((projection - jnp.floor(projection)) * n_places).astype(jnp.int32)
    is_its_place = np.arange(n_places, dtype=np.int32)[:, None] == place
    is_kept = is_minimum & is_its_place & found.score.beats(table.score)
    return select(is_kept, found._replace(position=found.position[:, None]), table)
