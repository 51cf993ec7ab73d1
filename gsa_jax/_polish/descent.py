"""The one loop of the polish: evaluate the trials with their slopes, keep the best, and choose the next.

Every start makes one evaluation in each iteration, so a batch advances together, the count is exact, and
the objective is compiled once.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._chains.walk import Points, Refined
from gsa_jax._polish.slopes import Slopes, evals_per_slope, slopes, unit_at
from gsa_jax._problem.problem import Outputs, Problem

ValueOf = Callable[[Outputs], jax.Array]  # What is being minimized, from the outputs at one point.


class Polisher(Protocol):
    """A pytree. Its static fields select the compiled program."""

    def cost(self, problem: Problem) -> int:
        """The evaluations of one iteration from one start."""

    def refine(
        self, problem: Problem, position: jax.Array, budget: jax.Array, is_thorough: Any = True
    ) -> Refined:
        """Descend from positions (D, n), with at most `budget` evaluations for each.

        Unless it `is_thorough`, it may end once the first two descents and half of the rest are done.
        """


class Descents(NamedTuple):
    """Of n starts, between two iterations."""

    states: Any  # The optimizer's, along a leading axis.
    unit: jax.Array  # (n, D)
    best: Points
    evals: jax.Array  # For each start.

    def refined(self, problem: Problem) -> Refined:
        evals = self.evals * len(self.unit)
        is_minimum = self.states.is_done & self.states.is_minimum
        return Refined(
            self.best, self.states.is_done, is_minimum, evals, evals * problem.traits.is_differentiable
        )


class Optimizer(abc.ABC):
    """A local optimizer, written for one start. Its state has `trial`, `is_done` and `is_minimum`."""

    @abc.abstractmethod
    def start(self, problem: Problem, position: jax.Array) -> Any:
        """The state whose trial is this position, of shape (D,)."""

    @abc.abstractmethod
    def update(self, problem: Problem, state: Any, found: Slopes, unit: jax.Array, value_of: ValueOf) -> Any:
        """Judge the trial from its slopes, and choose the next."""

    @abc.abstractmethod
    def resumed(self, state: Any) -> Any:
        """The state that evaluates its position afresh and goes on, because the function has changed."""

    def needs_slopes(self, state: Any) -> jax.Array:
        """Whether the last update had a use for more than the value."""
        return jnp.ones_like(state.is_done)

    def own_evals(self, state: Any) -> Any:
        """How many evaluations the last update made itself."""
        return 0

    def cost(self, problem: Problem) -> int:
        return evals_per_slope(problem)

    def begin(self, problem: Problem, position: jax.Array) -> Descents:
        states = jax.vmap(lambda start: self.start(problem, start))(position.T)
        unknown = Points(position, problem.worst(position.shape[1]))
        return Descents(states, unit_at(problem.box, position).T, unknown, jnp.int32(0))

    def iterate(self, problem: Problem, descents: Descents, found: Slopes, lowest: Points) -> Descents:
        def update(state: Any, found: Slopes, unit: jax.Array) -> Any:
            return self.update(problem, state, found, unit, lambda outputs: problem.value(outputs.fun))

        states = jax.vmap(update)(descents.states, found, descents.unit)
        evals = descents.evals + evals_per_slope(problem) + self.own_evals(states)
        return Descents(states, descents.unit, descents.best.or_better(lowest), evals)

    def _descend(self, problem: Problem, position: jax.Array, budget: jax.Array, is_thorough: Any) -> Refined:
        count = position.shape[1]
        weights = np.where(np.arange(count) < 2, count, 1).astype(np.int32)

        def goes_on(descents: Descents) -> jax.Array:
            pending = jnp.where(descents.states.is_done, 0, weights).sum()
            return (descents.evals + self.cost(problem) <= budget) & (
                pending > jnp.where(is_thorough, 0, (count - 1) // 2)
            )

        def advance(descents: Descents) -> Descents:
            return self.iterate(problem, descents, *slopes(problem, descents.states.trial, descents.unit))

        return jax.lax.while_loop(goes_on, advance, self.begin(problem, position)).refined(problem)

    def refine(
        self, problem: Problem, position: jax.Array, budget: jax.Array, is_thorough: Any = True
    ) -> Refined:
        if not problem.pacing.descends_in_turn or position.shape[1] == 1:
            return self._descend(problem, position, budget, is_thorough)
        each = jax.lax.map(lambda start: self._descend(problem, start, budget, True), position.T[..., None])
        found = jax.tree.map(lambda field: field[..., 0].T, each._replace(evals=None, grads=None))
        return found._replace(evals=each.evals.sum(dtype=jnp.int32), grads=each.grads.sum(dtype=jnp.int32))
