"""Basin hopping as the islands' helper: its share of the work, and when the two have converged."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._continuous.hopping.kernel import BasinHopping
from gsa_jax._continuous.hopping.review import Agreement, Summary, first_notes, weigh
from gsa_jax._continuous.islands.kernel import Islands
from gsa_jax._continuous.tuning import Shares
from gsa_jax._core.agreement import Evidence, Votes
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Kernel, Review
from gsa_jax._core.polish import POLISH_ITERATIONS
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Report, Run, Survey
from gsa_jax._problem.problem import Problem

# Most descents end in the widest basin, which need not be the lowest. So their agreement counts only after a
# least amount of work, and after this many times the work that it took to find the best value. Work is in
# operations, so a cheap objective gets thousands of descents, and a dear one pays nothing more.
_CONFIRMING = 1.5

# The descents run alone for that least work. They go on while each turn sets a record, and with no limit set
# while they may settle the problem.
_FEWEST_DESCENTS = 12  # They also go on until each chain has made this many.
_LONGEST_ALONE = 2e9  # The operations up to which they go on: about what compiling the islands takes.
_STEPS_ALONE = 1 / 8  # The most that they take of a limit in steps.
_EVALS_ALONE = 1 / 4  # The most that they take of a limit in evaluations.
_TURN_GROWTH = 1 / 4  # A turn's share of the steps so far. Below half the least work, the share is 1.

_RECENT = 2.0  # A record is recent until the run has done this many times the work that it took to find.
_FLAT_SHARE = 0.03  # Their share while their best point lies on a plateau.
_EVALS_PER_RESERVED = 20  # The last polish reserves at most one in this many of `max_evals`.


class SharingNotes(NamedTuple):
    record: AnyArray  # The lowest feasible value of the run.
    tolerance: AnyArray  # Values this close to it agree.
    is_alone: AnyArray  # The islands have yet to be given a turn.
    work_at_record: AnyArray = np.float32(0)
    holds_record: AnyArray = np.False_  # The descents found it.
    is_flat: AnyArray = np.False_


def _pooled(agreement: Agreement, islands: Votes) -> Evidence:
    """The rounds of both searches together."""
    xp = namespace(agreement)
    record = agreement.notes.record
    by_islands = islands.evidence(record)
    n_by_island = xp.where(by_islands.has_survived, islands.count_at(record), 0)
    # An island is offered its descents' record, so one of its rounds may only be a copy.
    n_copies = (agreement.n_agreeing > 0) & (n_by_island > 0)
    return agreement._replace(
        n_agreeing=agreement.n_agreeing + n_by_island - n_copies,
        n_rounds=agreement.n_rounds + by_islands.n_rounds,
    ).evidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PartneredHopping(BasinHopping):
    begins_alone: AnyArray
    shares: Shares = jax.tree.static()
    least_work: float = jax.tree.static()  # In operations on each block.

    def polish_reserve(self, ensemble: Ensemble, max_evals: int) -> int:
        wanted = POLISH_ITERATIONS * self.step_cost(ensemble) // self.n_iterations
        return min(wanted, max_evals // _EVALS_PER_RESERVED)

    def surveyed(self, run: Run, report: Report) -> Survey:
        """The islands' starts, until the descents have made more."""
        own = super().surveyed(run, report)
        earlier = Kernel.surveyed(self, run, report)
        return select(self.begins_alone | (own.n_starts > earlier.n_starts), own, earlier)

    def first_review(self, problem: Problem) -> Review:
        notes = SharingNotes(*first_notes(problem), is_alone=self.begins_alone)
        return Review(notes=notes, runs_alone=self.begins_alone)

    def _with_record(self, last: SharingNotes, agreement: Agreement, work: AnyArray) -> SharingNotes:
        """With any record that the last turn has set."""
        xp = namespace(work)
        record, tolerance = agreement.notes
        is_new_record = record < last.record - tolerance
        is_own_gain = last.is_alone | agreement.n_agreeing.any()
        return last._replace(
            record=record,
            tolerance=tolerance,
            work_at_record=xp.where(is_new_record, work, last.work_at_record),
            holds_record=xp.where(is_new_record, is_own_gain, last.holds_record),
            is_flat=agreement.is_flat,
        )

    def _share(self, run: Run, notes: SharingNotes, is_record_recent: AnyArray) -> AnyArray:
        xp = namespace(run.step)
        share = xp.where(is_record_recent, self.shares.leading, self.shares.level)
        share = xp.where(notes.holds_record, share, self.shares.trailing)
        share = xp.where(notes.is_flat, _FLAT_SHARE, share)
        return xp.where(run.incumbent.score.is_feasible, share, self.shares.leading)

    def _steps_left_alone(self, ensemble: Ensemble, rules: Rules, run: Run) -> AnyArray:
        xp = namespace(run.step)
        by_steps = xp.minimum(rules.n_steps, rules.patience) * np.float32(_STEPS_ALONE)
        by_evals = rules.max_evals.roughly() * np.float32(_EVALS_ALONE / self.least_cost(ensemble))
        return xp.minimum(by_steps, by_evals).astype(np.int32) - run.step

    def _has_descended(self, work: AnyArray, summary: Summary) -> AnyArray:
        return (summary.n_descents.mean() >= self.fewest_descents) | (work >= _LONGEST_ALONE)

    def _has_searched(self, work: AnyArray, summary: Summary, agreement: Agreement) -> AnyArray:
        """One value at many places may be a plateau, in which a narrow basin has yet to be met."""
        return (work >= self.least_work) & (self._has_descended(work, summary) | ~agreement.is_scattered)

    def _is_promising(self, work: AnyArray, summary: Summary, is_gaining: AnyArray) -> AnyArray:
        """Whether the descents may yet settle the problem alone."""
        is_early = (work < self.least_work) | ~self._has_descended(work, summary)
        is_early |= summary.n_descents.mean() < _FEWEST_DESCENTS
        return is_early | (is_gaining & (work < _LONGEST_ALONE))

    def _turn_alone(self, run: Run, work: AnyArray, steps_left: AnyArray) -> AnyArray:
        xp = namespace(run.step)
        growth = xp.where(2 * work < self.least_work, 1, _TURN_GROWTH)
        return xp.minimum(1 + (run.step * growth).astype(np.int32), steps_left)

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        assert run.turn.work is not None
        xp = namespace(run.step)
        work = run.turn.work.done
        summary = summaries[self.name]
        agreement = weigh(ensemble.problem, run, summary)
        evidence = _pooled(agreement, summaries[Islands.name].votes)
        notes = self._with_record(run.turn.notes[self.name], agreement, work)
        is_record_recent = work < _RECENT * notes.work_at_record
        steps_left_alone = self._steps_left_alone(ensemble, rules, run)

        # Has the run converged?
        has_searched = self._has_searched(work, summary, agreement)
        has_searched |= rules.may_converge & (steps_left_alone <= 0)
        has_waited = has_searched & (work >= _CONFIRMING * notes.work_at_record)
        has_converged = has_waited & evidence.is_conclusive(ensemble.n_blocks, self.caution)
        has_converged |= run.turn.has_converged & (notes.work_at_record < work)  # Until a new record.

        # Do the descents go on alone?
        may_settle = rules.may_converge & (is_record_recent | (evidence.n_agreeing > 1))
        is_gaining = may_settle | (notes.work_at_record == work)
        is_promising = self._is_promising(work, summary, is_gaining)
        is_alone = notes.is_alone & is_promising & (steps_left_alone > 0) & ~has_converged

        longest = ensemble.sizes.longest_gap
        n_steps = xp.where(is_alone, self._turn_alone(run, work, steps_left_alone), longest)
        return Review(
            n_steps=xp.minimum(n_steps, longest),
            notes=notes._replace(is_alone=is_alone),
            n_agreeing=evidence.n_agreeing,
            has_converged=has_converged,
            needs_polish=~(rules.may_converge & has_converged & agreement.is_polished.any()),
            share=self._share(run, notes, is_record_recent),
            runs_alone=is_alone,
        )
