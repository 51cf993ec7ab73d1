"""Levenberg and Marquardt's steps: the Gauss-Newton Hessian of a fit, stiffened while steps fail."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, row_at, select
from gsa_jax._continuous.descents.curvature import Secant
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.quasi_newton import QuasiNewton, State
from gsa_jax._continuous.descents.slopes import Slopes
from gsa_jax._problem.problem import Problem

_EASING = 1 / 3  # Multiplies the damping after an accepted step.
_STIFFENING = 4.0  # Multiplies the damping after a rejected step.
_ROUNDINGS = 4  # Of the Hessian's diagonal, added so that rounding leaves it positive definite.
_MOST_ELIMINATED = 16  # Parameters, beyond which a library's factorization is quicker.


def _by_cholesky(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """For positive definite matrices, with the chains along the last axis."""
    dim = len(vector)
    if dim > _MOST_ELIMINATED:
        return jax.vmap(_by_cholesky, in_axes=-1, out_axes=-1)(matrix, vector)

    def eliminate(rows: jax.Array, index: AnyArray) -> tuple[jax.Array, None]:
        """Gauss and Jordan's step, which here needs no pivoting."""
        column = jax.lax.dynamic_slice_in_dim(rows, index, 1, axis=1, allow_negative_indices=False)
        pivot_row = row_at(rows, index) / row_at(column, index)
        is_pivot = np.arange(dim, dtype=np.int32)[:, None, None] == index
        return jnp.where(is_pivot, pivot_row, rows - column * pivot_row), None

    augmented = jnp.concatenate([matrix, vector[:, None]], axis=1)
    reduced, _ = jax.lax.scan(eliminate, augmented, np.arange(dim, dtype=np.int32))
    return reduced[:, -1]


class Damping(NamedTuple):
    factor: AnyArray
    diagonal: AnyArray  # The largest of late, so that a parameter that loses its effect does not run away.
    is_correcting: AnyArray  # The trial leaves from a rejected one.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(QuasiNewton):
    first_damping: float = jax.tree.static(default=1e-2)
    retention: float = jax.tree.static(default=0.5)  # Of the diagonal, in each step.

    def blank_curvature(self, dim: int, count: int, dtype: np.dtype) -> Damping:
        return Damping(
            factor=np.zeros(count, dtype),
            diagonal=np.zeros((dim, count), dtype),
            is_correcting=np.zeros(count, bool),
        )

    def model_size(self, dim: int) -> int:
        return dim * dim

    def operations(self, problem: Problem) -> int:
        dim = problem.box.dim
        return Optimizer.operations(self, problem) + dim * dim * (problem.n_rows + dim)

    def start(self, problem: Problem, position: AnyArray) -> State:
        state = super().start(problem, position)
        hessian = np.zeros((len(position), *position.shape), position.dtype)
        return state._replace(here=state.here._replace(hessian=hessian))

    def newton(self, curvature: Damping, secant: Secant) -> tuple[Damping, jax.Array]:
        hessian = secant.origin.hessian
        assert hessian is not None
        eps = float(jnp.finfo(curvature.factor.dtype).eps)
        identity = np.eye(len(hessian), dtype=hessian.dtype)[..., None]

        factor = jnp.where(secant.is_new, self.first_damping, curvature.factor)
        factor = factor * jnp.where(secant.is_accepted, _EASING, _STIFFENING)
        factor = jnp.clip(factor, eps**2, 1 / eps)
        own = jnp.diagonal(hessian).T
        diagonal = jnp.maximum(jnp.where(secant.is_new, 0, self.retention * curvature.diagonal), own)

        is_free = secant.is_free & (diagonal > 0)
        stiffened = hessian + identity * (factor * diagonal + _ROUNDINGS * eps * own)
        matrix = jnp.where(is_free & is_free[:, None], stiffened, identity)
        direction = _solve(matrix, secant.origin.gradient)
        return curvature._replace(factor=factor, diagonal=diagonal), direction

    def used_slopes(self, state: State) -> jax.Array:
        return state.is_accepted | state.curvature.is_correcting

    def update(
        self,
        problem: Problem,
        state: State,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> State:
        if penalty is not None:
            return super().update(problem, state, slopes, unit, tolerance)
        judged = self.judge(state, slopes, tolerance)
        # Its model needs no steps to learn, so one slight gain at little damping says that no more will come.
        is_slight = (judged.stalls > state.stalls) & judged.is_accepted
        is_settled = is_slight & (state.curvature.factor < 1) & (tolerance > 0)
        judged = judged.ended(is_settled)

        # A long step along a curved valley lands on its wall. One more from there often finds the floor.
        has_overshot = ~judged.is_accepted & (judged.stalls == state.stalls) & (slopes.value < jnp.inf)
        corrects = has_overshot & ~state.curvature.is_correcting
        position, origin = select(corrects, (state.trial, slopes), (judged.position, judged.here))
        # With the whole radius it could go straight back, again and again, and seem to be at a minimum.
        judged = judged._replace(radius=jnp.where(corrects, state.radius / 2, judged.radius))

        change = slopes.gradient - state.here.gradient
        proposed = self.propose(problem, judged, change, position, origin, unit)
        damping = select(corrects, state.curvature, proposed.curvature)
        return proposed._replace(curvature=damping._replace(is_correcting=corrects))
