"""Descents that do not jump, as the last polish of a walk."""

import dataclasses

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, power_of_two_below
from gsa_jax._continuous.descents.descent import Descent, Optimizer
from gsa_jax._continuous.descents.slopes import evaluate_with_slopes
from gsa_jax._core.chains import Refined
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout
from gsa_jax._core.polish import Polish, count_starts
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem

_MOST_ITERATIONS = 8  # In one scan, after which an accelerator waits to hear whether all are done.
_FEWEST_SCANS = 200  # That `max_evals` should pay for, before it pays for longer ones.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slides:
    optimizer: Optimizer
    n_iterations: int = static_field()  # In one scan.

    def cost(self, problem: Problem) -> int:
        return self.n_iterations * self.optimizer.cost(problem)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        def iterate(carry: tuple[Descent, AnyArray], _: None) -> tuple[tuple[Descent, AnyArray], None]:
            descent, evals = carry
            evaluation = evaluate_with_slopes(problem, descent.state.trial, descent.unit)
            descent = descent.slide(problem, self.optimizer, evaluation)
            return (
                descent,
                problem.control_flow.apart(evals + descent.evals_made(problem, self.optimizer)),
            ), None

        def scan(carry: tuple[Descent, AnyArray]) -> tuple[Descent, AnyArray]:
            return jax.lax.scan(iterate, carry, length=self.n_iterations)[0]

        def goes_on(carry: tuple[Descent, AnyArray]) -> jax.Array:
            descent, evals = carry
            is_affordable = evals // position.shape[1] + self.cost(problem) <= budget
            return is_affordable & ~descent.state.is_done.all()

        start = Descent.start(problem, self.optimizer, position)
        descent, evals = jax.lax.while_loop(goes_on, scan, (start, np.int32(0)))
        return Refined(descent.lowest, descent.is_at_minimum, evals, evals * problem.traits.is_differentiable)


def last_polish(
    problem: Problem, optimizer: Optimizer, layout: ChainLayout, limits: Limits, *, is_serial: bool
) -> Polish:
    """If it `is_serial`, points are evaluated one by one, so there is one start and no iteration to spare."""
    cost = optimizer.cost(problem)
    if is_serial:
        return Polish(Slides(optimizer, n_iterations=1), n_starts=1, iteration_cost=cost)
    n_starts = count_starts(layout, limits, iteration_cost=cost, operations=cost * problem.traits.cost)
    affordable = (limits.max_evals or 2**62) // (_FEWEST_SCANS * layout.n_blocks * n_starts * cost)
    n_iterations = min(power_of_two_below(affordable), _MOST_ITERATIONS)
    return Polish(Slides(optimizer, n_iterations), n_starts, iteration_cost=cost)
