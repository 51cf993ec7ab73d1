"""The descent, as a kernel, and what a local optimizer must supply to it.

Every descent makes one evaluation in each iteration, so the count is exact and the objective is compiled
once.
"""

import abc
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._continuous.descents.slopes import (
    Evaluation,
    Slopes,
    evals_per_slope,
    evaluate_with_slopes,
    slopes_bytes,
    unit_at,
)
from gsa_jax._core.chains import Points
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Proposer, Step
from gsa_jax._hardware import Width
from gsa_jax._problem.problem import Problem

_GRADIENT_COST = 3  # Evaluations' worth of arithmetic in one with its gradient.
_VECTORS_KEPT = 16  # By a descent: its positions, its slopes and the minima that it lists.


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

    @property
    def needs_all_slopes(self) -> bool:
        """Whether it cannot tell even that it has ended from the value alone."""
        return False

    def used_slopes(self, state: PyTree) -> jax.Array:
        """Whether the last update had a use for more than the value."""
        return jnp.ones_like(state.is_done)

    def own_evals(self, state: PyTree) -> AnyArray:
        """How many evaluations the last update made itself, for each descent."""
        return 0

    def cost(self, problem: Problem) -> int:
        """The most evaluations in one iteration of one descent."""
        return evals_per_slope(problem)

    def model_size(self, dim: int) -> int:
        """How many numbers one descent keeps for its curvature."""
        return 0

    def operations(self, problem: Problem) -> int:
        """Roughly the arithmetic in one iteration of one descent."""
        if not problem.traits.is_differentiable:
            return self.cost(problem) * problem.traits.cost
        n_passes = min(problem.n_rows, problem.box.dim) + min(problem.n_constraints, problem.box.dim)
        return self.cost(problem) * (_GRADIENT_COST + n_passes - 1) * problem.traits.cost


def descent_bytes(problem: Problem, optimizer: Optimizer) -> int:
    """Roughly the size of one descent's state."""
    dim = problem.box.dim
    size = _VECTORS_KEPT * dim + optimizer.model_size(dim) + 3 * problem.n_constraints
    return size * problem.box.dtype.itemsize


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

    @property
    def is_at_minimum(self) -> jax.Array:
        return self.state.is_done & self.state.has_slope


class Sliding(NamedTuple):
    """The state of a `Descending` kernel within a step."""

    descent: Descent
    evals: AnyArray  # Of all the descents.
    n_lower: AnyArray  # The trials of each that went downhill.
    rest: PyTree = None  # The kernel's own.

    @classmethod
    def begin(cls, descent: Descent, rest: PyTree = None) -> "Sliding":
        return cls(descent, evals=np.int32(0), n_lower=np.zeros(len(descent.age), np.float32), rest=rest)


class Descending(Proposer):
    """A kernel whose move is one iteration of some descents, and whose evaluation gives slopes."""

    optimizer: Optimizer
    n_iterations: int  # In one scan.

    program_width = Width.NARROW

    @property
    @abc.abstractmethod
    def n_descents(self) -> int:
        """That run side by side in a block."""

    def state_bytes(self, problem: Problem) -> int:
        """Of those descents."""
        return self.n_descents * descent_bytes(problem, self.optimizer)

    def working_bytes(self, ensemble: Ensemble) -> int:
        return self.state_bytes(ensemble.problem) + slopes_bytes(ensemble.problem, self.n_descents)

    def tolerance(self, step: Step, state: Sliding, value: jax.Array) -> AnyArray:
        """The gain from these values that counts as none."""
        return 0.0

    def is_active(self, step: Step, state: Sliding) -> AnyArray:
        """Which descents' trials are wanted. Those of the others are not counted, and the host skips them."""
        return np.ones(self.n_descents, bool)

    def propose(self, step: Step, state: Sliding, move: AnyArray) -> tuple[Sliding, jax.Array]:
        return state, state.descent.state.trial

    def evaluate(self, step: Step, state: Sliding, points: jax.Array) -> Evaluation:
        return evaluate_with_slopes(step.problem, points, state.descent.unit)

    def observe(self, step: Step, state: Sliding, move: AnyArray, found: Evaluation) -> Sliding:
        problem = step.problem
        before = state.descent
        tolerance = self.tolerance(step, state, found.slopes.value)
        descent = before._replace(
            state=self.optimizer.update(problem, before.state, found.slopes, before.unit, tolerance),
            lowest=before.lowest.or_better(found.lowest),
            age=before.age + 1,
        )
        n_active = self.is_active(step, state).sum(dtype=np.int32)
        evals = n_active * (evals_per_slope(problem) + self.optimizer.own_evals(descent.state))
        return state._replace(
            descent=descent,
            evals=problem.control_flow.apart(state.evals + evals),
            n_lower=state.n_lower + found.lowest.score.beats(before.lowest.score),
        )

    def iterate(self, step: Step, state: Sliding, count: int) -> Sliding:
        """All iterations are alike, so each is move 0."""
        state, _ = jax.lax.scan(lambda state, _: (self.make_move(step, state, 0), None), state, length=count)
        return state

    def resumed(self, state: Sliding, is_chosen: jax.Array) -> Sliding:
        """The chosen descents go on, though they had ended. The host then takes better differences."""
        descent = state.descent
        return state._replace(descent=descent._replace(state=self.optimizer.resume(descent.state, is_chosen)))

    def after_iteration(self, step: Step, state: Sliding) -> tuple[Sliding, jax.Array]:
        """For the host, which can stop after any. Also returns whether each chain has ended a descent."""
        return state, state.descent.state.is_done
