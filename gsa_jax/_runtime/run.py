"""A run's state between scans, and how the blocks' reports change it.

All of it runs on NumPy or under a trace.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._chains.count import Count
from gsa_jax._chains.distinct import with_minima
from gsa_jax._chains.walk import Points
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.score import Score
from gsa_jax._runtime.block import Block, Polished, Search
from gsa_jax._runtime.bundle import Bundle
from gsa_jax._runtime.records import Record


class Report(NamedTuple):
    """What the schedule and the watchers need of the blocks."""

    best: Score
    best_step: AnyArray
    memory: Bundle  # Its single numbers only.
    temperature: AnyArray
    acceptance: AnyArray

    @classmethod
    def of(cls, block: Block) -> "Report":
        memory = block.memory.numbers_only()
        return cls(block.chains.best.score, block.best_step, memory, block.temperature, block.acceptance)


class Standing(NamedTuple):
    best: Score
    best_step: AnyArray
    leader: AnyArray  # The chain that found the best point first.
    n_agreeing: AnyArray  # Finished rounds that ended at the best value.
    n_rounds: AnyArray

    @classmethod
    def of(cls, report: Report) -> "Standing":
        xp, votes = namespace(report), getattr(report.memory.open(), "votes", None)
        scores, steps = jax.tree.map(lambda field: field.reshape(-1), (report.best, report.best_step))
        leader = xp.where(scores.lowest().beats(scores), MOST_STEPS, steps).argmin().astype(np.int32)
        best, n_agreeing, n_rounds = scores.at(leader), np.int32(0), np.int32(0)
        if votes is not None:
            n_agreeing = xp.where(votes.best <= best.value + votes.margin, votes.n_agreeing, 0).sum(
                dtype=np.int32
            )
            n_rounds = votes.n_rounds.sum(dtype=np.int32)
        return cls(best, steps[leader], leader, n_agreeing, n_rounds)


class Run(NamedTuple):
    blocks: Any  # Along a leading axis, or as an engine holds them.
    step: AnyArray  # The last one taken: -1 before the starts are evaluated.
    standing: Standing
    evals: Count
    grads: Count
    polish_evals: Count
    minima: Points  # The best distinct ones that each block's polishes have reached.
    history: Record | None  # One entry for each step.

    @classmethod
    def before_start(cls, search: Search, blocks: Any, history_length: int | None) -> "Run":
        problem, zero, none = search.problem, np.int32(0), Count.of(0)
        count = (
            0 if search.polisher is None else max(2 * search.n_polished, 4 if problem.box.is_discrete else 12)
        )
        position = namespace(blocks).zeros((search.n_blocks, problem.box.dim, count), problem.box.dtype)
        minima = Points(position, problem.worst(search.n_blocks, count))
        history = None if history_length is None else Record.filled(problem, history_length, np.nan)
        standing = Standing(problem.worst(), zero, zero, zero, zero)
        return cls(blocks, np.int32(-1), standing, none, none, none, minima, history)

    def after_steps(self, blocks: Any, report: Report, spent: AnyArray, step: AnyArray) -> "Run":
        evals, grads = self.evals.plus_all(spent[..., 0]), self.grads.plus_all(spent[..., 1])
        return self._replace(blocks=blocks, step=step, standing=Standing.of(report), evals=evals, grads=grads)

    def after_polish(self, search: Search, blocks: Any, report: Report, polished: Polished) -> "Run":
        return self.after_steps(blocks, report, polished.spent, self.step)._replace(
            polish_evals=self.polish_evals.plus_all(polished.spent[..., 0]),
            minima=with_minima(search.problem.box, self.minima, polished.points, polished.is_minimum),
        )
