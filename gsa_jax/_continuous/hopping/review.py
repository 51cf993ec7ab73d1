"""What the descents of all blocks, taken together, say of the best value."""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._continuous.hopping.jumps import Effort
from gsa_jax._core.agreement import Evidence, Votes, agreement_tolerance
from gsa_jax._core.chains import RADIUS, Points
from gsa_jax._core.state import Run, Survey
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem


class Summary(NamedTuple):
    votes: Votes
    round_best: AnyArray  # Of the rounds that are under way.
    own_best: AnyArray  # The same, or inf for one that began from another's point.
    minima: Points
    surface: AnyArray
    n_descents: AnyArray
    n_undefined: AnyArray
    best: AnyArray
    effort: Effort

    @property
    def survey(self) -> Survey:
        """Each round began at a fresh start, and one whose start was undefined ended there."""
        n_rounds = self.votes.n_rounds.sum(dtype=np.int32) + (self.own_best < np.inf).sum(dtype=np.int32)
        n_undefined = self.n_undefined.sum(dtype=np.int32)
        n_starts = namespace(self).maximum(n_rounds, n_undefined)
        return Survey.of_starts(self.surface)._replace(n_starts=n_starts, n_undefined=n_undefined)


class Notes(NamedTuple):
    """What the last review tells every block."""

    record: AnyArray  # The lowest feasible value of the run.
    tolerance: AnyArray  # Values this close to it agree.


class Agreement(NamedTuple):
    notes: Notes
    n_agreeing: AnyArray  # For each block: rounds that reached the best value from a start of their own.
    is_polished: AnyArray  # For each block: a descent has ended at a minimum of that value.
    is_scattered: AnyArray  # Such minima lie at more than one place.
    is_flat: AnyArray  # No descent has slid down to the best point that they saw: it is on a plateau.
    n_rounds: AnyArray
    has_survived: AnyArray  # A challenge.

    @property
    def evidence(self) -> Evidence:
        """Blocks are independent too, so one that has reached the best value by any means counts once."""
        by_block = namespace(self).maximum(self.n_agreeing, self.is_polished)
        return Evidence(by_block.sum(dtype=np.int32), self.n_rounds, self.has_survived)


def first_notes(problem: Problem) -> Notes:
    return Notes(record=np.array(np.inf, problem.value_dtype), tolerance=np.zeros((), problem.value_dtype))


def _are_scattered(box: Box, position: AnyArray, is_chosen: AnyArray) -> AnyArray:
    """Whether the chosen positions, of (blocks, D, n), are further apart than those of one minimum."""
    xp = namespace(box, position, is_chosen)
    highest = xp.where(is_chosen[:, None], position, -np.inf).max(axis=(0, 2))
    lowest = xp.where(is_chosen[:, None], position, np.inf).min(axis=(0, 2))
    return (highest - lowest > RADIUS * box.length[:, 0]).any()


def weigh(problem: Problem, run: Run, summary: Summary) -> Agreement:
    xp = namespace(summary)
    record = run.incumbent.score.feasible_value
    tolerance = agreement_tolerance(problem, summary.surface.min(), record)

    def is_at_record(value: AnyArray) -> AnyArray:
        return (value <= record + tolerance) & (value < np.inf)

    finished = xp.where(is_at_record(summary.votes.best), summary.votes.n_agreeing, 0)
    n_under_way = (summary.own_best < np.inf).sum(dtype=np.int32)
    holds_record = is_at_record(summary.best).any(axis=1)
    is_record_minimum = is_at_record(summary.minima.score.value)
    reached = summary.votes.best, summary.round_best, summary.minima.score.value
    lowest_reached = xp.stack([values.min() for values in reached]).min()
    has_slope = lowest_reached <= summary.best.min() + tolerance
    has_descended = (summary.n_descents > 1).any()  # An island's request may have cut the first short.
    return Agreement(
        notes=Notes(record, tolerance),
        n_agreeing=(finished + is_at_record(summary.own_best)).sum(axis=1, dtype=np.int32),
        is_polished=is_record_minimum.any(axis=1),
        is_scattered=_are_scattered(problem.box, summary.minima.position, is_record_minimum),
        is_flat=has_descended & ~has_slope,
        n_rounds=summary.votes.n_rounds.sum(dtype=np.int32) + n_under_way,
        has_survived=(holds_record & summary.effort.has_survived).any(),
    )
