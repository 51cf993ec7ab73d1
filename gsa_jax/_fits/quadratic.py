"""Gauss and Newton's model of a fit as a triangular factor, and the refits that descend on it.

The search squares the Jacobian, which is quick. That loses half the digits, and a line through time stamps
needs them all. So a fit's last digits and its intervals come from here, on NumPy unless they are traced.
"""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._fits.jacobian import Linearized
from gsa_jax._fits.loss import Squares
from gsa_jax._fits.ranges import Ranges

_FIRST_DAMPING = 1e-4  # After a step fails.
_DAMPING_FACTOR = 10  # By which the damping falls after a gain, and rises after a failure.


def triangle_of(matrix: AnyArray) -> AnyArray:
    """The square factor R of its QR decomposition, along the last two axes."""
    xp = namespace(matrix)
    *leading, n_rows, n_columns = matrix.shape
    padding = xp.zeros((*leading, max(n_columns - n_rows, 0), n_columns), matrix.dtype)
    return xp.linalg.qr(xp.concatenate([matrix, padding], axis=-2), mode="r")


def least_damping(dtype: np.dtype) -> AnyArray:
    return dtype.type(np.finfo(dtype).eps ** 1.5)


def select_rows(condition: AnyArray, these: PyTree, those: PyTree) -> PyTree:
    """For trees with the chains along the first axis."""
    xp = namespace(condition, these, those)

    def choose(this: AnyArray, that: AnyArray) -> AnyArray:
        other_axes = (1,) * (this.ndim - 1)
        return xp.where(condition.reshape(-1, *other_axes), this, that)

    return jax.tree.map(choose, these, those)


class Step(NamedTuple):
    offset: AnyArray  # (n, D)
    promise: AnyArray  # (n,). The gain in value that the model predicts.


class Quadratic(NamedTuple):
    """At each of n points. A step s changes the value to about a constant plus |factor s + misfit|^2."""

    value: AnyArray  # (n,). NaN counts as +inf.
    factor: AnyArray  # (n, D, D)
    misfit: AnyArray  # (n, D)

    @classmethod
    def of(cls, loss: Squares, residuals: Linearized, penalty: Linearized | None = None) -> "Quadratic":
        """The model of the loss of these residuals, plus the squares of any penalty's rows."""
        xp = namespace(loss, residuals, penalty)
        rows = residuals.rows
        value = loss.total(rows.T)
        root = xp.sqrt(loss.stiffness(rows))
        pull = xp.where(root > 0, loss.weights(rows) * rows / root, 0)
        table = xp.concatenate([residuals.jacobian * root[..., None], pull[..., None]], axis=-1)
        if penalty is not None:
            value = value + (penalty.rows**2).sum(axis=1)
            added = xp.concatenate([penalty.jacobian, penalty.rows[..., None]], axis=-1)
            table = xp.concatenate([table, added], axis=1)
        triangle = triangle_of(xp.where(xp.isfinite(table), table, 0))
        value = xp.where(xp.isnan(value), np.inf, value)
        return cls(value, factor=triangle[:, :-1, :-1], misfit=triangle[:, :-1, -1])

    @property
    def gradient(self) -> AnyArray:
        return 2 * (self.factor * self.misfit[..., None]).sum(axis=1)

    def step(self, can_move: AnyArray, damping: AnyArray) -> Step:
        """Levenberg and Marquardt's step in the parameters that can move."""
        xp = namespace(self, can_move, damping)
        dim = self.misfit.shape[1]
        norms = xp.linalg.norm(self.factor, axis=1)
        can_move = can_move & (norms > 0)
        norms = xp.where(can_move, norms, 1)
        scaled = xp.where(can_move[:, None], self.factor / norms[:, None], 0)
        restraint = xp.where(can_move, xp.sqrt(damping)[..., None], 1)
        upper = xp.concatenate([scaled, self.misfit[..., None]], axis=-1)
        lower = restraint[..., None] * np.eye(dim, dim + 1, dtype=scaled.dtype)
        triangle = triangle_of(xp.concatenate([upper, lower], axis=1))
        removed = triangle[:, :-1, -1]
        offset = -xp.linalg.solve(triangle[:, :-1, :-1], removed[..., None])[..., 0] / norms
        offset = xp.where(can_move & xp.isfinite(offset), offset, 0)
        return Step(offset, promise=(removed**2).sum(axis=1))


class Refit(NamedTuple):
    """Some descents by Levenberg and Marquardt's steps, along the first axis."""

    trial: AnyArray
    position: AnyArray
    here: Quadratic  # Its value is infinite until the position has been evaluated.
    can_move: AnyArray  # Which parameters can go downhill from the position.
    damping: AnyArray
    n_idle: AnyArray  # Trials in a row that have not gained.

    @classmethod
    def start(cls, starts: AnyArray) -> "Refit":
        count, dim = starts.shape
        dtype = starts.dtype
        unknown = Quadratic(
            value=np.full(count, np.inf, dtype),
            factor=np.zeros((count, dim, dim), dtype),
            misfit=np.zeros((count, dim), dtype),
        )
        return cls(
            trial=starts,
            position=starts,
            here=unknown,
            can_move=np.zeros((count, dim), bool),
            damping=np.full(count, least_damping(dtype)),
            n_idle=np.zeros(count, np.int32),
        )

    def observed(
        self, found: Quadratic, ranges: Ranges, *, least_gain: AnyArray = 0, is_loose: AnyArray = True
    ) -> "Refit":
        """With the trials judged, and the next ones chosen. Only `is_loose` parameters move."""
        xp = namespace(self, found, ranges)
        is_lower = found.value < self.here.value
        position, here = select_rows(is_lower, (self.trial, found), (self.position, self.here))
        eased = xp.maximum(self.damping / _DAMPING_FACTOR, least_damping(self.damping.dtype))
        stiffened = xp.maximum(self.damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        damping = xp.where(is_lower, eased, stiffened)
        can_move = ranges.can_move(position, here.gradient) & is_loose
        trial = ranges.clip(position + here.step(can_move, damping).offset)
        n_idle = xp.where(found.value < self.here.value - least_gain, 0, self.n_idle + 1)
        return Refit(trial, position, here, can_move, damping, n_idle)

    def promise(self) -> AnyArray:
        """The most that each may still gain, by its model."""
        return self.here.step(self.can_move, least_damping(self.damping.dtype)).promise
