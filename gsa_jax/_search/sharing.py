"""What the chains of an island take from one another: a temperature, and better positions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.score import Score, select
from gsa_jax._search.kernel import Chains
from gsa_jax._tsallis.acceptance import allowed_rise
from gsa_jax._tsallis.cooling import temperature
from gsa_jax._tsallis.stream import Stream
from gsa_jax._tsallis.visiting import Law

_SAMPLE = 16


class Rules(NamedTuple):
    q_visit: AnyArray
    q_accept: AnyArray
    initial_temp: AnyArray
    law: Law
    coldest: AnyArray  # A round ends when Eq. 14 has fallen to this fraction of its start.

    def cooling(self, age: jax.Array) -> jax.Array:
        """Eq. 14 from 1, at a number of steps since the round began."""
        return temperature((age + 1).astype(self.q_visit.dtype), 1.0, self.q_visit)

    def rises(self, stream: Stream, rows: int, temp: jax.Array) -> jax.Array:
        uniform = stream.uniform(rows, jnp.float32, word=2)
        return temp * allowed_rise(uniform, jnp.float32(1), self.q_accept.astype(jnp.float32)).astype(
            temp.dtype
        )


def energy_spread(score: Score) -> jax.Array:
    """From the lowest value to the median, which walls and undefined regions cannot inflate."""
    values = jnp.sort(score.value[:_SAMPLE])
    return jnp.nan_to_num(values[len(values) // 2] - values[0], posinf=0)


def violation_slack(score: Score) -> jax.Array | None:
    """The violation that a quarter of the chains are within. It shrinks as they close in."""
    if score.violation is None:
        return None
    violations = jnp.sort(score.violation[:_SAMPLE])
    return jnp.nan_to_num(violations[len(violations) // 4], posinf=0)


def partners(tree: PyTree, stream: Stream) -> PyTree:
    """For each chain, another one's data. One rotation of them all is much cheaper than a gather."""
    width = len(stream.lanes)
    shift = (stream.shared().bits(1, word=4)[0, 0] % max(width - 1, 1) + 1).astype(jnp.int32)

    def rotate(leaf: jax.Array) -> jax.Array:
        # Two writes, because a shifted read would fuse into its readers and stop them vectorizing.
        padded = jnp.zeros((*leaf.shape[:-1], 3 * width), leaf.dtype)
        for first in width - shift, 2 * width - shift:
            padded = jax.lax.dynamic_update_slice_in_dim(
                padded, leaf, first, -1, allow_negative_indices=False
            )
        return padded[..., width : 2 * width]

    return jax.tree.map(rotate, tree)


def resample(
    chains: Chains, others: tuple[jax.Array, Score], stream: Stream, rate: float, slack: jax.Array | None
) -> Chains:
    """A fraction of the chains take their partner's place if it is better."""
    is_drawn = stream.uniform(1, jnp.float32, word=5)[0] < rate
    is_replaced = is_drawn & others[1].forgive(slack).beats(chains.score.forgive(slack))
    position, score = select(is_replaced, others, chains[:2])
    return chains._replace(position=position, score=score)


def release(chains: Chains, is_restarting: jax.Array) -> Chains:
    """On a restart, give every chain the worst score, so that it accepts the new round's first trial."""
    return chains._replace(score=select(is_restarting, chains.score.worst(), chains.score))
