"""The islands as a search.

A block is one island, and its step is a shaped jump and, if one is due, a sweep.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, select
from gsa_jax._continuous.islands.adaptation import Adaptation, RestartDraws
from gsa_jax._continuous.islands.energies import Energies, summarize_energies, violation_slack
from gsa_jax._continuous.islands.sweeps import Round, SweepTimes, Windows, are_fruitful
from gsa_jax._continuous.pair import Pair
from gsa_jax._continuous.placing import agreement_tolerance, depth, first_positions
from gsa_jax._continuous.walk import CoordinateMoves
from gsa_jax._core.chains import Chains, Walked
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.rules import longest_gap
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Run, Stage, Turn
from gsa_jax._core.votes import Votes
from gsa_jax._core.walk import Drawn, Walk, for_each_block
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law

_REVIEW_DENSITY = 4  # Reviews for each doubling of the step.
_REVIEW_RANGE = 4  # The longest gap between reviews, over the shortest.
_FULL_TEMPO = 256  # Chains. A smaller island takes more sweeps to see as much, so its clock runs slower.


class Island(NamedTuple):
    age: AnyArray  # In steps. The first evaluates the starts.
    round: Round
    adaptation: Adaptation
    votes: Votes
    surface: AnyArray  # The lowest value among the starts, from which depths are measured.
    temperature: AnyArray
    log_scale: AnyArray  # Of the coordinate jumps at that temperature.
    slack: AnyArray | None  # Violations up to this are ignored.
    is_separable: AnyArray  # A descent has moved some coordinates and left another in place.
    known: AnyArray | None  # x0.

    def tolerance(self, problem: Problem, value: AnyArray) -> AnyArray:
        return agreement_tolerance(problem, self.surface, value)


class Summary(NamedTuple):
    age: AnyArray
    round: Round
    votes: Votes
    is_separable: AnyArray


class Orders(NamedTuple):
    """What the last review tells every island."""

    sweeps: SweepTimes
    record: AnyArray  # The lowest feasible value of the run.
    is_closing: AnyArray = np.False_  # The run's last evaluations are to be spent around its best point.

    @classmethod
    def first(cls, problem: Problem) -> "Orders":
        return cls(SweepTimes.never(), record=problem.worst().value)


class Draws(NamedTuple):
    normal: jax.Array  # The draws from which the shaped jumps were made.
    restart: RestartDraws


def review_gap(solver: Solver, step: AnyArray) -> AnyArray:
    """A review takes as long as some dozens of cheap steps, so they grow rarer as the run goes on."""
    xp = namespace(step)
    longest = longest_gap(solver)
    shortest = 1 if solver.sizes.has_slow_steps else max(longest // _REVIEW_RANGE, 1)
    halvings = longest >> np.arange(longest.bit_length(), dtype=np.int32)
    gaps = np.maximum(halvings, shortest)
    return xp.where(_REVIEW_DENSITY * gaps <= step, gaps, gaps[-1]).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Islands(Walk):
    numbers: Numbers
    law: Law
    coldest: AnyArray  # A round ends when Eq. 14 has fallen to this fraction of its start.
    is_unpolished: AnyArray  # Then sweeps come often and narrow shapes are finer, to do what a polish would.

    def step_cost(self, solver: Solver) -> int:
        """On the host only the shaped jump must be paid for, since a sweep can end after any coordinate."""
        return solver.n_counted if solver.sizes.is_on_host else super().step_cost(solver)

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return first_positions(problem, stream, known)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Pair:
        zero = np.zeros((), problem.value_dtype)
        island = Island(
            age=np.int32(0),
            round=Round.new(problem),
            adaptation=Adaptation.blank(problem),
            votes=Votes.none(problem),
            surface=problem.worst().value,
            temperature=zero,
            log_scale=self.law.log_scale,
            slack=None if problem.limits is None else zero,
            is_separable=self.is_unpolished,
            known=known,
        )
        return Pair(island=for_each_block(island, len(position)))

    def draw(self, problem: Problem, block: Block, stream: Stream, stage: Stage, step: jax.Array) -> Drawn:
        box = problem.box
        island = block.memory.island
        position = block.chains.current.position
        orders = stage.notes.island
        is_sweep_due = orders.sweeps.is_due(step) & ~orders.is_closing

        # Visit, by Eq. 21. At the start, the one trial is the position itself.
        normal = stream.normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype)
        normal = computed_once(normal)
        jump = jnp.where(island.age == 0, position, island.adaptation.shape.trials(box, normal))
        sweep = island.round.draw_sweep(problem, position, stream, self.law, island.log_scale, is_sweep_due)

        # Accept, by Eq. 5.
        rises = self.numbers.rises(stream, 1 + len(sweep.trials), island.temperature)
        moves = CoordinateMoves(sweep, jump, rises, is_whole=is_sweep_due, slack=island.slack)
        return Drawn(moves, island.temperature, Draws(normal, RestartDraws.draw(stream, box)))

    def _cooling(self, n_sweeps: jax.Array, dim: int, width: int) -> jax.Array:
        """Eq. 14, with a tick for each sweep."""
        tempo = min(width / _FULL_TEMPO, 1) / Windows.of(dim).count
        return self.numbers.cooling(1 + tempo * n_sweeps)

    def _reviewed_round(self, problem: Problem, island: Island, energies: Energies, drawn: Drawn) -> Round:
        dim, width = drawn.extras.normal.shape
        lowest = jnp.minimum(energies.lowest.value, island.round.record.value)
        return island.round.reviewed(
            dim,
            width,
            energies,
            has_swept=drawn.moves.is_whole,
            depth=depth(island.surface, lowest),
            tolerance=island.tolerance(problem, lowest),
        )

    def _restarted(
        self,
        problem: Problem,
        island: Island,
        chains: Chains,
        energies: Energies,
        draws: RestartDraws,
        *,
        is_spent: jax.Array,
        cooling: jax.Array,
    ) -> tuple[Island, Chains]:
        """A shape that `is_spent` is replaced. So is the round, if neither shape nor sweeps gain any more."""
        record = island.round.record
        tolerance = island.tolerance(problem, record.value)
        has_gained = record.beats(island.adaptation.to_beat.lowered(tolerance))
        is_stuck = is_spent & ~has_gained & (island.round.credit < 0)
        is_over = is_stuck | (cooling < self.coldest)
        is_spent, is_over = computed_once(jnp.stack([is_spent, is_over]))

        fresh = Adaptation.new(
            problem,
            chains.current,
            energies.lowest,
            draws,
            known=island.known,
            is_new_round=is_over,
            is_fine=self.is_unpolished,
            age=island.age,
        )
        outcome = jnp.where(record.is_feasible, record.value, jnp.inf)
        island = island._replace(
            round=select(is_over, Round.new(problem), island.round),
            adaptation=select(is_spent | is_over | (island.age == 0), fresh, island.adaptation),
            votes=island.votes.cast(outcome, tolerance, is_over),
        )
        # A new round's chains move, since a sweep from their old place would depend on the last round.
        return island, chains.released(is_over, problem.box.clip(fresh.shape.centre))

    def learn(
        self, problem: Problem, block: Block, walked: Walked, drawn: Drawn, stage: Stage, step: jax.Array
    ) -> Block:
        draws = drawn.extras
        dim, width = draws.normal.shape
        energies = summarize_energies(walked)
        island = block.memory.island
        surface = jnp.where(island.surface < jnp.inf, island.surface, energies.lowest.value)
        island = island._replace(surface=surface)

        # Review the sweep, and fit the shape. Both start from the round as it was before the step.
        reviewed = self._reviewed_round(problem, island, energies, drawn)
        adaptation, is_spent = island.adaptation.followed(
            problem,
            energies,
            draws.normal,
            jumps=walked.trials.at(0),
            depth=depth(surface, energies.lowest_jump.value),
            best=jnp.minimum(stage.notes.island.record, island.round.record.value),
        )
        island = island._replace(round=reviewed, adaptation=adaptation)

        cooling = self._cooling(reviewed.n_sweeps, dim, width)
        island, chains = self._restarted(
            problem, island, walked.chains, energies, draws.restart, is_spent=is_spent, cooling=cooling
        )
        island = island._replace(
            age=island.age + 1,
            temperature=(self.numbers.initial_temp * cooling).astype(problem.value_dtype) * energies.spread,
            log_scale=self.law.log_scale_at(cooling.astype(jnp.float32)),
            slack=violation_slack(walked.chains.current.score),
        )
        return block._replace(chains=chains, memory=block.memory._replace(island=island))

    def summarize(self, block: Block) -> Pair:
        island = block.memory.island
        return Pair(island=Summary(island.age, island.round, island.votes, island.is_separable))

    def first_notes(self, solver: Solver) -> Pair:
        return Pair(island=Orders.first(solver.problem))

    def review(self, solver: Solver, run: Run, summary: Pair) -> Turn:
        """A turn ends early if fruitful sweeps use up their credit, since they may have earned more."""
        islands = summary.island
        xp = namespace(islands, run.step)
        has_begun = islands.age[0] > 0
        times = run.turn.notes.island.sweeps.replanned(
            solver.problem.box.dim, solver.width, run.step, islands.round, islands.is_separable
        )
        times = select(has_begun, times, SweepTimes.never())

        gap = review_gap(solver, run.step)
        until_review = gap - run.step % gap
        until_last_sweep = xp.minimum(times.last - run.step, gap)
        n_steps = xp.where(are_fruitful(islands.round), until_last_sweep, until_review)

        best = run.incumbent.score
        record = xp.where(best.is_feasible, best.value, np.inf)
        evidence = islands.votes.evidence(best.value)
        return Turn(
            search=np.int32(0),
            n_steps=xp.where(has_begun, n_steps, 1),
            n_agreeing=evidence.n_agreeing,
            has_converged=evidence.is_conclusive(solver.n_blocks),
            notes=Pair(island=Orders(times, record)),
        )
