"""The descent as a last polish, by the optimizer that the `polish` option asks for."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import is_traced, power_of_two_below
from gsa_jax._continuous.descents.augmented import with_constraints
from gsa_jax._continuous.descents.descent import Descending, Descent, Optimizer, Sliding
from gsa_jax._continuous.descents.slopes import grads_per_eval, has_slopes, require_slopes
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Step, Stepped
from gsa_jax._core.polish import Polish, Refined, count_starts
from gsa_jax._problem.box import Box
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.problem import Problem
from gsa_jax._run.job import Job

_MOST_ITERATIONS = 8  # In one scan, after which an accelerator waits to hear whether all are done.
_FEWEST_SCANS = 200  # `max_evals` should pay for this many, before it pays for longer ones.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LastDescent(Descending, Polish):
    """Descends from each start until all are done, or the budget is spent."""

    optimizer: Optimizer
    n_iterations: int = jax.tree.static()

    @property
    def n_descents(self) -> int:
        return self.n_starts

    def step_cost(self, ensemble: Ensemble) -> int:
        """That of one scan."""
        return ensemble.n_blocks * self.n_starts * self.n_iterations * self.iteration_cost

    def draw(self, step: Step) -> tuple[jax.Array, Sliding]:
        sources, starts = super().draw(step)
        return sources, Sliding.begin(Descent.start(step.problem, self.optimizer, starts))

    def walk(self, step: Step, state: Sliding) -> Sliding:
        most_spent = self.budget(step) - self.n_iterations * self.iteration_cost

        def goes_on(state: Sliding) -> jax.Array:
            return (state.evals // self.n_starts <= most_spent) & ~state.descent.state.is_done.all()

        return jax.lax.while_loop(goes_on, lambda state: self.iterate(step, state, self.n_iterations), state)

    def learn(self, step: Step, state: Sliding) -> Stepped:
        descent = state.descent
        grads = state.evals * grads_per_eval(step.problem)
        return super().learn(step, Refined(descent.lowest, descent.is_at_minimum, state.evals, grads))


def _is_all_integer(box: Box) -> bool:
    return box.coding is not None and not is_traced(box.coding.integer) and bool(box.coding.integer.all())


def chosen_optimizer(polish: Any, problem: Problem, default: Optimizer) -> Optimizer | None:
    """The local optimizer that the `polish` option asks for, if any."""
    if isinstance(polish, bool | np.bool):
        is_useful = polish and has_slopes(problem) and not _is_all_integer(problem.box)
        return with_constraints(problem, default) if is_useful else None

    require_slopes("polish", problem)
    return optax_steps("polish", polish, problem, layout=None)


def optax_steps(option: str, optimizer: Any, problem: Problem, layout: Layout | None) -> Optimizer:
    """With a layout, the optimizer sees the point's own leaves."""
    from gsa_jax._continuous.descents.optax_steps import OptaxSteps  # optax is slow to import.

    steps = OptaxSteps.of(optimizer, problem, layout)
    if steps.most_trials and not problem.traits.is_differentiable:
        raise ValueError(f"{option}: an optimizer with a line search needs a fun that JAX can differentiate.")
    return with_constraints(problem, steps)


def last_polish(job: Job, ensemble: Ensemble, default: Optimizer) -> LastDescent | None:
    problem = ensemble.problem
    optimizer = chosen_optimizer(job.options.polish, problem, default)
    if optimizer is None:
        return None
    cost = optimizer.cost(problem)
    if ensemble.is_serial:  # Then no start and no iteration is free.
        return LastDescent(n_starts=1, iteration_cost=cost, optimizer=optimizer, n_iterations=1)
    budget = job.options.budget
    n_starts = count_starts(ensemble, budget, iteration_cost=cost, operations=cost * problem.traits.cost)
    affordable = budget // (_FEWEST_SCANS * ensemble.n_blocks * n_starts * cost)
    n_iterations = min(power_of_two_below(affordable), _MOST_ITERATIONS)
    return LastDescent(n_starts, iteration_cost=cost, optimizer=optimizer, n_iterations=n_iterations)
