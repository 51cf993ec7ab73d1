"""The kernels for spins, orders and states. They bring the temperature, and a neighbourhood the moves."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._core.agreement import Votes, rounding
from gsa_jax._core.chains import Chains, Walked
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Kernel, Review, Step, Stepped, for_each_block
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import Polish, Refined
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run, Stage
from gsa_jax._discrete.neighbourhood import Moves, Neighbourhood, Rises, Span
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream

REVIEW_GAP = 16  # Steps between looks at the votes.
_FIRST_ROUND = 16  # Steps. Each round is twice as long as the last.
# A round takes the rest of the budget, once that is under this many times its length. So a longer budget buys
# a slower anneal.
_STRETCH = 8
_FIRST_STRETCH = 2  # The same for the first round, if tabu search waits to get its share by how that ends.
_LONGEST_ROUND = 2**27
_STIRRING = 1 / 8  # The chains are still changing while this share of them change their energy in a step.
_BELOW_FREEZING = 0.7  # A round ends at this share of the lowest stirring temperature of the round before.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Refinement(Polish):
    """The last polish: the neighbourhood's own descent."""

    neighbourhood: Neighbourhood

    def step_cost(self, ensemble: Ensemble) -> int:
        return ensemble.n_blocks * self.n_starts * self.neighbourhood.cost(ensemble.problem)

    def working_bytes(self, ensemble: Ensemble) -> int:
        return self.n_starts * self.neighbourhood.refine_bytes(ensemble.problem)

    def walk(self, step: Step, starts: jax.Array) -> Refined:
        return self.neighbourhood.refine(step.problem, starts, self.budget(step))


class Drawn(NamedTuple):
    moves: Moves
    temperature: jax.Array
    restart: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaperSchedule(Kernel):
    """`GSA`: Eq. 14, in the user's units."""

    numbers: Numbers
    neighbourhood: Neighbourhood

    masks_steps = True

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.neighbourhood.place(problem, stream, known)

    def working_bytes(self, ensemble: Ensemble) -> int:
        return ensemble.width * self.neighbourhood.walk_bytes(ensemble.problem)

    def _draw_at(self, step: Step, stream: Stream, temp: jax.Array) -> Drawn:
        rises = Rises(self.numbers, temp)
        return Drawn(self.neighbourhood.draw(step.problem, stream, rises, is_start=step.number == 0), temp)

    def draw(self, step: Step) -> tuple[Drawn, Chains]:
        temp = self.numbers.temperature(step.number)
        return self._draw_at(step, step.stream(), temp), step.block.chains

    def walk(self, step: Step, chains: Chains) -> Walked:
        return step.drawn.moves.walk(step.problem, chains)

    def learn(self, step: Step, walked: Walked) -> Stepped:
        return step.ended(walked, step.drawn.temperature)


class Memory(NamedTuple):
    began: AnyArray  # The step before the round's first.
    length: AnyArray
    hot: AnyArray  # 0 until it has been measured.
    cold: AnyArray
    record: Score  # The round's best.
    votes: Votes
    known: AnyArray | None  # A position that the user gave.
    stirring: AnyArray  # The lowest temperature of this round at which the chains were still changing.
    frozen: AnyArray  # The temperature below which the last round found nothing to do.

    @property
    def span(self) -> Span:
        return Span(self.hot, self.cold)

    def end(self, horizon: AnyArray, *, has_tabu: bool) -> jax.Array:
        """The round's last step."""
        stretch = jnp.where(self.began == 0, _FIRST_STRETCH, _STRETCH) if has_tabu else _STRETCH
        is_last = (horizon - self.began) // stretch < self.length
        return jnp.maximum(jnp.where(is_last, horizon, self.began + self.length), self.began + 1)


class Restart(NamedTuple):
    is_due: jax.Array
    position: jax.Array
    temperature: jax.Array  # Of the step, before it is suited to q_accept.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Anneals(PaperSchedule):
    """`Population`: ever slower geometric anneals through the range in which the problem freezes."""

    span: Span
    is_too_coarse: AnyArray  # Rounding hides differences that matter, so equal values are no evidence.

    name = "rounds"

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        memory = Memory(
            began=np.int32(0),
            length=np.int32(_FIRST_ROUND),
            hot=self.span.hot,
            cold=self.span.cold,
            record=problem.worst(),
            votes=Votes.none(problem),
            known=known,
            stirring=problem.value_dtype.type(np.inf),
            frozen=problem.value_dtype.type(0),
        )
        return for_each_block(memory, len(position))

    def begin_stage(self, ensemble: Ensemble, block: Block, stage: Stage) -> Block:
        """Measure the span. Inside the scan, the branch for that would halve a sweep's speed on a CPU."""
        memory = block.memory[self.name]
        position = block.chains.current.position
        span = self.neighbourhood.surveyed(ensemble.problem, memory.span, position, stage.first_step)
        return block.with_memory(self.name, memory._replace(hot=span.hot, cold=span.cold))

    def draw(self, step: Step) -> tuple[Drawn, Chains]:
        problem = step.problem
        stream = step.stream()
        chains = step.block.chains
        memory = step.block.memory[self.name]
        has_tabu = "tabu" in step.stage.notes
        horizon = step.stage.horizon
        if has_tabu:  # Its note is the step at which the anneal's share of max_evals ends.
            horizon = jnp.minimum(horizon, step.stage.notes["tabu"])
        end = memory.end(horizon, has_tabu=has_tabu)
        progress = jnp.minimum((step.number - memory.began) / (end - memory.began), 1).astype(
            memory.hot.dtype
        )
        hot = self.numbers.initial_temp * memory.hot
        cold = jnp.maximum(memory.cold, memory.frozen)
        temp = hot ** (1 - progress) * cold**progress
        # Below q_accept = 1 the mean threshold is T / (2 - q_accept), which this keeps the same for every q.
        drawn = self._draw_at(step, stream, temp * jnp.maximum(2 - self.numbers.q_accept, 1))

        is_over = step.number >= end
        fresh = problem.control_flow.if_needed(
            is_over, lambda: self.place(problem, stream, memory.known), chains.current.position
        )
        return drawn._replace(restart=Restart(is_over, fresh, temp)), chains

    def learn(self, step: Step, walked: Walked) -> Stepped:
        memory = step.block.memory[self.name]
        restart = step.drawn.restart
        score = walked.chains.current.score
        span = self.neighbourhood.measured(memory.span, walked)
        changed_share = jnp.mean(score.value != step.block.chains.current.score.value)
        is_stirring = (changed_share >= _STIRRING) & (memory.hot > 0)
        stirring = jnp.where(is_stirring, jnp.minimum(restart.temperature, memory.stirring), memory.stirring)
        memory = memory._replace(hot=span.hot, cold=span.cold, stirring=stirring)

        lowest = score.lowest()
        record = select(lowest.beats(memory.record), lowest, memory.record)
        eps = float(jnp.finfo(record.value.dtype).eps)
        tolerance = jnp.minimum(rounding(eps, record.value), memory.cold)
        going = memory._replace(
            record=record, votes=memory.votes.cast(record.feasible_value, tolerance, restart.is_due)
        )
        fresh = going._replace(
            began=step.number,
            length=jnp.minimum(2 * memory.length, _LONGEST_ROUND),
            record=record.worst(),
            stirring=jnp.full_like(stirring, jnp.inf),
            frozen=_BELOW_FREEZING * jnp.where(stirring < jnp.inf, stirring, 0),
        )
        stepped = super().learn(step, walked)
        block = stepped.block.with_memory(self.name, select(restart.is_due, fresh, going))
        chains = walked.chains.released(restart.is_due, restart.position)
        return stepped._replace(block=block._replace(chains=chains))

    def summarize(self, block: Block) -> Votes:
        return block.memory[self.name].votes

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        evidence = summaries[self.name].evidence(run.incumbent.score.value)
        return Review(
            n_steps=namespace(run.step).where(run.step == 0, 1, REVIEW_GAP - run.step % REVIEW_GAP),
            n_agreeing=evidence.n_agreeing,
            has_converged=evidence.is_conclusive(ensemble.n_blocks) & ~self.is_too_coarse,
        )
