"""Constraints for any local optimizer: it descends an augmented Lagrangian, whose multipliers follow it.

Every output is divided by its slope at the start, so that no weight depends on the user's units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.slopes import Slopes
from gsa_jax._problem.problem import Problem

_FIRST_STIFFNESS = 100.0
_STIFFENING = 4.0  # The stiffness grows by this factor when an update has cut the error by less.
_MOST_STIFFNESS = 1e6
_LONGEST_INNER_DESCENT = 40  # Iterations before the multipliers are updated anyway.
_INSET_POWER = 0.8  # Of eps: the least inset.
_DEEPEST_INSET = 1e-2
_INSET_PER_ERROR = 4
_INSET_COST = 40  # The value that an inset may cost, in tolerances.
_SMALL_ERROR_POWER = 0.6  # Of eps: an error below this is final, once it falls only slowly.
_ROUNDINGS = 4  # An error of this many eps is final in any case.


class Lagrangian(NamedTuple):
    """The terms that are added to the objective."""

    weight: AnyArray  # The objective's slope at the start.
    scales: AnyArray  # (M, n): each constraint's.
    multipliers: AnyArray  # Positive at an upper limit, and negative at a lower one.
    stiffness: AnyArray
    inset: AnyArray  # How far inside a scaled inequality it aims, since the iterates close in from outside.

    def insets(self, problem: Problem) -> jax.Array:
        """For each scaled constraint. An equality has no inside."""
        assert problem.limits is not None
        widths = (problem.limits.upper - problem.limits.lower).astype(self.scales.dtype)
        return jnp.minimum(self.inset, widths / (2 * self.scales))

    def forces(self, problem: Problem, constraints: jax.Array) -> jax.Array:
        """The derivative of the scaled penalty by each scaled constraint output."""
        assert problem.limits is not None
        lower = problem.limits.lower
        upper = problem.limits.upper
        dtype = self.scales.dtype
        inset = self.insets(problem) * self.scales

        def force(gap: jax.Array) -> jax.Array:
            return self.multipliers + self.stiffness * (gap / self.scales)

        over = force((constraints - upper).astype(dtype) + inset)
        under = force((constraints - lower).astype(dtype) - inset)
        return jnp.maximum(over, 0) + jnp.minimum(under, 0)

    def affordable_inset(self, forces: jax.Array, cost: AnyArray) -> jax.Array:
        """The inset that would raise the objective by this much, to first order."""
        price = self.weight * jnp.abs(forces).sum(axis=0)
        return jnp.where(price > 0, jnp.minimum(cost / price, _DEEPEST_INSET), 0).astype(self.inset.dtype)

    def at(self, problem: Problem, constraints: jax.Array) -> jax.Array:
        return self.weight * jnp.sum(self.forces(problem, constraints) ** 2, axis=0) / (2 * self.stiffness)

    def added_to(self, problem: Problem, slopes: Slopes) -> Slopes:
        forces = self.forces(problem, slopes.constraints)
        normals = slopes.jacobian / self.scales[:, None]
        value = slopes.value + self.at(problem, slopes.constraints)
        total_force = jnp.sum(jnp.nan_to_num(forces)[:, None] * normals, axis=0)
        gradient = slopes.gradient + self.weight * total_force
        hessian = slopes.hessian
        if hessian is not None:
            active = normals * (forces != 0)[:, None]
            walls = jnp.einsum("min,mjn->ijn", active, normals, precision=jax.lax.Precision.HIGHEST)
            hessian += self.weight * self.stiffness * walls
        return Slopes(jnp.where(jnp.isnan(value), jnp.inf, value), gradient, hessian)


class State(NamedTuple):
    inner: PyTree  # The inner optimizer's state.
    lagrangian: Lagrangian
    constraints: AnyArray  # The constraints' outputs at the inner optimizer's position.
    last_error: AnyArray
    iterations: AnyArray
    is_done: AnyArray

    @property
    def trial(self) -> jax.Array:
        return self.inner.trial

    @property
    def has_slope(self) -> jax.Array:
        return self.inner.has_slope


def _steepest(rows: jax.Array) -> jax.Array:
    slope = jnp.abs(rows).max(axis=-2)
    return jnp.where(slope > 0, slope, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Augmented(Optimizer):
    inner: Optimizer

    def cost(self, problem: Problem) -> int:
        return self.inner.cost(problem)

    def model_size(self, dim: int) -> int:
        return self.inner.model_size(dim)

    def operations(self, problem: Problem) -> int:
        return self.inner.operations(problem) + 8 * problem.n_constraints * problem.box.dim

    def own_evals(self, state: State) -> AnyArray:
        return self.inner.own_evals(state.inner)

    @property
    def needs_all_slopes(self) -> bool:
        return self.inner.needs_all_slopes

    def used_slopes(self, state: State) -> jax.Array:
        return self.inner.used_slopes(state.inner)

    def _blank(self, problem: Problem, count: int) -> State:
        dtype = problem.box.dtype
        shape = problem.n_constraints, count
        return State(
            inner=None,
            lagrangian=Lagrangian(
                weight=np.ones(count, dtype),
                scales=np.ones(shape, dtype),
                multipliers=np.zeros(shape, dtype),
                stiffness=np.full(count, _FIRST_STIFFNESS, dtype),
                inset=np.full(count, float(np.finfo(dtype).eps) ** _INSET_POWER, dtype),
            ),
            constraints=np.zeros(shape, problem.value_dtype),
            last_error=np.full(count, np.inf, dtype),
            iterations=np.zeros(count, np.int32),
            is_done=np.zeros(count, bool),
        )

    def start(self, problem: Problem, position: AnyArray) -> State:
        return self._blank(problem, position.shape[1])._replace(inner=self.inner.start(problem, position))

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        outer = select(is_chosen, self._blank(problem, count=1), state._replace(inner=None))
        return outer._replace(inner=self.inner.restart(problem, state.inner, is_chosen, position))

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        inner = self.inner.resume(state.inner, is_chosen)
        return state._replace(inner=inner, is_done=state.is_done & ~is_chosen)

    def _with_new_multipliers(
        self, problem: Problem, state: State, is_due: jax.Array, tolerance: AnyArray
    ) -> State:
        lagrangian = state.lagrangian
        eps = float(jnp.finfo(problem.box.dtype).eps)
        forces = jnp.nan_to_num(lagrangian.forces(problem, state.constraints))
        errors = jnp.abs(forces - lagrangian.multipliers) / lagrangian.stiffness
        error = errors.max(axis=0)
        is_slow = error > state.last_error / _STIFFENING
        is_small = error <= eps**_SMALL_ERROR_POWER
        is_final = is_slow & (is_small | (lagrangian.stiffness >= _MOST_STIFFNESS))

        # A descent with a tolerance aims as far inside as costs little value, and so is feasible much sooner.
        least = eps**_INSET_POWER
        affordable = lagrangian.affordable_inset(forces, _INSET_COST * tolerance)
        is_inside = (errors <= lagrangian.insets(problem)).all(axis=0)
        is_near_enough = is_inside & (lagrangian.inset <= 2 * affordable)
        # One that can come no closer and is still outside tries once more, aiming further in than its error.
        tries_again = is_final & is_small & ~is_inside & (lagrangian.inset <= 2 * least)
        inset = jnp.maximum(
            affordable, jnp.where(tries_again, _INSET_PER_ERROR * jnp.maximum(error, least), least)
        )

        is_settled = (error <= _ROUNDINGS * eps) | is_near_enough | (is_final & ~tries_again)
        stiffer = jnp.minimum(_STIFFENING * lagrangian.stiffness, _MOST_STIFFNESS)
        return state._replace(
            inner=self.inner.resume(state.inner, is_due),
            lagrangian=lagrangian._replace(
                multipliers=jnp.where(is_due, forces, lagrangian.multipliers),
                stiffness=jnp.where(is_due & is_slow, stiffer, lagrangian.stiffness),
                inset=jnp.where(is_due, inset, lagrangian.inset),
            ),
            last_error=jnp.where(is_due, error, state.last_error),
            is_done=state.is_done | (is_settled & state.inner.is_done),
        )

    def update(
        self,
        problem: Problem,
        state: State,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> State:
        is_first = state.iterations == 0
        lagrangian = state.lagrangian._replace(
            weight=jnp.where(is_first, _steepest(slopes.gradient), state.lagrangian.weight),
            scales=jnp.where(is_first, _steepest(slopes.jacobian), state.lagrangian.scales),
        )
        merit = lagrangian.added_to(problem, slopes)
        inner = self.inner.update(problem, state.inner, merit, unit, tolerance, lagrangian)
        moved = state._replace(
            inner=inner,
            lagrangian=lagrangian,
            constraints=jnp.where(self.inner.used_slopes(inner), slopes.constraints, state.constraints),
            iterations=state.iterations + 1,
        )
        is_due = inner.is_done | (moved.iterations % _LONGEST_INNER_DESCENT == 0)
        return self._with_new_multipliers(problem, moved, is_due, tolerance)


def with_constraints(problem: Problem, optimizer: Optimizer) -> Optimizer:
    return optimizer if problem.limits is None else Augmented(optimizer)
