"""The temperatures of both methods on spins, orders and states. A neighbourhood brings the moves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, select
from gsa_jax._core.chains import Walked
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Run, Stage, Turn
from gsa_jax._core.votes import Votes
from gsa_jax._core.walk import Drawn, Walk, for_each_block
from gsa_jax._discrete.neighbourhood import Neighbourhood
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream

REVIEW_GAP = 16  # Steps between looks at the votes.
_FIRST_ROUND = 16  # Steps. Each round is twice as long as the last,
_STRETCH = 8  # until the rest of the budget is under this many times its length, and it takes that.
_LONGEST_ROUND = 2**27
_UNIT_OF_COLD = 0.25  # Of the smallest rise in energy that a step's moves meet.
_COLD_RATE = 0.1  # Of its running geometric mean.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaperSchedule(Walk):
    """`GSA`: Eq. 14, in the user's units."""

    numbers: Numbers
    neighbourhood: Neighbourhood

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.neighbourhood.place(problem, stream, known)

    def _draw_at(self, problem: Problem, stream: Stream, temp: jax.Array, step: jax.Array) -> Drawn:
        def rises(stream: Stream, count: int) -> jax.Array:
            return self.numbers.rises(stream, count, temp)

        return Drawn(self.neighbourhood.draw(problem, stream, rises, is_start=step == 0), temp)

    def draw(self, problem: Problem, block: Block, stream: Stream, stage: Stage, step: jax.Array) -> Drawn:
        temp = self.numbers.initial_temp * self.numbers.cooling(jnp.maximum(step, 1))
        return self._draw_at(problem, stream, temp, step)


class Memory(NamedTuple):
    began: AnyArray  # The step before the round's first.
    length: AnyArray
    hot: AnyArray  # 0 until it has been measured.
    cold: AnyArray
    record: Score
    votes: Votes
    known: AnyArray | None

    def end(self, horizon: AnyArray) -> jax.Array:
        """The round's last step."""
        is_last = (horizon - self.began) // _STRETCH < self.length
        return jnp.maximum(jnp.where(is_last, horizon, self.began + self.length), self.began + 1)

    def measured(self, changes: jax.Array, energies: jax.Array) -> "Memory":
        """The first moves show how hot is hot, and the smallest rises met since how cold is cold."""
        sizes = jnp.abs(changes)
        noise = 64 * jnp.finfo(changes.dtype).eps * jnp.abs(energies)
        is_real = (sizes > noise) & (sizes < jnp.inf)
        hot = jnp.where(is_real, sizes, 0).sum() / (2 * jnp.maximum(is_real.sum(), 1))
        seen = _UNIT_OF_COLD * jnp.where(is_real, sizes, jnp.inf).min()
        cold = jnp.where(self.cold > 0, self.cold ** (1 - _COLD_RATE) * seen**_COLD_RATE, seen)
        return self._replace(
            hot=jnp.where(self.hot > 0, self.hot, hot.astype(cold.dtype)),
            cold=jnp.where(seen < jnp.inf, cold, self.cold),
        )


class Restart(NamedTuple):
    is_due: jax.Array
    position: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounds(PaperSchedule):
    """`Population`: ever slower geometric anneals through the range in which the problem freezes."""

    hot: AnyArray  # With `cold`, the range. If 0, it is measured from the changes that the moves meet.
    cold: AnyArray

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        memory = Memory(
            began=np.int32(0),
            length=np.int32(_FIRST_ROUND),
            hot=self.hot,
            cold=self.cold,
            record=problem.worst(),
            votes=Votes.none(problem),
            known=known,
        )
        return for_each_block(memory, len(position))

    def draw(self, problem: Problem, block: Block, stream: Stream, stage: Stage, step: jax.Array) -> Drawn:
        memory = block.memory
        end = memory.end(stage.horizon)
        progress = jnp.minimum((step - memory.began) / (end - memory.began), 1).astype(memory.hot.dtype)
        temp = (self.numbers.initial_temp * memory.hot) ** (1 - progress) * memory.cold**progress
        # Below q_accept = 1 the mean threshold is T / (2 - q_accept), which this keeps the same for every q.
        drawn = self._draw_at(problem, stream, temp * jnp.maximum(2 - self.numbers.q_accept, 1), step)

        is_over = step >= end
        fresh = problem.pacing.if_needed(
            is_over, lambda: self.place(problem, stream, memory.known), block.chains.current.position
        )
        return drawn._replace(extras=Restart(is_over, fresh))

    def learn(
        self, problem: Problem, block: Block, walked: Walked, drawn: Drawn, stage: Stage, step: jax.Array
    ) -> Block:
        memory = block.memory
        restart = drawn.extras
        score = walked.chains.current.score
        if walked.trials is not None:
            memory = memory.measured(walked.trials, score.value)

        lowest = score.lowest()
        record = select(lowest.beats(memory.record), lowest, memory.record)
        outcome = jnp.where(record.is_feasible, record.value, jnp.inf)
        rounding = 16 * jnp.finfo(record.value.dtype).eps * jnp.nan_to_num(jnp.abs(record.value))
        going = memory._replace(record=record, votes=memory.votes.cast(outcome, rounding, restart.is_due))
        fresh = going._replace(
            began=step, length=jnp.minimum(2 * memory.length, _LONGEST_ROUND), record=record.worst()
        )
        return block._replace(
            chains=walked.chains.released(restart.is_due, restart.position),
            memory=select(restart.is_due, fresh, going),
        )

    def summarize(self, block: Block) -> Votes:
        return block.memory.votes

    def review(self, solver: Solver, run: Run, summary: Votes) -> Turn:
        best = run.incumbent.score.value
        return Turn(
            search=np.int32(0),
            n_steps=REVIEW_GAP - run.step % REVIEW_GAP,
            n_agreeing=summary.count_at(best),
            has_converged=summary.are_decisive(best),
        )
