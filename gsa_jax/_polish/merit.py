"""Constraints for any local optimizer: it descends an augmented Lagrangian, whose multipliers follow it.

Every output is divided by its slope at the start, so that no weight depends on the user's units.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._polish.descent import Optimizer, ValueOf
from gsa_jax._polish.slopes import Slopes, product
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.score import select

_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_PENALTY = 100.0, 4.0, 1e6
_LONGEST_INNER_DESCENT = 40  # Iterations before the multipliers are updated anyway.


class State(NamedTuple):
    inner: Any
    constraints: AnyArray  # Their outputs at the inner optimizer's position.
    weight: AnyArray  # The objective's slope at the start.
    scales: AnyArray  # Each constraint's.
    multipliers: AnyArray  # Positive at an upper limit, and negative at a lower one.
    penalty: AnyArray
    last_error: AnyArray
    iterations: AnyArray
    is_done: AnyArray

    @property
    def trial(self) -> jax.Array:
        return self.inner.trial

    @property
    def is_minimum(self) -> jax.Array:
        return self.inner.is_minimum

    def forces(self, problem: Problem, constraints: jax.Array) -> jax.Array:
        """The derivative of the scaled merit by each scaled constraint output."""
        assert problem.limits is not None
        lower, upper, dtype = problem.limits.lower[:, 0], problem.limits.upper[:, 0], self.scales.dtype
        # The iterates close in from outside, so they aim a little inside an inequality.
        inset = jnp.minimum(
            float(jnp.finfo(dtype).eps) ** 0.8 * self.scales, (upper - lower).astype(dtype) / 2
        )
        over, under = (
            self.multipliers + self.penalty * (((constraints - limit).astype(dtype) + shift) / self.scales)
            for limit, shift in ((upper, inset), (lower, -inset))
        )
        return jnp.maximum(over, 0) + jnp.minimum(under, 0)

    def surcharge(self, forces: jax.Array) -> jax.Array:
        return self.weight * jnp.sum(forces**2) / (2 * self.penalty)

    def merit(self, problem: Problem, found: Slopes) -> Slopes:
        forces, rows = self.forces(problem, found.constraints), found.jacobian / self.scales[:, None]
        value, hessian = found.value + self.surcharge(forces), found.hessian
        if hessian is not None:
            hessian += self.weight * self.penalty * product(rows.T * (forces != 0), rows)
        gradient = found.gradient + self.weight * product(jnp.nan_to_num(forces), rows)
        return Slopes(jnp.where(jnp.isnan(value), jnp.inf, value), gradient, hessian, None, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Augmented(Optimizer):
    inner: Any

    def cost(self, problem: Problem) -> int:
        return self.inner.cost(problem)

    def own_evals(self, state: State) -> Any:
        return self.inner.own_evals(state.inner)

    def needs_slopes(self, state: State) -> jax.Array:
        return self.inner.needs_slopes(state.inner)

    def resumed(self, state: State) -> State:
        return state._replace(inner=self.inner.resumed(state.inner), is_done=jnp.zeros_like(state.is_done))

    def start(self, problem: Problem, position: jax.Array) -> State:
        one, ones = np.ones((), position.dtype), np.ones(problem.n_constraints, position.dtype)
        return State(
            inner=self.inner.start(problem, position),
            constraints=ones.astype(problem.value_dtype),
            weight=one,
            scales=ones,
            multipliers=0 * ones,
            penalty=_FIRST_PENALTY * one,
            last_error=np.inf * one,
            iterations=np.int32(0),
            is_done=np.False_,
        )

    def _with_new_multipliers(self, problem: Problem, state: State) -> State:
        forces, eps = (
            jnp.nan_to_num(state.forces(problem, state.constraints)),
            jnp.finfo(state.scales.dtype).eps,
        )
        error = jnp.abs(forces - state.multipliers).max() / state.penalty
        is_slow = error > state.last_error / 4
        is_settled = (error <= 4 * eps) | (is_slow & ((error <= eps**0.6) | (state.penalty >= _MOST_PENALTY)))
        return state._replace(
            inner=self.inner.resumed(state.inner),
            multipliers=forces,
            penalty=jnp.where(
                is_slow, jnp.minimum(_PENALTY_GROWTH * state.penalty, _MOST_PENALTY), state.penalty
            ),
            last_error=error,
            is_done=state.is_done | (is_settled & state.inner.is_done),
        )

    def update(
        self, problem: Problem, state: State, found: Slopes, unit: jax.Array, value_of: ValueOf
    ) -> State:
        steepest = (jnp.abs(rows).max(axis=-1) for rows in (found.gradient, found.jacobian))
        first = tuple(jnp.where(slope > 0, slope, 1) for slope in steepest)
        weight, scales = select(state.iterations == 0, first, (state.weight, state.scales))
        state = state._replace(weight=weight, scales=scales, iterations=state.iterations + 1)

        def merit_of(outputs: Outputs) -> jax.Array:
            return value_of(outputs) + state.surcharge(state.forces(problem, outputs.constraints))

        inner = self.inner.update(problem, state.inner, state.merit(problem, found), unit, merit_of)
        constraints = jnp.where(self.inner.needs_slopes(inner), found.constraints, state.constraints)
        moved = state._replace(inner=inner, constraints=constraints)
        is_due = inner.is_done | (moved.iterations % _LONGEST_INNER_DESCENT == 0)
        return select(is_due, self._with_new_multipliers(problem, moved), moved)


def with_constraints(problem: Problem, optimizer: Optimizer) -> Optimizer:
    return optimizer if problem.limits is None else Augmented(optimizer)
