"""What the descents of all blocks, taken together, say of the best value."""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._continuous.descents.memory import Advice, Summary
from gsa_jax._continuous.placing import agreement_tolerance
from gsa_jax._core.state import Run
from gsa_jax._problem.problem import Problem

# The rounds that must agree: one for every few chains, within limits.
_CHAINS_PER_VOTE = 8
_FEWEST_AGREEING = 6
_MOST_AGREEING = 8


class Agreement(NamedTuple):
    advice: Advice
    n_agreeing: AnyArray  # Rounds that reached the best value with no help from an island.
    is_decisive: AnyArray
    is_polished: AnyArray  # A descent has ended at a minimum of that value.


def first_advice(problem: Problem) -> Advice:
    return Advice(record=np.array(np.inf, problem.value_dtype), tolerance=np.zeros((), problem.value_dtype))


def weigh(problem: Problem, run: Run, summary: Summary) -> Agreement:
    xp = namespace(summary)
    best = run.incumbent.score
    record = xp.where(best.is_feasible, best.value, np.inf)
    tolerance = agreement_tolerance(problem, summary.surface.min(), record)

    def is_at_record(value: AnyArray) -> AnyArray:
        return (value <= record + tolerance) & (value < np.inf)

    finished = xp.where(is_at_record(summary.votes.best), summary.votes.n_agreeing, 0)
    n_agreeing = (finished + is_at_record(summary.own_best)).sum(dtype=np.int32)
    n_needed = min(max(summary.own_best.size // _CHAINS_PER_VOTE, _FEWEST_AGREEING), _MOST_AGREEING)
    return Agreement(
        advice=Advice(record, tolerance),
        n_agreeing=n_agreeing,
        is_decisive=n_agreeing >= n_needed,
        is_polished=is_at_record(summary.lowest_minimum).any(),
    )
