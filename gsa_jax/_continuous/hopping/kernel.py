"""Basin hopping as a kernel. A step is a fixed number of iterations, so it never waits for the host.

In each iteration every chain evaluates one trial of its descent. A beat is a few of them, after which each
chain whose descent has ended is judged at its minimum and jumps, so no chain waits for another. A block has
fewer of these chains than its width, and shares out what they find among all its chains.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, columns_from, computed_once, namespace, select
from gsa_jax._continuous.descents.descent import Descending, Descent, Optimizer, Sliding
from gsa_jax._continuous.descents.slopes import grads_per_eval
from gsa_jax._continuous.hopping import minima
from gsa_jax._continuous.hopping.jumps import VECTORS_PER_JUMP, Challenge, Effort, Jumps, draw_jumps
from gsa_jax._continuous.hopping.review import Summary, first_notes, weigh
from gsa_jax._continuous.hopping.rounds import OWN, RECORD, Grouping, Rounds
from gsa_jax._continuous.hopping.sweeps import swept
from gsa_jax._core.chains import Points, tiled
from gsa_jax._core.ensemble import PLACING, Ensemble
from gsa_jax._core.kernel import Review, Step, Stepped
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import POLISH_ITERATIONS
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Report, Run, Survey
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream
from gsa_jax._tsallis.visiting import Law

_BEAT = 4  # Iterations between jumps. Judging and jumping cost as much as a cheap objective's iteration.
_SHORTFALL = 30  # A descent that ends at its tolerance may be this many of its last gains above the bottom.
_LONGEST_DESCENT = 1000  # Iterations, for a descent that holds no record.
_LONGEST_RECORD_DESCENT = 20_000  # Iterations, for a descent that holds the record.


class Requests(NamedTuple):
    """Starts that an island or a sweep asks the chains to descend from next."""

    points: Points  # With the worst score if theirs is not known.
    source: AnyArray  # The island's round, or `OWN`.
    is_waiting: AnyArray


class Memory(NamedTuple):
    """With the chains along the last axis of every field."""

    descent: Any  # A `Descent`. Within a step, the iterations hold it.
    rounds: Rounds
    best: Points
    requests: Requests
    surface: AnyArray  # The first finite value that each saw.
    n_descents: AnyArray  # Those that each has begun after its first.
    n_undefined: AnyArray  # Its fresh starts at which the objective was undefined.
    effort: Effort
    n_steps: AnyArray  # The clock of the descents' random numbers.
    is_finished: AnyArray  # In the last polish: it has nothing more to do.
    known: AnyArray | None  # x0.


class _Rest(NamedTuple):
    """What a hop changes, and an iteration does not."""

    memory: Memory
    minima: Points  # As a table.


class _Goal(NamedTuple):
    """What stays fixed during a step."""

    record: AnyArray  # The lowest feasible value that the block knows of.
    tolerance: AnyArray  # Values this close to it agree.
    challenge: Challenge


def _stream(step: Step, lanes: AnyArray, clock: jax.Array) -> Stream:
    """The descents keep a clock of their own, since not all their steps count."""
    return Stream.at(step.ensemble.seed, PLACING - 1 - clock, lanes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BasinHopping(Descending):
    numbers: Numbers
    law: Law
    optimizer: Optimizer
    gaussian_share: AnyArray  # Of the jumps.
    patience: AnyArray  # Descents without progress, after which a round is over.
    hints: AnyArray | None  # Values for jumps to try.
    grouping: Grouping = jax.tree.static()
    n_chains: int = jax.tree.static()  # In a block.
    n_iterations: int = jax.tree.static()  # In a step.
    # That each chain begins after its first, before agreement counts.
    fewest_descents: int = jax.tree.static()
    caution: float = jax.tree.static()  # See `Evidence`.
    n_trials: int = jax.tree.static(default=0)  # Of each coordinate, in the sweep that ends a step.

    name = "descents"

    @property
    def beat(self) -> int:
        return min(self.n_iterations, _BEAT)

    @property
    def n_minima(self) -> int:
        return self.n_chains * minima.count_places(self.n_chains)

    @property
    def polish_steps(self) -> int:
        return ceil_div(POLISH_ITERATIONS, self.n_iterations)

    @property
    def n_descents(self) -> int:
        return self.n_chains

    def kept_bytes(self, ensemble: Ensemble) -> int:
        return self.state_bytes(ensemble.problem)

    def working_bytes(self, ensemble: Ensemble) -> int:
        box = ensemble.problem.box
        n_jumps = self.n_chains * self.n_iterations // self.beat
        n_swept = self.n_chains * self.n_trials
        drawn = (n_jumps * VECTORS_PER_JUMP + 2 * n_swept) * box.dim * box.dtype.itemsize
        return super().working_bytes(ensemble) + drawn + ensemble.problem.evaluation_bytes(n_swept)

    def step_cost(self, ensemble: Ensemble) -> int:
        problem = ensemble.problem
        of_each_chain = self.n_iterations * self.optimizer.cost(problem) + self.n_trials * problem.box.dim
        return ensemble.n_blocks * self.n_chains * of_each_chain

    def least_cost(self, ensemble: Ensemble) -> int:
        """On the host a step can end after any iteration."""
        return self.step_cost(ensemble) // (self.n_iterations if ensemble.is_on_host else 1)

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        """The first chains of each block start from that block's first positions."""
        n_blocks, dim, _ = position.shape
        xp = namespace(problem, position)
        count = n_blocks * self.n_chains
        starts = position[..., : self.n_chains].swapaxes(0, 1).reshape(dim, count)
        unknown = Points(starts, problem.worst(count))
        memory = Memory(
            descent=Descent.start(problem, self.optimizer, starts),
            rounds=Rounds.start(problem, starts),
            best=unknown,
            requests=Requests(unknown, source=np.zeros(count, np.int32), is_waiting=np.zeros(count, bool)),
            surface=unknown.score.value,
            n_descents=np.zeros(count, np.int32),
            n_undefined=np.zeros(count, np.int32),
            effort=Effort.none(count),
            n_steps=np.zeros(count, np.int32),
            is_finished=np.zeros(count, bool),
            known=None if known is None else xp.broadcast_to(known, starts.shape),
        )

        def by_block(field: AnyArray) -> AnyArray:
            return xp.moveaxis(field.reshape(*field.shape[:-1], n_blocks, self.n_chains), -2, 0)

        return jax.tree.map(by_block, memory)

    def draw(self, step: Step) -> tuple[_Goal, Sliding]:
        """The jumps are drawn with the walk, since the host needs other ones."""
        memory = step.block.memory[self.name]
        notes = step.stage.notes[self.name]
        record = jnp.minimum(notes.record, memory.best.score.feasible_value.min())
        goal = _Goal(record, notes.tolerance, Challenge.of(memory.best, memory.effort))
        rest = _Rest(memory._replace(descent=None), minima.as_table(step.block.minima, self.n_chains))
        return goal, Sliding.begin(memory.descent, rest)

    def walk(self, step: Step, state: Sliding) -> Sliding:
        n_beats = self.n_iterations // self.beat
        n_lanes = n_beats * self.n_chains
        lanes = step.block.number * n_lanes + np.arange(n_lanes, dtype=np.int32)
        stream = _stream(step, lanes, clock=state.rest.memory.n_steps[0])
        drawn = self._draw_jumps(step, stream)

        def beat(state: Sliding, first_lane: AnyArray) -> tuple[Sliding, None]:
            jumps = jax.tree.map(lambda field: columns_from(field, first_lane, self.n_chains), drawn)
            state = self.iterate(step, state, self.beat)
            return self._hop(step, state, jumps), None

        state, _ = jax.lax.scan(beat, state, self.n_chains * np.arange(n_beats, dtype=np.int32))
        return self._sweep(step, state, stream) if self.n_trials else state

    def _sweep(self, step: Step, state: Sliding, stream: Stream) -> Sliding:
        """A chain that sweeps from its minimum to a clearly lower point descends from there next."""
        memory = state.rest.memory
        rounds = memory.rounds
        reached = swept(step.problem, rounds.current, stream, self.n_trials)

        is_gain = rounds.is_clearly_lower(reached.score) & reached.score.beats(state.descent.lowest.score)
        is_wanted = (
            is_gain & (rounds.source == OWN) & ~memory.requests.is_waiting & ~step.stage.is_last_polish
        )
        requests = select(is_wanted, Requests(reached, rounds.source, is_waiting=is_wanted), memory.requests)
        memory = memory._replace(requests=requests, best=memory.best.or_better(reached))
        return state._replace(rest=state.rest._replace(memory=memory))

    def after_iteration(self, step: Step, state: Sliding) -> tuple[Sliding, jax.Array]:
        """A chain may jump after any iteration, so the jumps are drawn afresh whenever one is made."""
        n_descents = state.rest.memory.n_descents
        lanes = np.arange(self.n_chains, dtype=np.int32)
        stream = _stream(step, lanes, clock=n_descents.sum(dtype=np.int32))
        state = self._hop(step, state, self._draw_jumps(step, stream))
        memory = state.rest.memory
        return state, (memory.n_descents > n_descents) | memory.is_finished

    def learn(self, step: Step, state: Sliding) -> Stepped:
        width = step.ensemble.width
        memory, table = state.rest
        memory = memory._replace(
            descent=state.descent,
            n_steps=memory.n_steps + 1,
            effort=step.drawn.challenge.standing(memory.best, memory.effort, step.drawn.tolerance),
        )
        chains = step.block.chains
        block = step.block.with_memory(self.name, memory)._replace(
            chains=chains._replace(best=chains.best.or_better(tiled(memory.best, width))),
            minima=minima.as_list(table),
            temperature=memory.rounds.temperature(self.numbers).mean(),
            acceptance=tiled(state.n_lower / self.n_iterations, width),
        )
        evals = state.evals + self.n_chains * self.n_trials * step.problem.box.dim
        return Stepped(block, self.energies(block), evals, grads=state.evals * grads_per_eval(step.problem))

    def energies(self, block: Block) -> jax.Array:
        """A chain that has yet to reach a minimum shows its best value."""
        memory = block.memory[self.name]
        current = memory.rounds.current.score.value
        energies = jnp.where(current < jnp.inf, current, memory.best.score.value)
        return tiled(energies, block.acceptance.shape[-1])

    def _draw_jumps(self, step: Step, stream: Stream) -> Jumps:
        """One jump for each lane."""
        memory = step.block.memory[self.name]
        known = None if memory.known is None else memory.known[:, :1]
        box = step.problem.box
        jumps = draw_jumps(
            box,
            stream,
            self.numbers,
            self.law,
            n_chains=self.n_chains,
            gaussian_share=self.gaussian_share,
            known=known,
        )
        return jumps if self.hints is None else jumps.with_hints(box, stream, self.hints)

    def _height(self, step: Step, memory: Memory, value: jax.Array) -> jax.Array:
        """How far a value lies above the record, or 0 where that is not known."""
        height = value - jnp.minimum(step.drawn.record, memory.best.score.feasible_value)
        return jnp.where((height > 0) & (height < jnp.inf), height, 0)

    def _relative_tolerance(self, step: Step) -> jax.Array:
        """Each descent ends when it gains less than this share of its height."""
        is_thorough = self.grouping.is_thorough(self.n_chains)
        return jnp.where(is_thorough & ~step.stage.is_last_polish, 0, self.grouping.tolerance)

    def tolerance(self, step: Step, state: Sliding, value: jax.Array) -> jax.Array:
        return self._relative_tolerance(step) * self._height(step, state.rest.memory, value)

    def _noted(self, memory: Memory) -> Memory:
        """The memory, with what the descents have reached so far."""
        descent = memory.descent
        reached = jnp.where(descent.state.has_slope, descent.lowest.score.feasible_value, jnp.inf)
        return memory._replace(
            rounds=memory.rounds.reached(self.grouping.pooled(reached)),
            best=memory.best.or_better(descent.lowest),
            surface=jnp.where(memory.surface < jnp.inf, memory.surface, descent.lowest.score.value),
        )

    def _endings(self, step: Step, memory: Memory, height: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each chain, whether its descent is over, and whether its round is spent."""
        descent = memory.descent
        requests = memory.requests
        is_record = (height == 0) & descent.lowest.score.is_feasible
        is_tired = descent.age >= jnp.where(is_record, _LONGEST_RECORD_DESCENT, _LONGEST_DESCENT)
        is_outdone = requests.is_waiting & requests.points.score.beats(descent.lowest.score)
        is_over = descent.state.is_done | is_tired | is_outdone
        # A round that challenges the record lasts for as long as that is due.
        challenge_patience = jnp.where(step.drawn.challenge.is_due, MOST_STEPS, 0)
        patience = jnp.where(memory.rounds.source == RECORD, challenge_patience, self.patience)
        is_spent = self.grouping.is_spent(memory.rounds.round_idle, patience, is_over)
        is_over = computed_once(is_over | (is_spent & ~step.stage.is_last_polish))
        return is_over, is_spent

    def _restarted(
        self, step: Step, memory: Memory, jumps: Jumps, *, is_over: jax.Array, is_spent: jax.Array
    ) -> Memory:
        """Each chain whose descent is over begins another: from an island's request, else after a jump."""
        problem = step.problem
        rounds = memory.rounds
        requests = memory.requests

        takes_request = is_over & requests.is_waiting
        takes_jump = is_over & ~requests.is_waiting & ~step.stage.is_last_polish
        is_lost = rounds.current.score.value == jnp.inf
        is_fresh = computed_once(takes_jump & (is_spent | is_lost))
        changes_source = takes_request & (requests.source != rounds.source)
        was_challenge = rounds.source == RECORD
        is_challenge = takes_jump & jnp.where(is_spent, step.drawn.challenge.is_due, was_challenge)
        source = jnp.where(takes_request, requests.source, jnp.where(is_challenge, RECORD, OWN))
        is_new_round = computed_once(is_fresh | changes_source)
        rounds = rounds.with_new_round(is_new_round, source, step.drawn.tolerance)

        origin = rounds.current.position
        origin, jumps = step.drawn.challenge.redirected(origin, jumps, memory.best, is_chosen=is_challenge)
        landing = jumps.landings(
            problem.box,
            origin,
            gaussian_scale=rounds.gaussian_scale,
            is_fresh=is_fresh & ~is_challenge,
            has_x0=memory.known is not None,
        )
        start = computed_once(jnp.where(takes_request, requests.points.position, landing))
        begins = computed_once(takes_jump | takes_request)
        takes_gaussian = takes_jump & jumps.is_gaussian & ~is_fresh & ~is_challenge
        was_gaussian = jnp.where(begins, takes_gaussian, rounds.was_gaussian)
        return memory._replace(
            descent=memory.descent.restart(problem, self.optimizer, begins, start),
            rounds=rounds._replace(was_gaussian=was_gaussian),
            requests=requests._replace(is_waiting=requests.is_waiting & ~takes_request),
            n_descents=memory.n_descents + begins,
            n_undefined=memory.n_undefined + (is_fresh & is_lost & (memory.rounds.source == OWN)),
            effort=memory.effort.after_beat(was_challenge),
            is_finished=is_over & ~begins,
        )

    def _hop(self, step: Step, state: Sliding, jumps: Jumps) -> Sliding:
        """Each chain whose descent has ended is judged at its minimum, and begins another."""
        memory = self._noted(state.rest.memory._replace(descent=state.descent))
        lowest = memory.descent.lowest
        height = self._height(step, memory, lowest.score.value)
        is_over, is_spent = self._endings(step, memory, height)

        # List the minima, except where the tolerance may have stopped a descent short of the bottom.
        least_gain = self._relative_tolerance(step) * height
        is_exact = least_gain <= step.drawn.tolerance
        is_minimum = memory.descent.is_at_minimum & is_exact & lowest.score.is_feasible
        table = minima.with_minimum(step.problem.box, state.rest.minima, lowest, is_minimum)

        # Accept, by Eq. 5.
        rounds = memory.rounds.judged(
            self.numbers, lowest, jumps.rise, is_over=is_over, shortfall=_SHORTFALL * least_gain
        )
        origins = self.grouping.origins(rounds.current, is_over, jumps.mingling)
        memory = memory._replace(rounds=rounds._replace(current=origins))

        memory = self._restarted(step, memory, jumps, is_over=is_over, is_spent=is_spent)
        return state._replace(descent=memory.descent, rest=_Rest(memory._replace(descent=None), table))

    def summarize(self, block: Block) -> Summary:
        memory = block.memory[self.name]
        return Summary(
            votes=self.grouping.voters(memory.rounds.votes),
            round_best=memory.rounds.round_best,
            own_best=self.grouping.voters(memory.rounds.own_best),
            minima=block.minima,
            surface=memory.surface,
            n_descents=memory.n_descents,
            n_undefined=self.grouping.voters(memory.n_undefined),
            best=memory.best.score.feasible_value,
            effort=memory.effort,
        )

    def first_review(self, problem: Problem) -> Review:
        return Review(notes=first_notes(problem))

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        summary = summaries[self.name]
        agreement = weigh(ensemble.problem, run, summary)
        evidence = agreement.evidence
        has_descended = summary.n_descents.mean() >= self.fewest_descents
        return Review(
            n_steps=np.int32(ensemble.sizes.longest_gap),
            notes=agreement.notes,
            n_agreeing=evidence.n_agreeing,
            has_converged=has_descended & evidence.is_conclusive(ensemble.n_blocks, self.caution),
        )

    def surveyed(self, run: Run, report: Report) -> Survey:
        return report.summaries[self.name].survey

    def is_polished(self, block: Block) -> AnyArray:
        return block.memory[self.name].is_finished.all(axis=-1)
