"""The descents as a search. A step is a fixed number of iterations, so it never waits for the host.

In each iteration every chain evaluates one trial. A beat is a few of them, after which each chain whose
descent has ended is judged and jumps, so no chain waits for another. A block has fewer descending chains
than walking ones, and shares out what the descents find among the latter.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, columns_from, computed_once, namespace
from gsa_jax._continuous.descents import minima
from gsa_jax._continuous.descents.annealing import OWN, RECORD, Annealing
from gsa_jax._continuous.descents.challenge import Challenge, Effort
from gsa_jax._continuous.descents.descent import Descent, Optimizer
from gsa_jax._continuous.descents.grouping import Alone
from gsa_jax._continuous.descents.jumps import Jumps, draw_jumps
from gsa_jax._continuous.descents.memory import Advice, Memory, Requests, Summary, feasible_value
from gsa_jax._continuous.descents.slopes import Evaluation, evaluate_with_slopes, grads_per_eval
from gsa_jax._core.chains import Points, tiled
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import POLISH_ITERATIONS
from gsa_jax._core.records import Observation
from gsa_jax._core.search import Search, Stepped
from gsa_jax._core.solver import PLACING, Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream
from gsa_jax._tsallis.visiting import Law

_BEAT = 4  # Iterations between jumps. Judging and jumping cost as much as a cheap objective's iteration.
_SHORTFALL = 30  # A descent that ends in haste may be this many of its last gains above the bottom.
_LONGEST_DESCENT = 1000  # Iterations, for a descent that holds no record.
_LONGEST_RECORD_DESCENT = 20_000  # Iterations, for a descent that holds the record.


class Iterate(NamedTuple):
    """All that an iteration changes."""

    memory: Memory
    minima: Points  # As a table.


class Context(NamedTuple):
    """All that stays fixed during a step."""

    advice: Advice
    challenge: Challenge
    is_last_polish: AnyArray


class Tally(NamedTuple):
    evals: AnyArray
    n_lower: AnyArray  # The trials of each chain that went downhill.


class Progress(NamedTuple):
    """A step between two beats."""

    iterate: Iterate
    tally: Tally


class _Sliding(NamedTuple):
    """A beat between two iterations."""

    descent: Descent
    tally: Tally


class _Endings(NamedTuple):
    """What ends at this beat, for each chain."""

    is_over: jax.Array  # Its descent ends.
    is_spent: jax.Array  # Its round ends.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Descents(Search):
    numbers: Numbers
    law: Law
    optimizer: Optimizer
    shake_share: AnyArray  # Of the jumps.
    patience: AnyArray  # Descents without progress, after which a round is over.
    hints: AnyArray | None  # Values for jumps to try.
    grouping: Alone = static_field()
    n_chains: int = static_field()  # In a block.
    n_iterations: int = static_field()  # In a step.

    @property
    def beat(self) -> int:
        return min(self.n_iterations, _BEAT)

    @property
    def n_minima(self) -> int:
        return self.n_chains * minima.count_places(self.n_chains)

    @property
    def polish_steps(self) -> int:
        return ceil_div(POLISH_ITERATIONS, self.n_iterations)

    def step_cost(self, solver: Solver) -> int:
        return solver.n_blocks * self.n_chains * self.n_iterations * self.optimizer.cost(solver.problem)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        """The first chains of each block start from that block's first positions."""
        n_blocks, dim, _ = position.shape
        xp = namespace(problem, position)
        count = n_blocks * self.n_chains
        starts = position[..., : self.n_chains].swapaxes(0, 1).reshape(dim, count)
        unknown = Points(starts, problem.worst(count))
        memory = Memory(
            descent=Descent.start(problem, self.optimizer, starts),
            annealing=Annealing.start(problem, starts),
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

    def summarize(self, block: Block) -> Summary:
        memory = block.memory.descents
        return Summary(
            votes=self.grouping.voters(memory.annealing.votes),
            round_best=memory.annealing.round_best,
            own_best=self.grouping.voters(memory.annealing.own_best),
            minima=block.minima,
            surface=memory.surface,
            n_descents=memory.n_descents,
            n_undefined=self.grouping.voters(memory.n_undefined),
            best=feasible_value(memory.best),
            effort=memory.effort,
            is_finished=memory.is_finished,
        )

    def energies(self, block: Block) -> jax.Array:
        """A chain that has yet to reach a minimum shows its best value."""
        memory = block.memory.descents
        current = memory.annealing.current.score.value
        energies = jnp.where(current < jnp.inf, current, memory.best.score.value)
        return tiled(energies, block.acceptance.shape[-1])

    def _height(self, memory: Memory, value: jax.Array, context: Context) -> jax.Array:
        """How far a value lies above the record, or 0 where that is not known."""
        height = value - jnp.minimum(context.advice.record, feasible_value(memory.best))
        return jnp.where((height > 0) & (height < jnp.inf), height, 0)

    def _haste(self, context: Context) -> jax.Array:
        """Each descent ends when it gains less than this share of its height."""
        is_thorough = self.grouping.is_thorough(self.n_chains)
        return jnp.where(is_thorough & ~context.is_last_polish, 0, self.grouping.haste)

    def slide(self, problem: Problem, memory: Memory, evaluation: Evaluation, context: Context) -> Descent:
        """Every chain takes one step of its descent."""
        tolerance = self._haste(context) * self._height(memory, evaluation.slopes.value, context)
        return memory.descent.slide(problem, self.optimizer, evaluation, tolerance)

    def _noted(self, memory: Memory) -> Memory:
        """The memory, with what the descents have reached so far."""
        descent = memory.descent
        reached = jnp.where(descent.state.has_slope, feasible_value(descent.lowest), jnp.inf)
        return memory._replace(
            annealing=memory.annealing.reached(self.grouping.pooled(reached)),
            best=memory.best.or_better(descent.lowest),
            surface=jnp.where(memory.surface < jnp.inf, memory.surface, descent.lowest.score.value),
        )

    def _endings(self, memory: Memory, height: jax.Array, context: Context) -> _Endings:
        descent = memory.descent
        requests = memory.requests
        is_record = (height == 0) & descent.lowest.score.is_feasible
        is_tired = descent.age >= jnp.where(is_record, _LONGEST_RECORD_DESCENT, _LONGEST_DESCENT)
        is_outdone = requests.is_waiting & requests.points.score.beats(descent.lowest.score)
        is_over = descent.state.is_done | is_tired | is_outdone
        # A round that challenges the record lasts for as long as that is due.
        challenge_patience = jnp.where(context.challenge.is_due, MOST_STEPS, 0)
        patience = jnp.where(memory.annealing.source == RECORD, challenge_patience, self.patience)
        is_spent = self.grouping.is_spent(memory.annealing.round_idle, patience, is_over)
        is_over = computed_once(is_over | (is_spent & ~context.is_last_polish))
        return _Endings(is_over, is_spent)

    def _restarted(
        self, problem: Problem, memory: Memory, endings: _Endings, context: Context, jumps: Jumps
    ) -> Memory:
        """Each chain whose descent is over begins another: from an island's request, else after a jump."""
        is_over, is_spent = endings
        annealing = memory.annealing
        requests = memory.requests

        takes_request = is_over & requests.is_waiting
        takes_jump = is_over & ~requests.is_waiting & ~context.is_last_polish
        is_lost = annealing.current.score.value == jnp.inf
        is_fresh = computed_once(takes_jump & (is_spent | is_lost))
        changes_source = takes_request & (requests.source != annealing.source)
        was_challenge = annealing.source == RECORD
        is_challenge = takes_jump & jnp.where(is_spent, context.challenge.is_due, was_challenge)
        source = jnp.where(takes_request, requests.source, jnp.where(is_challenge, RECORD, OWN))
        is_new_round = computed_once(is_fresh | changes_source)
        annealing = annealing.with_new_round(is_new_round, source, context.advice.tolerance)

        origin = annealing.current.position
        origin, jumps = context.challenge.redirected(origin, jumps, memory.best, is_chosen=is_challenge)
        landing = jumps.landings(
            problem.box,
            origin,
            shake_size=annealing.shake_size,
            is_fresh=is_fresh & ~is_challenge,
            has_x0=memory.known is not None,
        )
        start = computed_once(jnp.where(takes_request, requests.points.position, landing))
        begins = computed_once(takes_jump | takes_request)
        takes_shake = takes_jump & jumps.is_shake & ~is_fresh & ~is_challenge
        is_shaken = jnp.where(begins, takes_shake, annealing.is_shaken)
        return memory._replace(
            descent=memory.descent.restart(problem, self.optimizer, begins, start),
            annealing=annealing._replace(is_shaken=is_shaken),
            requests=requests._replace(is_waiting=requests.is_waiting & ~takes_request),
            n_descents=memory.n_descents + begins,
            n_undefined=memory.n_undefined + (is_fresh & is_lost & (memory.annealing.source == OWN)),
            effort=memory.effort.after_beat(was_challenge),
            is_finished=is_over & ~begins,
        )

    def move_on(self, problem: Problem, iterate: Iterate, context: Context, jumps: Jumps) -> Iterate:
        """Each chain whose descent has ended is judged at its minimum, and begins another."""
        memory = self._noted(iterate.memory)
        lowest = memory.descent.lowest
        height = self._height(memory, lowest.score.value, context)
        endings = self._endings(memory, height, context)

        # List the minima, except where haste may have stopped a descent short of the bottom.
        least_gain = self._haste(context) * height
        is_exact = least_gain <= context.advice.tolerance
        is_minimum = memory.descent.is_at_minimum & is_exact & lowest.score.is_feasible
        table = minima.with_minimum(problem.box, iterate.minima, lowest, is_minimum)

        # Accept, by Eq. 5.
        annealing = memory.annealing.judged(
            self.numbers, lowest, jumps.rise, is_over=endings.is_over, shortfall=_SHORTFALL * least_gain
        )
        origins = self.grouping.origins(annealing.current, endings.is_over, jumps.mingling)
        memory = memory._replace(annealing=annealing._replace(current=origins))

        return Iterate(self._restarted(problem, memory, endings, context, jumps), table)

    def draw(self, solver: Solver, memory: Memory, lanes: AnyArray, clock: jax.Array) -> Jumps:
        """One jump for each lane. The descents keep a clock of their own, since not all their steps count."""
        stream = Stream.at(solver.seed, PLACING - 1 - clock, lanes)
        known = None if memory.known is None else memory.known[:, :1]
        box = solver.problem.box
        jumps = draw_jumps(
            box,
            stream,
            self.numbers,
            self.law,
            n_chains=self.n_chains,
            shake_share=self.shake_share,
            known=known,
        )
        return jumps if self.hints is None else jumps.with_hints(box, stream, self.hints)

    def begin_step(self, block: Block, stage: Stage) -> tuple[Iterate, Context]:
        memory = block.memory.descents
        advice = stage.notes.descents
        record = jnp.minimum(advice.record, feasible_value(memory.best).min())
        challenge = Challenge.of(memory.best, memory.effort)
        context = Context(advice._replace(record=record), challenge, stage.is_last_polish)
        return Iterate(memory, minima.as_table(block.minima, self.n_chains)), context

    def end_step(
        self,
        solver: Solver,
        block: Block,
        iterate: Iterate,
        context: Context,
        evals: AnyArray,
        acceptance: AnyArray,
    ) -> Stepped:
        memory = iterate.memory
        effort = context.challenge.standing(memory.best, memory.effort, context.advice.tolerance)
        memory = memory._replace(n_steps=memory.n_steps + 1, effort=effort)
        chains = block.chains._replace(best=block.chains.best.or_better(tiled(memory.best, solver.width)))
        block = block._replace(
            chains=chains,
            minima=minima.as_list(iterate.minima),
            memory=block.memory._replace(descents=memory),
        )
        return Stepped(
            block=block,
            evals=evals,
            grads=evals * grads_per_eval(solver.problem),
            observation=Observation(
                energies=self.energies(block),
                temperature=memory.annealing.temperature(self.numbers).mean(),
                acceptance=tiled(acceptance, solver.width),
            ),
        )

    def _beat(self, problem: Problem, context: Context, progress: Progress, jumps: Jumps) -> Progress:
        """A few iterations, after which the chains that are done move on."""
        memory = progress.iterate.memory

        def take(sliding: _Sliding, _: None) -> tuple[_Sliding, None]:
            descent, tally = sliding
            evaluation = evaluate_with_slopes(problem, descent.state.trial, descent.unit)
            slid = self.slide(problem, memory._replace(descent=descent), evaluation, context)
            tally = Tally(
                evals=problem.control_flow.apart(tally.evals + slid.evals_made(problem, self.optimizer)),
                n_lower=tally.n_lower + evaluation.lowest.score.beats(descent.lowest.score),
            )
            return _Sliding(slid, tally), None

        first = _Sliding(memory.descent, progress.tally)
        last, _ = jax.lax.scan(take, first, length=self.beat)
        iterate = progress.iterate._replace(memory=memory._replace(descent=last.descent))
        return Progress(self.move_on(problem, iterate, context, jumps), last.tally)

    def step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Stepped:
        problem = solver.problem
        n_beats = self.n_iterations // self.beat
        iterate, context = self.begin_step(block, stage)
        n_lanes = n_beats * self.n_chains
        lanes = block.number * n_lanes + np.arange(n_lanes, dtype=np.int32)
        drawn = self.draw(solver, iterate.memory, lanes, clock=iterate.memory.n_steps[0])

        def take(progress: Progress, first_lane: AnyArray) -> tuple[Progress, None]:
            jumps = jax.tree.map(lambda field: columns_from(field, first_lane, self.n_chains), drawn)
            return self._beat(problem, context, progress, jumps), None

        first = Progress(iterate, Tally(evals=np.int32(0), n_lower=np.zeros(self.n_chains, np.float32)))
        first_lanes = self.n_chains * np.arange(n_beats, dtype=np.int32)
        last, _ = jax.lax.scan(take, first, first_lanes)
        acceptance = last.tally.n_lower / self.n_iterations
        return self.end_step(solver, block, last.iterate, context, last.tally.evals, acceptance)

    def has_finished(self, block: Block, stage: Stage) -> AnyArray:
        return block.memory.descents.is_finished.all()
