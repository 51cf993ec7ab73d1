"""The default method: descents first, and if they do not settle the problem, descents and islands in turn.

Work is counted in arithmetic operations on one block, and never by the clock, so a run is the same on any
machine.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._continuous.descents.agreement import Agreement, first_advice, weigh
from gsa_jax._continuous.descents.memory import Advice
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._continuous.exchange import PartneredIslands
from gsa_jax._continuous.islands.search import Orders
from gsa_jax._continuous.pair import Pair
from gsa_jax._core.count import Count
from gsa_jax._core.evidence import Evidence
from gsa_jax._core.loop import affordable_steps
from gsa_jax._core.method import Method
from gsa_jax._core.polish import POLISH_ITERATIONS
from gsa_jax._core.rules import Rules
from gsa_jax._core.search import Search
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Report, Run, Survey, Turn
from gsa_jax._core.votes import Votes
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

DESCENTS = np.int32(0)
ISLANDS = np.int32(1)

# Most descents end in the widest basin, which need not be the lowest. So their agreement counts only after a
# floor of work, and after this many times the work that it took to find the best value.
_CONFIRMING = 1.5

# In the opening, the descents run alone. It lasts up to the floor, and with no limit set it goes on while
# they look likely to settle the problem.
_FEWEST_DESCENTS = 12  # It also lasts until each chain has made this many.
_LONGEST_OPENING = 2e9  # The operations up to which it goes on: about what compiling the islands takes.
_OPENING_STEPS = 1 / 8  # The most that it takes of a limit in steps.
_OPENING_EVALS = 1 / 4  # The most that it takes of a limit in evaluations.
_TURN_GROWTH = 1 / 4  # A turn's share of the steps so far. Below half the floor, the share is 1.

_RECENT = 2.0  # A record is recent until the run has done this many times the work that it took to find.
_FLAT_SHARE = 0.03  # The descents' share while their best point lies on a plateau.
_CLOSING_STEPS = 6  # Then the islands' last steps within a budget keep close to that point.
_EVALS_PER_RESERVED = 20  # The last polish reserves at most one in this many of `max_evals`.


class Shares(NamedTuple):
    """The descents' share of the work."""

    leading: float  # While the record is theirs and recent, or no point is feasible.
    level: float  # While the record is theirs, and old.
    trailing: float  # While the record is the islands'.


class Ledger(NamedTuple):
    """The work so far, and who has gained by it."""

    evals: Count  # At the last review.
    work: AnyArray
    work_at_record: AnyArray
    is_descents_record: AnyArray
    balance: AnyArray  # What the descents are owed.
    is_opening: AnyArray
    is_polished: AnyArray  # The run has converged on a finished descent.

    @property
    def is_record_recent(self) -> AnyArray:
        return self.work < _RECENT * self.work_at_record


class Notes(NamedTuple):
    descents: Advice
    island: Orders
    ledger: Ledger


def _pooled(agreement: Agreement, islands: Votes) -> Evidence:
    """The rounds of both searches together."""
    xp = namespace(agreement)
    record = agreement.advice.record
    by_islands = islands.evidence(record)
    n_by_island = xp.where(by_islands.has_survived, islands.count_at(record), 0)
    # An island is offered its descents' record, so one of its rounds may only be a copy.
    n_copies = (agreement.n_agreeing > 0) & (n_by_island > 0)
    return agreement._replace(
        n_agreeing=agreement.n_agreeing + n_by_island - n_copies,
        n_rounds=agreement.n_rounds + by_islands.n_rounds,
    ).evidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sharing(Method):
    descents: Descents
    islands: PartneredIslands
    opens_with_descents: AnyArray
    shares: Shares = static_field()
    operations: Pair = static_field()  # In one evaluation.
    floor: float = static_field()  # In operations.
    caution: float = static_field()
    fewest_descents: int = static_field()  # Of each chain: a second floor.

    @property
    def searches(self) -> tuple[Search, ...]:
        return self.descents, self.islands

    @property
    def polish_search(self) -> int:
        return int(DESCENTS)

    @property
    def n_minima(self) -> int:
        return self.descents.n_minima

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.islands.place(problem, stream, known)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Pair:
        memory = self.islands.first_memory(problem, position, known)
        return memory._replace(descents=self.descents.first_memory(problem, position, known))

    def summarize(self, block: Block) -> Pair:
        return self.islands.summarize(block)._replace(descents=self.descents.summarize(block))

    def _iteration_evals(self, problem: Problem) -> int:
        """The evaluations in one iteration of one block's descents."""
        return self.descents.n_chains * self.descents.optimizer.cost(problem)

    def polish_reserve(self, solver: Solver, max_evals: int) -> int:
        wanted = POLISH_ITERATIONS * self._iteration_evals(solver.problem) * solver.n_blocks
        return min(wanted, max_evals // _EVALS_PER_RESERVED)

    def surveyed(self, run: Run, report: Report) -> Survey:
        """The islands' starts, until the descents have made more."""
        by_descents = report.summary.descents.survey
        earlier = super().surveyed(run, report)
        is_better = self.opens_with_descents | (by_descents.n_starts > earlier.n_starts)
        return select(is_better, by_descents, earlier)

    def needs_polish(self, turn: Turn) -> AnyArray:
        return ~turn.notes.ledger.is_polished

    def is_polished(self, summary: Pair) -> AnyArray:
        return summary.descents.is_finished.all()

    def first_turn(self, solver: Solver) -> Turn:
        ledger = Ledger(
            evals=Count.of(0),
            work=np.float32(0),
            work_at_record=np.float32(0),
            is_descents_record=np.False_,
            balance=np.float32(0),
            is_opening=self.opens_with_descents,
            is_polished=np.False_,
        )
        notes = Notes(first_advice(solver.problem), Orders.first(solver.problem), ledger)
        return Turn(select(self.opens_with_descents, DESCENTS, ISLANDS), n_steps=np.int32(1), notes=notes)

    def _descents_share(self, run: Run, ledger: Ledger) -> AnyArray:
        xp = namespace(run.step)
        share = xp.where(ledger.is_record_recent, self.shares.leading, self.shares.level)
        share = xp.where(ledger.is_descents_record, share, self.shares.trailing)
        return xp.where(run.incumbent.score.is_feasible, share, self.shares.leading)

    def _booked(self, solver: Solver, run: Run, agreement: Agreement) -> Ledger:
        """The ledger, with the work and the gains of the turn that has just ended."""
        xp = namespace(run.step)
        notes = run.turn.notes
        ledger = notes.ledger
        is_descents_turn = run.turn.search == DESCENTS
        # A turn in which the host knew every value already must cost something, or it could repeat for ever.
        evals = xp.maximum(ledger.evals.short_of(run.evals), 1).astype(np.float32) / solver.n_blocks
        operations = xp.where(is_descents_turn, self.operations.descents, self.operations.island)
        spent = evals * operations.astype(np.float32)
        work = ledger.work + spent

        is_new_record = agreement.advice.record < notes.descents.record - agreement.advice.tolerance
        is_descents_gain = ledger.is_opening | agreement.n_agreeing.any()
        ledger = ledger._replace(
            evals=run.evals,
            work=work,
            work_at_record=xp.where(is_new_record, work, ledger.work_at_record),
            is_descents_record=xp.where(is_new_record, is_descents_gain, ledger.is_descents_record),
        )

        share = self._descents_share(run, ledger)
        is_futile = agreement.is_flat & run.incumbent.score.is_feasible
        share = xp.where(is_futile, _FLAT_SHARE, share)
        balance = ledger.balance + xp.where(is_descents_turn, -spent, spent * share / (1 - share))
        return ledger._replace(balance=xp.where(ledger.is_opening, xp.maximum(balance, 0), balance))

    def _opening_steps_left(self, solver: Solver, rules: Rules, run: Run) -> AnyArray:
        xp = namespace(run.step)
        by_steps = xp.minimum(rules.n_steps, rules.patience) * np.float32(_OPENING_STEPS)
        by_evals = rules.max_evals.roughly() * np.float32(_OPENING_EVALS / self.descents.step_cost(solver))
        return xp.minimum(by_steps, by_evals).astype(np.int32) - run.step

    def _has_descended(self, ledger: Ledger, n_descents: AnyArray) -> AnyArray:
        return (n_descents >= self.fewest_descents) | (ledger.work >= _LONGEST_OPENING)

    def _is_promising(
        self, rules: Rules, ledger: Ledger, evidence: Evidence, n_descents: AnyArray
    ) -> AnyArray:
        """Whether the descents may yet settle the problem alone."""
        is_gaining = ledger.is_record_recent | (evidence.n_agreeing > 1)
        is_past_floors = (ledger.work >= self.floor) & self._has_descended(ledger, n_descents)
        is_early = ~is_past_floors | (n_descents < _FEWEST_DESCENTS)
        return is_early | (rules.may_converge & is_gaining & (ledger.work < _LONGEST_OPENING))

    def _is_past_floors(self, ledger: Ledger, agreement: Agreement, n_descents: AnyArray) -> AnyArray:
        """The same value at many places may be a plateau, in which a narrow basin has yet to be met."""
        has_descended = self._has_descended(ledger, n_descents) | ~agreement.is_scattered
        return (ledger.work >= self.floor) & has_descended

    def _count_descents_steps(
        self, solver: Solver, rules: Rules, run: Run, ledger: Ledger, opening_steps_left: AnyArray
    ) -> AnyArray:
        """The steps that the descents take next. If this is not positive, the turn is the islands'."""
        xp = namespace(run.step)
        longest = solver.sizes.longest_gap

        step_evals = self.descents.n_iterations * self._iteration_evals(solver.problem)
        step_work = step_evals * self.operations.descents
        n_owed = xp.ceil(xp.minimum(ledger.balance / step_work, longest)).astype(np.int32)

        growth = xp.where(2 * ledger.work < self.floor, 1, _TURN_GROWTH)
        n_opening = xp.minimum(1 + (run.step * growth).astype(np.int32), opening_steps_left)

        n_affordable = affordable_steps(solver, run, DESCENTS, rules.annealing_evals)
        n_wanted = xp.where(ledger.is_opening, xp.minimum(n_opening, longest), n_owed)
        return xp.minimum(n_wanted, n_affordable)

    def _review_islands(
        self, solver: Solver, rules: Rules, run: Run, summary: Pair, is_flat: AnyArray
    ) -> Turn:
        """On a plateau they do the descents' work too: they sweep often, then refine the best point."""
        islands = summary.island._replace(is_separable=summary.island.is_separable | is_flat)
        turn = self.islands.review(solver, run, summary._replace(island=islands))
        evals_left = run.evals.short_of(rules.annealing_evals)
        is_closing = is_flat & (evals_left < _CLOSING_STEPS * solver.n_counted)
        return turn._replace(notes=Pair(island=turn.notes.island._replace(is_closing=is_closing)))

    def next_turn(self, solver: Solver, rules: Rules, run: Run, summary: Pair) -> Turn:
        n_descents = summary.descents.n_descents.mean()
        agreement = weigh(solver.problem, run, summary.descents)
        islands_turn = self._review_islands(solver, rules, run, summary, agreement.is_flat)
        ledger = self._booked(solver, run, agreement)
        evidence = _pooled(agreement, summary.island.votes)

        # Decide whether the run and the opening go on.
        opening_steps_left = self._opening_steps_left(solver, rules, run)
        is_floor_waived = rules.may_converge & (opening_steps_left <= 0)
        is_past_floor = self._is_past_floors(ledger, agreement, n_descents) | is_floor_waived
        has_waited = is_past_floor & (ledger.work >= _CONFIRMING * ledger.work_at_record)
        has_converged = has_waited & evidence.is_conclusive(solver.n_blocks, self.caution)
        has_converged |= run.turn.has_converged & (ledger.work_at_record < ledger.work)  # Until a new record.
        is_promising = self._is_promising(rules, ledger, evidence, n_descents)
        ledger = ledger._replace(
            is_opening=ledger.is_opening & (opening_steps_left > 0) & ~has_converged & is_promising,
            is_polished=rules.may_converge & has_converged & agreement.is_polished.any(),
        )

        # Choose the search. After the opening, only the islands' steps count towards `n_steps`.
        n_descents_steps = self._count_descents_steps(solver, rules, run, ledger, opening_steps_left)
        search, n_steps, is_counted = select(
            n_descents_steps > 0,
            (DESCENTS, n_descents_steps, ledger.is_opening),
            (ISLANDS, islands_turn.n_steps, np.True_),
        )
        return Turn(
            search=search,
            n_steps=n_steps,
            is_counted=is_counted,
            n_agreeing=evidence.n_agreeing,
            has_converged=has_converged,
            notes=Notes(agreement.advice, islands_turn.notes.island, ledger),
        )
