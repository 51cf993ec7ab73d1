"""The little that is known of a run outside its blocks."""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._problem.score import Score
from gsa_jax._search.block import Block, Record, Search
from gsa_jax._search.count import Count

_NEVER = np.iinfo(np.int32).max


class Tally(NamedTuple):
    best: Score
    best_tick: AnyArray
    best_values: AnyArray  # The best point as a flat vector, in the user's units.
    evals: Count
    grads: Count


def _leader(score: Score, ticks: AnyArray) -> AnyArray:
    """The index of the best score, and of equals the first found."""
    return namespace(score, ticks).where(score.lowest().beats(score), _NEVER, ticks).argmin()


def tally_block(search: Search, block: Block) -> Tally:
    leader = _leader(block.chains.best_score, block.best_tick)
    position = block.chains.best_position[:, leader, None]
    # A host function saw NumPy's decoding, which can differ from XLA's by a rounding error.
    values = position if search.problem.needs_host else search.problem.box.decode(position)
    return Tally(
        block.chains.best_score.at(leader), block.best_tick[leader], values[:, 0], block.evals, block.grads
    )


def merge_tallies(search: Search, tallies: Tally) -> Tally:
    """One tally from those of all blocks, along a leading axis."""
    leader = _leader(tallies.best, tallies.best_tick)
    best, best_tick, values = jax.tree.map(lambda field: field[leader], tallies[:3])
    if search.problem.needs_host:
        values = search.problem.box.decode(values[:, None])[:, 0]
    return Tally(best, best_tick, values, tallies.evals.total(), tallies.grads.total())


@np.errstate(all="ignore")
def merge_records(records: Record) -> Record:
    """The records of the whole run from those of its blocks, (blocks, ticks)."""
    xp = namespace(records)
    n_finite = records.n_finite.sum(axis=0)
    share = records.n_finite / n_finite[None]
    mean = (share * records.mean).sum(axis=0)
    spread = xp.sqrt((share * (records.spread**2 + (records.mean - mean[None]) ** 2)).sum(axis=0))
    best = jax.tree.map(xp.transpose, records.best).lowest()
    return Record(
        records.temperature.mean(axis=0), records.acceptance.mean(axis=0), best, n_finite, mean, spread
    )
