"""From a function on a box and the user's options to a task and a method."""

import dataclasses
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._continuous.derivatives.rules import with_derivatives
from gsa_jax._continuous.descents.augmented import with_constraints
from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.slopes import has_slopes, require_slopes
from gsa_jax._continuous.gsa import GSA, design_gsa
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.population_design import design_population
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.method import Design
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.task import Task
from gsa_jax._programs import jitted


@dataclasses.dataclass(frozen=True)
class CompiledTask(Task):
    """JAX functions on a box."""

    def decode(self, position: AnyArray) -> AnyArray:
        box = self.space.box
        if is_traced(box, position) or box.coding is None or not box.coding.log.any():
            return box.decode(position)
        # The function saw the logarithm undone by XLA, which can differ from NumPy by a rounding error.
        return np.asarray(jitted(Box.decode, box, position))

    def with_derivatives(self, x: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        if not is_traced(self.problem):
            return x, fun
        # Outside `jit`, each of the rules' hundreds of operations would be compiled alone.
        return jitted(with_derivatives, self.problem, x, fun)


def _is_all_integer(box: Box) -> bool:
    return box.coding is not None and not is_traced(box.coding.integer) and bool(box.coding.integer.all())


def _optimizer(polish: Any, problem: Problem, tuning: Tuning) -> Optimizer | None:
    """The local optimizer that the `polish` option asks for, if any."""
    if isinstance(polish, bool | np.bool):
        is_useful = polish and has_slopes(problem) and not _is_all_integer(problem.box)
        return with_constraints(problem, tuning.optimizer) if is_useful else None

    # optax is slow to import.
    from gsa_jax._continuous.descents.optax_steps import OptaxSteps, longest_line_search

    require_slopes("polish", problem)
    most_trials = longest_line_search(polish)
    if most_trials and not problem.traits.is_differentiable:
        raise ValueError("polish: an optimizer with a line search needs a fun that JAX can differentiate.")
    return with_constraints(problem, OptaxSteps(polish, most_trials))


def design(
    settings: Population | GSA, problem: Problem, tuning: Tuning, *, polish: Any, has_starts: bool
) -> Design:
    optimizer = _optimizer(polish, problem, tuning)
    if isinstance(settings, GSA):
        chosen = design_gsa(settings, problem, tuning, optimizer)
    else:
        chosen = design_population(settings, problem, tuning, optimizer, has_starts=has_starts)
    if tuning.n_workers is None:
        return chosen
    sizes = chosen.sizes._replace(
        fewest_chains=max(chosen.sizes.fewest_chains, tuning.n_workers),
        has_slow_steps=True,
        is_on_host=tuning.is_on_host,
        chains_multiple=tuning.n_workers,
    )
    return chosen._replace(sizes=sizes)
