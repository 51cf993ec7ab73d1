"""The last steps of a plain call: the answer to its last digits, and the fit that a guess leads to."""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from gsa_jax._fits.describe import Model
from gsa_jax._fits.jacobian import Differentiator, Linearized, evals_per_jacobian
from gsa_jax._fits.loss import Poisson
from gsa_jax._fits.quadratic import Quadratic, least_damping, next_damping
from gsa_jax._result.table import SIGNIFICANT

_MOST_STEPS = 200
_MOST_FAILURES = 8  # In a row.
_ROUNDINGS = 16  # Of the value. A step that promises less is not tried.
_AT_MINIMUM = 1e-6  # Of the value: the most that a step may still promise.


class Local(NamedTuple):
    x: np.ndarray
    value: np.floating
    residuals: np.ndarray
    is_at_minimum: bool


class _Spent(Exception):
    """No evaluations are left, or SciPy has stepped to a point that is not finite."""


@dataclasses.dataclass
class Finisher:
    """Local fits, which count their evaluations."""

    model: Model
    n_step_sizes: int
    budget: float
    n_evals: int = 0

    def _spend(self, count: int) -> None:
        if self.n_evals + count > self.budget:
            raise _Spent
        self.n_evals += count

    @np.errstate(all="ignore")
    def descend(self, x: np.ndarray) -> Local | None:
        """Levenberg and Marquardt's steps, with all the digits that the Jacobian has."""
        function = self.model.functions[0]
        ranges = self.model.ranges
        eps = np.finfo(x.dtype).eps
        local = None
        with contextlib.suppress(_Spent):
            self._spend(evals_per_jacobian(function, len(x), self.n_step_sizes))
            differentiate, first = Differentiator.at_answer(function, ranges, x, self.n_step_sizes)
            here = Quadratic.of(self.model.loss, Linearized(first.rows[None], first.jacobian[None]))
            local = Local(x, here.value[0], first.rows, is_at_minimum=False)
            damping = least = least_damping(x.dtype)
            n_failures = 0
            for _ in range(_MOST_STEPS):
                can_move = ranges.can_move(local.x, here.gradient)
                promise = here.step(can_move, least)[1][0]
                has_stalled = n_failures == _MOST_FAILURES
                local = local._replace(is_at_minimum=has_stalled or promise <= _AT_MINIMUM * local.value)
                if has_stalled or not promise > _ROUNDINGS * eps * local.value:
                    break
                trial = ranges.clip(local.x + here.step(can_move, damping)[0])
                self._spend(evals_per_jacobian(function, len(x)))
                outputs = differentiate(trial)
                found = Quadratic.of(self.model.loss, outputs)
                is_lower = found.value[0] < local.value
                if is_lower:
                    here = found
                    local = Local(trial[0], found.value[0], outputs.rows[0], is_at_minimum=False)
                n_failures = 0 if is_lower else n_failures + 1
                damping = next_damping(damping, is_lower)
        return local

    @np.errstate(all="ignore")
    def from_guess(self, guess: np.ndarray) -> Local | None:
        """The best point on the way of SciPy's own fit, and from there to the bottom."""
        from scipy.optimize import least_squares, leastsq  # Slow to import, and only needed here.

        function = self.model.functions[0]
        loss = self.model.loss
        bounds = self.model.ranges.lower, self.model.ranges.upper
        exact = Differentiator(function, self.model.ranges, steps=None, error=0)
        is_exact = function.traits.is_differentiable
        best = Local(guess, np.float64(np.inf), np.zeros(0), is_at_minimum=False)

        @functools.lru_cache(maxsize=1)
        def evaluate(*parameters: float) -> Linearized:
            nonlocal best
            point = np.array([parameters])
            if not np.isfinite(point).all():
                raise _Spent
            self._spend(1)
            outputs = exact(point).at(0) if is_exact else Linearized(np.ravel(function.at(point)), None)
            value = loss.total(outputs.rows)
            if value < best.value:
                best = Local(point[0], value, outputs.rows, is_at_minimum=False)
            return outputs

        def residuals(parameters: np.ndarray) -> np.ndarray:
            return loss.for_scipy(evaluate(*parameters).rows).copy()

        def jacobian(parameters: np.ndarray) -> np.ndarray:
            return evaluate(*parameters).jacobian.copy()

        has_jacobian = is_exact and not isinstance(loss, Poisson)
        with contextlib.suppress(_Spent, ValueError, TypeError):
            if np.isinf(bounds).all() and not loss.scipy_options:
                leastsq(residuals, guess, Dfun=jacobian if has_jacobian else None, full_output=True)
            else:
                jac = jacobian if has_jacobian else "2-point"
                least_squares(residuals, guess, jac, bounds, **loss.scipy_options)
        if best.value == np.inf:
            return None
        return self.descend(best.x) or best

    def preferred(self, guessed: Local | None, found: Local | None, *, is_absolute: bool) -> Local | None:
        """The fit that the guess leads to, unless the search has found one that is significantly lower."""
        if guessed is None or found is None or guessed.value <= found.value:
            return guessed or found
        dof = len(found.residuals) - self.model.ranges.is_free.sum()
        with np.errstate(all="ignore"):
            rise = self.model.loss.noise(found.residuals, dof, is_absolute=is_absolute).rise
        # Noise-free data has no variance to measure by, so there the guess's fit must be exact too.
        margin = SIGNIFICANT * np.nan_to_num(rise, posinf=0) + self._rounding(guessed)
        return guessed if guessed.is_at_minimum and guessed.value <= found.value + margin else found

    def _rounding(self, local: Local) -> float:
        """What rounding the parameters may add to the value."""
        function = self.model.functions[0]
        with contextlib.suppress(_Spent):
            self._spend(evals_per_jacobian(function, len(local.x)))
            _, outputs = Differentiator.at_answer(function, self.model.ranges, local.x, n_step_sizes=1)
            terms = np.abs(outputs.jacobian * local.x).sum(axis=1)
            return np.sum((_ROUNDINGS * np.finfo(local.x.dtype).eps * terms) ** 2)
        return 0.0
