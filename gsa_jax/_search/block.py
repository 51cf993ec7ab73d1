"""The three things done to a block of chains: start it, advance it and polish it.

Blocks never exchange anything, and their size does not depend on the hardware. So they can run in
any order, on any core or device, and give the same result.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._search.count import Count
from gsa_jax._search.distinct import Points, best_distinct, is_near
from gsa_jax._search.kernel import Chains
from gsa_jax._search.polisher import Polisher, descend
from gsa_jax._search.strategy import Outcome, Sizes, Strategy
from gsa_jax._tsallis.stream import Stream

LONGEST_STAGE = 256  # Ticks in one call of `advance`.
_ARCHIVE = 12
_START, _BEGIN = -1, -2  # Stream labels. Ticks take those from 0 up.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """Everything that stays fixed during a run."""

    problem: Problem
    strategy: Strategy
    polisher: Polisher | None
    starts: AnyArray | None
    seed: AnyArray
    n_chains: int = static_field()
    width: int = static_field()  # Chains in a block. The last block is filled up with spares.

    @property
    def sizes(self) -> Sizes:
        return self.strategy.sizes(self.problem)

    @property
    def n_blocks(self) -> int:
        return -(-self.n_chains // self.width)

    @property
    def n_counted(self) -> int:
        """Independent spares only repeat the last chain, but those of an island do work of their own."""
        return self.n_blocks * self.width if self.strategy.is_shared else self.n_chains

    @property
    def n_polished(self) -> int:
        """Points that a block polishes at a time."""
        return 1 if self.problem.needs_host or self.width < 16 else 4

    @property
    def polishes_in_run(self) -> bool:
        return self.polisher is not None and self.sizes.wants_polish

    def lanes(self, index: jax.Array) -> jax.Array:
        return jnp.minimum(index * self.width + jnp.arange(self.width, dtype=jnp.int32), self.n_counted - 1)

    def counted_in(self, index: jax.Array) -> jax.Array:
        return jnp.minimum(self.n_counted - index * self.width, self.width)

    def stream(self, index: jax.Array, label: jax.Array | int) -> Stream:
        return Stream.from_seed(self.seed, self.lanes(index)).fold(label)


class Findings(NamedTuple):
    bests: Points
    archive: Points


class Block(NamedTuple):
    number: jax.Array
    chains: Chains
    best_tick: jax.Array  # How many ticks had ended when each chain found its best.
    memory: PyTree
    archive: Points  # The best distinct points that polish has reached.
    evals: Count
    grads: Count

    @property
    def findings(self) -> Findings:
        return Findings(Points(self.chains.best_position, self.chains.best_score), self.archive)


class Record(NamedTuple):
    """One tick of a block, for the history and the callback."""

    temperature: jax.Array
    acceptance: jax.Array
    best: Score
    n_finite: jax.Array
    mean: jax.Array  # Of the chains' current values, where finite.
    spread: jax.Array

    @classmethod
    def filled(cls, problem: Problem, length: int, value: float) -> "Record":
        blank: AnyArray = np.full(length, value, problem.value_dtype)
        return cls(blank, blank, Score(blank, None if problem.limits is None else blank), blank, blank, blank)


def start(search: Search, index: jax.Array) -> tuple[Block, None]:
    box, stream, starts = search.problem.box, search.stream(index, _START), search.starts
    lanes = search.lanes(index)
    if starts is not None and starts.shape[1] == search.n_chains:
        position = jnp.asarray(starts)[:, jnp.minimum(lanes, search.n_chains - 1)]
    else:
        known = box.lower if starts is None else starts
        uniform = stream.uniform(box.dim, box.dtype)
        position = box.spread(uniform, fallback=known + (uniform - 0.5) * box.length)
        if starts is not None:
            # Each island gets x0, since it would never hear of it from another.
            is_first = lanes % search.width == 0 if search.strategy.is_shared else lanes == 0
            position = jnp.where(is_first[None], known, position)
    # Fused with the draws, the objective might see other roundings than those that are stored.
    position = jax.lax.optimization_barrier(position)
    score = search.problem.evaluate(position)
    chains = Chains(position, score, position, score)
    memory = search.strategy.begin(search.problem, chains, search.stream(index, _BEGIN))
    archive = Points(position, score.worst()).at(jnp.zeros(_ARCHIVE, jnp.int32))
    zero = Count(jnp.int32(0), jnp.int32(0))
    return Block(
        index, chains, jnp.zeros_like(lanes), memory, archive, zero.plus(search.counted_in(index)), zero
    ), None


def _record(outcome: Outcome, n_counted: jax.Array) -> Record:
    value = outcome.chains.score.value
    dtype, is_counted = value.dtype, jnp.arange(len(value), dtype=jnp.int32) < n_counted
    is_finite = is_counted & jnp.isfinite(value)
    n_finite = is_finite.sum(dtype=dtype)
    mean = jnp.where(is_finite, value / n_finite, 0).sum()
    spread = jnp.sqrt(jnp.where(is_finite, (value - mean) ** 2 / n_finite, 0).sum())
    acceptance = jnp.where(is_counted, outcome.accepted, 0).sum(dtype=dtype) / (
        n_counted * outcome.proposals
    ).astype(dtype)
    best = outcome.chains.best_score.lowest()
    return Record(outcome.temperature.astype(dtype), acceptance, best, n_finite, mean, spread)


def advance(
    search: Search, block: Block, first: jax.Array, end: jax.Array, records_from: jax.Array
) -> tuple[Block, Record]:
    """Run ticks `first` to `end`. Records, by tick less `first`, are kept from `records_from` on."""
    n_counted = search.counted_in(block.number)

    def total(counts: AnyArray) -> jax.Array:
        return counts.sum(dtype=jnp.int32) if jnp.ndim(counts) else n_counted * counts

    def run_tick(tick: jax.Array, carry: tuple[Block, Record]) -> tuple[Block, Record]:
        block, records = carry
        stream = search.stream(block.number, tick)
        outcome = search.strategy.tick(search.problem, block.chains, block.memory, stream, tick)

        def with_record() -> Record:
            return jax.tree.map(
                lambda all_, one: all_.at[tick - first].set(one), records, _record(outcome, n_counted)
            )

        improved = outcome.chains.best_score.beats(block.chains.best_score)
        return block._replace(
            chains=outcome.chains,
            best_tick=jnp.where(improved, tick + 1, block.best_tick),
            memory=outcome.memory,
            evals=block.evals.plus(total(outcome.evals)),
            grads=block.grads.plus(total(outcome.grads)),
        ), jax.lax.cond(tick >= records_from, with_record, lambda: records)

    return jax.lax.fori_loop(first, end, run_tick, (block, Record.filled(search.problem, LONGEST_STAGE, 0)))


def polish(
    search: Search, block: Block, tick: jax.Array, budget: jax.Array, is_last: jax.Array
) -> tuple[Block, None]:
    """Polish the block's best point, and its best chains that lie away from the minima already known."""
    assert search.polisher is not None
    box, chains, count = search.problem.box, block.chains, search.n_polished
    bests = block.findings.bests
    pool = Points(chains.position, chains.score) if search.strategy.is_shared else bests
    is_known = is_near(box, pool.position, block.archive.position) & block.archive.score.at(None).beats(
        pool.score.at((..., None))
    )
    sources, _ = best_distinct(
        box, Points(pool.position, select(is_known.any(axis=1), pool.score.worst(), pool.score)), count
    )
    leader = chains.best_score.argmin()
    takes_leader = (jnp.arange(count) == count - 1) & (is_last | (count > 1))
    origins = select(takes_leader, bests.position[:, jnp.full(count, leader)], pool.position[:, sources])
    sources = jnp.where(takes_leader, leader, sources)

    refined = descend(search.polisher, search.problem, origins, budget)
    found = Points(refined.position, refined.score)
    is_source = jnp.arange(search.width)[:, None] == sources[None]
    offers = jax.tree.map(lambda field: jnp.where(is_source, field[None], jnp.inf), found.score)
    offered = found.at(jax.vmap(Score.argmin)(offers))
    improved = is_source.any(axis=1) & offers.lowest().beats(chains.best_score)
    best_position, best_score = select(improved, offered, bests)

    known = block.archive.join(found)
    kept, kept_score = best_distinct(box, known, _ARCHIVE)
    return block._replace(
        chains=chains._replace(best_position=best_position, best_score=best_score),
        best_tick=jnp.where(improved, tick, block.best_tick),
        archive=select(refined.evals.any(), Points(known.position[:, kept], kept_score), block.archive),
        evals=block.evals.plus(refined.evals.sum(dtype=jnp.int32)),
        grads=block.grads.plus(refined.grads.sum(dtype=jnp.int32)),
    ), None
