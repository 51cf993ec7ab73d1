"""Descents from a queue of starts.

Each block has a queue, and only a few chains. A chain whose descent has ended takes the next start. So none
waits for the slowest, and only those few hold an optimizer's state.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace, select
from gsa_jax._branches import branch
from gsa_jax._continuous.descents.descent import Descending, Descent, Optimizer, Sliding
from gsa_jax._continuous.descents.slopes import Evaluation, grads_per_eval
from gsa_jax._core.agreement import agreement_tolerance
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Review, Step, Stepped
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Findings, Report, Run, Survey
from gsa_jax._problem.narrowing import TINY
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class Queue(NamedTuple):
    """A block's starts, each of which gives way to its best point."""

    position: AnyArray  # (starts, D), since XLA would transpose it all to write a column.
    score: Score
    is_converged: AnyArray
    n_updates: AnyArray  # -1 until it is evaluated.


class Lanes(NamedTuple):
    """What each chain is working on."""

    start: AnyArray  # An index into the queue, or past its end if the chain has none.
    is_over: AnyArray
    is_converged: AnyArray
    last_gain: AnyArray  # The age of the descent when its best value last fell.
    surface: AnyArray  # The lowest value at any of the chain's starts.


class Memory(NamedTuple):
    descent: Any  # A `Descent`. Within a step, the iterations hold it.
    lanes: Lanes
    queue: Any  # A `Queue`. It is kept out of the iterations.
    n_taken: AnyArray  # Of the starts.


class _Rest(NamedTuple):
    memory: Memory
    chains: Chains


class Summary(NamedTuple):
    values: AnyArray  # Of the starts, where feasible.
    surface: AnyArray
    n_ended: AnyArray
    survey: Survey


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RestartsKernel(Descending):
    optimizer: Optimizer
    most_updates: AnyArray
    patience: AnyArray
    n_lanes: int = jax.tree.static()
    n_iterations: int = jax.tree.static()

    name = "restarts"

    @property
    def n_descents(self) -> int:
        return self.n_lanes

    def kept_bytes(self, ensemble: Ensemble) -> int:
        box = ensemble.problem.box
        return self.state_bytes(ensemble.problem) + ensemble.width * box.dim * box.dtype.itemsize

    def least_cost(self, ensemble: Ensemble) -> int:
        """On the host a step can end after any iteration."""
        return self.step_cost(ensemble) // (self.n_iterations if ensemble.is_on_host else 1)

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        n_blocks, dim, width = position.shape
        xp = namespace(problem, position)
        first_starts = position[..., : self.n_lanes].swapaxes(0, 1).reshape(dim, -1)

        def by_block(field: AnyArray) -> AnyArray:
            return xp.moveaxis(field.reshape(*field.shape[:-1], n_blocks, self.n_lanes), -2, 0)

        shape = n_blocks, self.n_lanes
        return Memory(
            descent=jax.tree.map(by_block, Descent.start(problem, self.optimizer, first_starts)),
            lanes=Lanes(
                start=np.broadcast_to(np.arange(self.n_lanes, dtype=np.int32), shape),
                is_over=np.zeros(shape, bool),
                is_converged=np.zeros(shape, bool),
                last_gain=np.zeros(shape, np.int32),
                surface=problem.worst(*shape).value,
            ),
            queue=Queue(
                position=position.swapaxes(1, 2),
                score=problem.worst(n_blocks, width),
                is_converged=np.zeros((n_blocks, width), bool),
                n_updates=np.full((n_blocks, width), -1, np.int32),
            ),
            n_taken=np.full(n_blocks, self.n_lanes, np.int32),
        )

    def draw(self, step: Step) -> tuple[AnyArray, Sliding]:
        """Nothing is random. What stays fixed is the length of the queue."""
        memory = step.block.memory[self.name]
        rest = _Rest(memory._replace(descent=None), step.block.chains)
        return step.ensemble.counted_in(step.block.number), Sliding.begin(memory.descent, rest)

    def is_active(self, step: Step, state: Sliding) -> jax.Array:
        lanes = state.rest.memory.lanes
        return (lanes.start < step.drawn) & ~lanes.is_over

    def walk(self, step: Step, state: Sliding) -> Sliding:
        queue = state.rest.memory.queue
        state = _with_memory(state, queue=None)
        is_wanted = self.is_active(step, state).any()
        state = branch(is_wanted, lambda: self.iterate(step, state, self.n_iterations), state)
        return self._with_next_starts(step, _with_memory(state, queue=queue))

    def observe(self, step: Step, state: Sliding, move: AnyArray, found: Evaluation) -> Sliding:
        """A descent that is over goes on until the step ends, but nothing comes of that."""
        lanes = state.rest.memory.lanes
        before = state.descent
        is_active = self.is_active(step, state)
        score = found.lowest.score
        found = found._replace(lowest=found.lowest._replace(score=select(is_active, score, score.worst())))
        state = super().observe(step, state, move, found)

        descent = self._judged(before, state.descent._replace(age=before.age + is_active), found.lowest)
        lowest = descent.lowest.score
        last_gain = jnp.where(lowest.beats(before.lowest.score), descent.age, lanes.last_gain)
        is_tired = (descent.age > self.most_updates) | (descent.age - last_gain >= self.patience)
        is_done, is_minimum = self._ending(descent)
        lanes = lanes._replace(
            is_over=~is_active | is_done | is_tired,
            is_converged=jnp.where(is_active, is_minimum, lanes.is_converged),
            last_gain=last_gain,
            surface=jnp.where(before.age == 0, jnp.minimum(lanes.surface, lowest.value), lanes.surface),
        )
        chains = state.rest.chains
        current = chains.current._replace(score=select(is_active, score, chains.current.score))
        state = state._replace(
            descent=descent, rest=state.rest._replace(chains=chains._replace(current=current))
        )
        return _with_memory(state, lanes=lanes)

    def _judged(self, before: Descent, after: Descent, trials: Points) -> Descent:
        """With each descent's outcome so far as its `lowest`."""
        return after

    def _ending(self, descent: Descent) -> tuple[jax.Array, jax.Array]:
        """Whether each descent has ended by itself, and whether that is at a minimum."""
        score = descent.lowest.score
        return descent.state.is_done, descent.is_at_minimum & score.is_feasible & jnp.isfinite(score.value)

    def _record(self, best: Points, outcomes: Points) -> Points:
        return best.or_better(outcomes)

    def resumed(self, state: Sliding, is_chosen: jax.Array) -> Sliding:
        lanes = state.rest.memory.lanes
        is_chosen &= state.descent.age <= self.most_updates
        lanes = lanes._replace(is_over=lanes.is_over & ~is_chosen)
        return _with_memory(super().resumed(state, is_chosen), lanes=lanes)

    def _with_next_starts(self, step: Step, state: Sliding) -> Sliding:
        """Enter every descent in the queue as it stands. Each chain whose descent is over takes a start."""
        memory, chains = state.rest
        lanes = memory.lanes
        descent = state.descent
        lowest = descent.lowest
        width = step.ensemble.width

        has_start = lanes.start < step.drawn
        places = jnp.where(has_start, lanes.start, width)  # A write past the end is dropped.
        reached = Queue(lowest.position.T, lowest.score, lanes.is_converged, n_updates=descent.age - 1)
        queue = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), memory.queue, reached)

        ends = has_start & lanes.is_over
        start = jnp.where(ends, memory.n_taken + ends.cumsum(dtype=np.int32) - 1, lanes.start)
        begins = ends & (start < step.drawn)
        position = queue.position.at[start].get(mode="clip").T
        lanes = lanes._replace(
            start=start,
            is_over=lanes.is_over & ~begins,
            is_converged=lanes.is_converged & ~begins,
            last_gain=jnp.where(begins, 0, lanes.last_gain),
        )
        memory = Memory(None, lanes, queue, n_taken=memory.n_taken + ends.sum(dtype=np.int32))
        return state._replace(
            descent=descent.restart(step.problem, self.optimizer, begins, position),
            rest=_Rest(memory, chains._replace(best=self._record(chains.best, lowest))),
        )

    def after_iteration(self, step: Step, state: Sliding) -> tuple[Sliding, jax.Array]:
        return self._with_next_starts(step, state), state.rest.memory.lanes.is_over

    def learn(self, step: Step, state: Sliding) -> Stepped:
        memory, chains = state.rest
        block = step.block.with_memory(self.name, memory._replace(descent=state.descent))
        block = block._replace(chains=chains, acceptance=state.n_lower / self.n_iterations)
        grads = state.evals * grads_per_eval(step.problem)
        return Stepped(block, self.energies(block), state.evals, grads)

    def summarize(self, block: Block) -> Summary:
        memory = block.memory[self.name]
        queue = memory.queue
        is_begun = queue.n_updates >= 0
        is_undefined = queue.score.value == np.inf
        survey = Survey(
            n_starts=is_begun.sum(axis=-1, dtype=np.int32),
            n_undefined=(is_begun & is_undefined).sum(axis=-1, dtype=np.int32),
            has_size=((memory.lanes.surface < np.inf) & (abs(memory.lanes.surface) >= TINY)).any(axis=-1),
        )
        n_ended = memory.n_taken - self.n_lanes
        return Summary(queue.score.feasible_value, memory.lanes.surface, n_ended, survey)

    def first_review(self, problem: Problem) -> Review:
        return Review(notes=np.float32(0))

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Review:
        """Its notes are the share of the starts that have ended."""
        summary = summaries[self.name]
        xp = namespace(summary)
        best = run.incumbent.score.feasible_value
        tolerance = agreement_tolerance(ensemble.problem, summary.surface.min(), best)
        n_ended = summary.n_ended.sum(dtype=np.int32)
        return Review(
            n_steps=xp.where(n_ended < ensemble.n_chains, ensemble.longest_gap, 0),
            notes=n_ended / np.float32(ensemble.n_chains),
            n_agreeing=((summary.values <= best + tolerance) & (summary.values < np.inf)).sum(dtype=np.int32),
        )

    def share_done(self, run: Run) -> float:
        return float(run.turn.notes[self.name])

    def surveyed(self, run: Run, report: Report) -> Survey:
        return report.summaries[self.name].survey.merged()

    def findings(self, block: Block) -> Findings:
        queue = block.memory[self.name].queue
        position = queue.position.swapaxes(-1, -2)
        return Findings(Points(position, queue.score), block.minima, queue.is_converged, queue.n_updates)


def _with_memory(state: Sliding, **fields: PyTree) -> Sliding:
    return state._replace(rest=state.rest._replace(memory=state.rest.memory._replace(**fields)))
