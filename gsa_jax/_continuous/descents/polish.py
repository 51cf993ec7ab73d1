"""Descents that do not jump, as the last polish of a walk."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, power_of_two_below
from gsa_jax._continuous.descents.descent import Descent, Optimizer
from gsa_jax._continuous.descents.slopes import evaluate_with_slopes, grads_per_eval
from gsa_jax._core.chains import Refined
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout
from gsa_jax._core.polish import Polish, count_starts
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem

UNLIMITED_EVALS = 2**62  # Stands in for a `max_evals` that is not set.

_MOST_ITERATIONS = 8  # In one scan, after which an accelerator waits to hear whether all are done.
_FEWEST_SCANS = 200  # `max_evals` should pay for this many, before it pays for longer ones.


class _Progress(NamedTuple):
    descent: Descent
    evals: AnyArray  # For all the starts.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slides:
    """Descends from each start until all are done, or the budget is spent."""

    optimizer: Optimizer
    n_iterations: int = static_field()  # In one scan.

    def cost(self, problem: Problem) -> int:
        return self.n_iterations * self.optimizer.cost(problem)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        def iterate(progress: _Progress, _: None) -> tuple[_Progress, None]:
            descent = progress.descent
            evaluation = evaluate_with_slopes(problem, descent.state.trial, descent.unit)
            descent = descent.slide(problem, self.optimizer, evaluation)
            evals = progress.evals + descent.evals_made(problem, self.optimizer)
            return _Progress(descent, problem.control_flow.apart(evals)), None

        def scan(progress: _Progress) -> _Progress:
            progress, _ = jax.lax.scan(iterate, progress, length=self.n_iterations)
            return progress

        def goes_on(progress: _Progress) -> jax.Array:
            evals_per_start = progress.evals // position.shape[1]
            is_affordable = evals_per_start + self.cost(problem) <= budget
            return is_affordable & ~progress.descent.state.is_done.all()

        first = _Progress(Descent.start(problem, self.optimizer, position), evals=np.int32(0))
        descent, evals = jax.lax.while_loop(goes_on, scan, first)
        return Refined(descent.lowest, descent.is_at_minimum, evals, grads=evals * grads_per_eval(problem))


def last_polish(
    problem: Problem, optimizer: Optimizer, layout: ChainLayout, limits: Limits, *, is_serial: bool
) -> Polish:
    """If it `is_serial`, points are evaluated one by one, so there is one start and no iteration to spare."""
    cost = optimizer.cost(problem)
    if is_serial:
        return Polish(Slides(optimizer, n_iterations=1), n_starts=1, iteration_cost=cost)
    n_starts = count_starts(layout, limits, iteration_cost=cost, operations=cost * problem.traits.cost)
    max_evals = limits.max_evals or UNLIMITED_EVALS
    affordable = max_evals // (_FEWEST_SCANS * layout.n_blocks * n_starts * cost)
    n_iterations = min(power_of_two_below(affordable), _MOST_ITERATIONS)
    return Polish(Slides(optimizer, n_iterations), n_starts, iteration_cost=cost)
