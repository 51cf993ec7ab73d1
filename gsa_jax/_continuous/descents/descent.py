"""Some descents in lockstep, and what a local optimizer must supply to make them.

Every descent makes one evaluation in each iteration, so the count is exact and the objective is compiled
once.
"""

import abc
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._continuous.descents.slopes import Evaluation, Slopes, evals_per_slope, unit_at
from gsa_jax._core.chains import Points
from gsa_jax._problem.problem import Problem

_GRADIENT_COST = 3  # Evaluations' worth of arithmetic in one with its gradient.


class Penalty(Protocol):
    """A pytree with the descents along its last axis."""

    def at(self, problem: Problem, constraints: jax.Array) -> jax.Array:
        """What is added to the objective, given the constraints' outputs."""


class Optimizer(abc.ABC):
    """A pytree. Its state has the descents along the last axis, and `trial`, `is_done` and `has_slope`.

    `has_slope` says that other values have been seen nearby, so that the descent is not on a plateau.
    """

    @abc.abstractmethod
    def start(self, problem: Problem, position: AnyArray) -> PyTree:
        """The state whose trials are these positions. It runs on NumPy too."""

    @abc.abstractmethod
    def restart(self, problem: Problem, state: PyTree, is_chosen: jax.Array, position: jax.Array) -> PyTree:
        """Begin the chosen descents anew."""

    @abc.abstractmethod
    def resume(self, state: PyTree, is_chosen: jax.Array) -> PyTree:
        """Let the chosen descents evaluate their position afresh and go on: the function has changed."""

    @abc.abstractmethod
    def update(
        self,
        problem: Problem,
        state: PyTree,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> PyTree:
        """Judge the trials from their slopes, and choose the next.

        A gain under `tolerance` counts as none.
        """

    def used_slopes(self, state: PyTree) -> jax.Array:
        """Whether the last update had a use for more than the value."""
        return jnp.ones_like(state.is_done)

    def own_evals(self, state: PyTree) -> AnyArray:
        """How many evaluations the last update made itself, for each descent."""
        return 0

    def cost(self, problem: Problem) -> int:
        """The most evaluations in one iteration of one descent."""
        return evals_per_slope(problem)

    def operations(self, problem: Problem) -> int:
        """Roughly the arithmetic in one iteration of one descent."""
        if not problem.traits.is_differentiable:
            return self.cost(problem) * problem.traits.cost
        n_passes = min(problem.n_rows, problem.box.dim) + min(problem.n_constraints, problem.box.dim)
        return self.cost(problem) * (_GRADIENT_COST + n_passes - 1) * problem.traits.cost


class Descent(NamedTuple):
    """Some descents, between two iterations."""

    state: PyTree  # The optimizer's.
    unit: AnyArray  # The length that counts as 1 along each coordinate.
    lowest: Points  # The best point that each has evaluated.
    age: AnyArray  # In iterations.

    @classmethod
    def start(cls, problem: Problem, optimizer: Optimizer, position: AnyArray) -> "Descent":
        count = position.shape[1]
        return cls(
            state=optimizer.start(problem, position),
            unit=unit_at(problem.box, position),
            lowest=Points(position, problem.worst(count)),
            age=np.zeros(count, np.int32),
        )

    def restart(
        self, problem: Problem, optimizer: Optimizer, is_chosen: jax.Array, position: jax.Array
    ) -> "Descent":
        score = self.lowest.score
        return Descent(
            state=optimizer.restart(problem, self.state, is_chosen, position),
            unit=jnp.where(is_chosen, unit_at(problem.box, position), self.unit),
            lowest=Points(
                position=jnp.where(is_chosen, position, self.lowest.position),
                score=select(is_chosen, score.worst(), score),
            ),
            age=jnp.where(is_chosen, 0, self.age),
        )

    def slide(
        self, problem: Problem, optimizer: Optimizer, evaluation: Evaluation, tolerance: AnyArray = 0.0
    ) -> "Descent":
        """One iteration, given the evaluation of the trials."""
        return Descent(
            state=optimizer.update(problem, self.state, evaluation.slopes, self.unit, tolerance),
            unit=self.unit,
            lowest=self.lowest.or_better(evaluation.lowest),
            age=self.age + 1,
        )

    @property
    def is_at_minimum(self) -> jax.Array:
        return self.state.is_done & self.state.has_slope

    def evals_made(self, problem: Problem, optimizer: Optimizer) -> AnyArray:
        """The evaluations that all the descents made in the last iteration."""
        return len(self.age) * (evals_per_slope(problem) + optimizer.own_evals(self.state))
