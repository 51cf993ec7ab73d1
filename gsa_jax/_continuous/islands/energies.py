"""What an island measures of its own energies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._core.chains import Walked
from gsa_jax._problem.score import Score

_SAMPLE = 16  # The chains from which a median or a quartile is estimated.


def _spread(score: Score) -> jax.Array:
    """From the lowest value to the median, which walls and undefined regions cannot inflate."""
    values = jnp.sort(score.value[..., :_SAMPLE], stable=False)
    spread = values[..., values.shape[-1] // 2] - values[..., 0]
    return jnp.where(spread < jnp.inf, spread, 0)


def violation_slack(score: Score) -> jax.Array | None:
    """The violation that a quarter of the chains are within. It shrinks as they close in.

    That much is forgiven, so that chains can travel along a thin feasible set.
    """
    if score.total is None:
        return None
    totals = jnp.sort(score.total[:_SAMPLE], stable=False)
    return jnp.nan_to_num(totals[len(totals) // 4], posinf=0)


class Energies(NamedTuple):
    lowest: Score  # Of the chains after the step.
    spread: jax.Array  # Of the chains after the step.
    lowest_jump: Score  # Of the shaped jumps.
    jump_spread: jax.Array
    lowest_swept: Score  # Of the sweep's trials.


def summarize_energies(walked: Walked) -> Energies:
    chains = walked.chains.current.score
    jumps = walked.trials.at(0)
    swept = walked.trials.at(slice(1, None)).lowest(axis=0)
    # One reduction serves all three.
    scores = jax.tree.map(lambda *rows: jnp.stack(rows), chains, jumps, swept)
    lowest = scores.lowest()
    spreads = _spread(scores)
    return Energies(
        lowest=lowest.at(0),
        spread=spreads[0],
        lowest_jump=lowest.at(1),
        jump_spread=spreads[1],
        lowest_swept=lowest.at(2),
    )
