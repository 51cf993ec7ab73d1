"""Both methods on spins, orders and states.

A neighbourhood brings the moves, and these bring the temperature.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._chains.walk import Chains, Points, Walked
from gsa_jax._methods.base import Independent, Numbers
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._methods.rounds import Votes
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select, when
from gsa_jax._tsallis.stream import Stream

_FIRST_ROUND = 16  # Steps. Each round is twice as long as the last,
_STRETCH = 8  # until the rest of the budget is under this many times its length, and it takes that.
_UNIT_OF_COLD = 0.25  # Of the smallest rise in energy that a step's moves meet.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaperSchedule(Independent):
    """`GSA`: Eq. 14, in the user's units."""

    numbers: Numbers
    neighbourhood: Any
    figures: Sizes = static_field()

    def sizes(self, problem: Problem) -> Sizes:
        return self.figures

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.neighbourhood.place(problem, stream, known)

    def _drawn(self, problem: Problem, stream: Stream, temp: jax.Array, clock: Clock) -> Drawn:
        rises = lambda stream, count: self.numbers.rises(stream, count, temp)  # noqa: E731
        return Drawn(self.neighbourhood.draw(problem, stream, rises, clock.step == 0), temp)

    def draw(self, problem: Problem, chains: Chains, memory: Any, stream: Stream, clock: Clock) -> Drawn:
        temp = self.numbers.initial_temp * self.numbers.cooling(jnp.maximum(clock.step, 1))
        return self._drawn(problem, stream, temp, clock)


class Memory(NamedTuple):
    began: AnyArray  # The step before the round's first.
    length: AnyArray
    hot: AnyArray  # 0 until it has been measured.
    cold: AnyArray
    record: Score
    votes: Votes
    known: AnyArray | None

    def end(self, clock: Clock) -> jax.Array:
        """The round's last step."""
        is_last = (clock.horizon - self.began) // _STRETCH < self.length
        return jnp.maximum(jnp.where(is_last, clock.horizon, self.began + self.length), self.began + 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounds(PaperSchedule):
    """`Population`: ever slower geometric anneals through the range in which the problem freezes."""

    hot: AnyArray = 0  # With `cold`, the range. If 0, it is measured from the changes that the moves meet.
    cold: AnyArray = 0

    is_shared: ClassVar[bool] = True

    def first_memory(self, problem: Problem, known: AnyArray | None) -> Memory:
        return Memory(
            np.int32(0),
            np.int32(_FIRST_ROUND),
            self.hot,
            self.cold,
            problem.worst(),
            Votes.none(problem),
            known,
        )

    def draw(self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, clock: Clock) -> Drawn:
        progress = jnp.minimum((clock.step - memory.began) / (memory.end(clock) - memory.began), 1).astype(
            memory.hot.dtype
        )
        temp = (self.numbers.initial_temp * memory.hot) ** (1 - progress) * memory.cold**progress
        # Below q_accept = 1 the mean threshold is T / (2 - q_accept), which this keeps the same for every q.
        drawn = self._drawn(problem, stream, temp * jnp.maximum(2 - self.numbers.q_accept, 1), clock)
        is_over = clock.step >= memory.end(clock)
        fresh = lambda: self.place(problem, stream, memory.known)  # noqa: E731
        return drawn._replace(
            notes=(is_over, when(problem.pacing.is_serial, is_over, fresh, chains.current.position))
        )

    def _measured(self, memory: Memory, changes: jax.Array, energies: jax.Array) -> Memory:
        """The first moves show how hot is hot, and the smallest rises met since how cold is cold."""
        sizes, noise = jnp.abs(changes), 64 * jnp.finfo(changes.dtype).eps * jnp.abs(energies)
        is_real = (sizes > noise) & (sizes < jnp.inf)
        hot = jnp.where(is_real, sizes, 0).sum() / (2 * jnp.maximum(is_real.sum(), 1))
        cold = _UNIT_OF_COLD * jnp.where(is_real, sizes, jnp.inf).min()
        cold = jnp.where(
            cold < jnp.inf, jnp.where(memory.cold > 0, memory.cold**0.9 * cold**0.1, cold), memory.cold
        )
        return memory._replace(hot=jnp.where(memory.hot > 0, memory.hot, hot.astype(cold.dtype)), cold=cold)

    def learn(
        self, problem: Problem, walked: Walked, memory: Memory, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, Memory]:
        (is_over, position), score = drawn.notes, walked.chains.current.score
        if walked.trials is not None:
            memory = self._measured(memory, walked.trials, score.value)
        lowest = score.lowest()
        record = select(lowest.beats(memory.record), lowest, memory.record)
        votes = memory.votes.cast(
            record, 16 * jnp.finfo(record.value.dtype).eps * jnp.nan_to_num(jnp.abs(record.value)), is_over
        )
        going = memory._replace(record=record, votes=votes)
        fresh = going._replace(
            began=clock.step, length=jnp.minimum(2 * memory.length, 2**27), record=record.worst()
        )
        chains = walked.chains._replace(
            current=select(is_over, Points(position, score.worst()), walked.chains.current)
        )
        return chains, select(is_over, fresh, going)
