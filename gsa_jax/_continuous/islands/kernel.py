"""The islands as a kernel: an evolution strategy, with the paper's sweeps.

A block is one island. Move 0 of its step is a jump of the whole point, drawn from a Gaussian that the island
learns. If a sweep is due, the later moves try one coordinate each. One loop makes them all, so the objective
is compiled once, and the jump is judged last, so that the loop only ever writes one row.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, put_rows, row_at, rows_from, select
from gsa_jax._continuous.gsa import Sweep, best_trial
from gsa_jax._continuous.islands.adaptation import Adaptation, RestartDraws
from gsa_jax._continuous.islands.energies import Energies, summarize_energies, violation_slack
from gsa_jax._continuous.islands.sweeps import Round, SweepTimes, SweepTrials, Windows, are_fruitful
from gsa_jax._core.agreement import Votes, agreement_tolerance, depth
from gsa_jax._core.chains import Chains, Points, Walked, accepts, offer
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Proposer, Review, Step, Stepped, for_each_block
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Use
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


class Notes(NamedTuple):
    """What the last review tells every island."""

    sweeps: SweepTimes
    record: AnyArray  # The lowest feasible value of the run.
    is_closing: AnyArray = np.False_  # The run's last evaluations are to be spent around its best point.


class Moves(NamedTuple):
    normal: jax.Array  # The draws from which the jumps were made.
    jump: jax.Array
    sweep: SweepTrials
    is_sweep_due: AnyArray
    rises: jax.Array  # How far uphill each chain may go on each move.
    restart: RestartDraws

    @property
    def n_made(self) -> jax.Array:
        return jnp.where(self.is_sweep_due, len(self.rises), 1)

    def rows(self, move: AnyArray) -> tuple[AnyArray, jax.Array, jax.Array]:
        """The coordinate that a move changes, and its old and new values. For the jump they are the same."""
        row = jnp.maximum(move - 1, 0)
        old = row_at(self.sweep.start, row)
        new = jnp.where(move == 0, old, row_at(self.sweep.trials, row))
        return self.sweep.first + row, old, new


def review_gap(ensemble: Ensemble, step: AnyArray) -> AnyArray:
    """A review takes as long as some dozens of cheap steps, so they grow rarer as the run goes on."""
    xp = namespace(step)
    longest = ensemble.longest_gap
    shortest = 1 if ensemble.is_serial else max(longest // _REVIEW_RANGE, 1)
    halvings = longest >> np.arange(longest.bit_length(), dtype=np.int32)
    gaps = np.maximum(halvings, shortest)
    return xp.where(_REVIEW_DENSITY * gaps <= step, gaps, gaps[-1]).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Islands(Proposer):
    numbers: Numbers
    law: Law
    coldest: AnyArray  # A round ends when Eq. 14 has fallen to this fraction of its start.
    is_unpolished: AnyArray  # Then sweeps come often and narrow shapes are finer, to do what a polish would.

    name = "island"
    masks_steps = True

    def least_cost(self, ensemble: Ensemble) -> int:
        """On the host only the jump must be paid for, since a sweep can end after any coordinate."""
        return ensemble.n_counted if ensemble.is_on_host else self.step_cost(ensemble)

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Island:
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
        return for_each_block(island, len(position))

    def draw(self, step: Step) -> tuple[Moves, Sweep]:
        problem = step.problem
        box = problem.box
        stream = step.stream()
        island = step.block.memory[self.name]
        current = step.block.chains.current
        position = current.position
        notes = step.stage.notes[self.name]
        is_sweep_due = notes.sweeps.is_due(step.number) & ~notes.is_closing

        # Visit, by Eq. 21. At the start, the one trial is the position itself.
        normal = stream.normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype)
        normal = computed_once(normal)
        jump = jnp.where(island.age == 0, position, island.adaptation.shape.trials(box, normal))
        sweep = island.round.draw_sweep(problem, position, stream, self.law, island.log_scale, is_sweep_due)

        # Solve Eq. 5 for the rise that each move may make.
        rises = self.numbers.rises(stream, 1 + len(sweep.trials), island.temperature)
        moves = Moves(normal, jump, sweep, is_sweep_due, rises, RestartDraws.draw(stream, box))
        return moves, Sweep.begin(current, len(rises))

    def walk(self, step: Step, sweep: Sweep) -> Sweep:
        moves = step.drawn
        move = functools.partial(self.make_move, step)
        return step.problem.control_flow.first_or_all(move, sweep, len(moves.rises), moves.is_sweep_due)

    def goes_on(self, step: Step, sweep: Sweep, move: AnyArray) -> AnyArray:
        return (move < step.drawn.n_made) & (step.stage.budget >= step.ensemble.width)

    def propose(self, step: Step, sweep: Sweep, move: AnyArray) -> tuple[Sweep, jax.Array]:
        coordinate, _, new = step.drawn.rows(move)
        position = step.problem.control_flow.put_row(sweep.current.position, coordinate, new)
        trial = jnp.where(move == 0, step.drawn.jump, position)
        return sweep._replace(current=sweep.current._replace(position=position)), trial

    def observe(self, step: Step, sweep: Sweep, move: AnyArray, found: Score) -> Sweep:
        trial, score = sweep.current
        slack = step.block.memory[self.name].slack
        is_accepted = accepts(found, score, row_at(step.drawn.rises, move), slack) & (move > 0)
        coordinate, old, new = step.drawn.rows(move)
        position = step.problem.control_flow.put_row(trial, coordinate, jnp.where(is_accepted, new, old))
        return sweep.with_score(step.problem, move, found)._replace(
            current=Points(position, select(is_accepted, found, score)),
            n_accepted=sweep.n_accepted + is_accepted,
        )

    def _walked(self, step: Step, sweep: Sweep) -> Walked:
        """Record the sweep's best trial, and judge the jump."""
        moves = step.drawn
        first, start, trials = moves.sweep
        final = sweep.current.position
        scores = sweep.scores.at(slice(1, None))
        rows = best_trial(start, trials, rows_from(final, first, len(start)), scores)
        best = Points(put_rows(final, first, rows), scores.lowest(axis=0))
        chains = Chains(sweep.current, step.block.chains.best.or_better(best))

        jump = Points(moves.jump, sweep.scores.at(0))
        chains, is_accepted = offer(chains, jump, moves.rises[0], step.block.memory[self.name].slack)
        acceptance = (sweep.n_accepted + is_accepted) / jnp.float32(moves.n_made)
        return Walked(chains, acceptance, moves.n_made, trials=sweep.scores)

    def _cooling(self, n_sweeps: jax.Array, dim: int, width: int) -> jax.Array:
        """Eq. 14, with a tick for each sweep."""
        tempo = min(width / _FULL_TEMPO, 1) / Windows.of(dim).count
        return self.numbers.cooling(1 + tempo * n_sweeps)

    def _reviewed_round(self, problem: Problem, island: Island, energies: Energies, moves: Moves) -> Round:
        dim, width = moves.normal.shape
        lowest = jnp.minimum(energies.lowest.value, island.round.record.value)
        return island.round.reviewed(
            dim,
            width,
            energies,
            has_swept=moves.is_sweep_due,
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
        island = island._replace(
            round=select(is_over, Round.new(problem), island.round),
            adaptation=select(is_spent | is_over | (island.age == 0), fresh, island.adaptation),
            votes=island.votes.cast(record.feasible_value, tolerance, is_over),
        )
        # A new round's chains move, since a sweep from their old place would depend on the last round.
        return island, chains.released(is_over, problem.box.clip(fresh.shape.centre))

    def learn(self, step: Step, sweep: Sweep) -> Stepped:
        problem = step.problem
        moves = step.drawn
        dim, width = moves.normal.shape
        walked = self._walked(step, sweep)
        energies = summarize_energies(walked)
        island = step.block.memory[self.name]
        stepped = step.ended(walked, island.temperature)
        surface = jnp.where(island.surface < jnp.inf, island.surface, energies.lowest.value)
        island = island._replace(surface=surface)

        # Review the sweep, and fit the shape. Both start from the round as it was before the step.
        reviewed = self._reviewed_round(problem, island, energies, moves)
        adaptation, is_spent = island.adaptation.followed(
            problem,
            energies,
            moves.normal,
            jumps=walked.trials.at(0),
            depth=depth(surface, energies.lowest_jump.value),
            best=jnp.minimum(step.stage.notes[self.name].record, island.round.record.value),
        )
        island = island._replace(round=reviewed, adaptation=adaptation)

        cooling = self._cooling(reviewed.n_sweeps, dim, width)
        island, chains = self._restarted(
            problem, island, walked.chains, energies, moves.restart, is_spent=is_spent, cooling=cooling
        )
        island = island._replace(
            age=island.age + 1,
            temperature=(self.numbers.initial_temp * cooling).astype(problem.value_dtype) * energies.spread,
            log_scale=self.law.log_scale_at(cooling.astype(jnp.float32)),
            slack=violation_slack(walked.chains.current.score),
        )
        return stepped._replace(block=stepped.block.with_memory(self.name, island)._replace(chains=chains))

    def summarize(self, block: Block) -> Summary:
        island = block.memory[self.name]
        return Summary(island.age, island.round, island.votes, island.is_separable)

    def first_review(self, problem: Problem) -> Review:
        return Review(notes=Notes(SweepTimes.never(), record=problem.worst().value))

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        """A turn ends early if fruitful sweeps use up their credit, since they may have earned more."""
        islands = summaries[self.name]
        xp = namespace(islands, run.step)
        has_begun = islands.age[0] > 0
        times = run.turn.notes[self.name].sweeps.replanned(
            ensemble.problem.box.dim, ensemble.width, run.step, islands.round, islands.is_separable
        )
        times = select(has_begun, times, SweepTimes.never())

        gap = review_gap(ensemble, run.step)
        until_review = gap - run.step % gap
        until_last_sweep = xp.minimum(times.last - run.step, gap)
        n_steps = xp.where(are_fruitful(islands.round), until_last_sweep, until_review)

        best = run.incumbent.score
        evidence = islands.votes.evidence(best.value)
        return Review(
            n_steps=xp.where(has_begun, n_steps, 1),
            notes=Notes(times, best.feasible_value),
            n_agreeing=evidence.n_agreeing,
            has_converged=evidence.is_conclusive(ensemble.n_blocks),
        )
