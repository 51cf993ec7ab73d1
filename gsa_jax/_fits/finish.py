"""The last steps of a plain call: the answer to its last digits, and the fit that a guess leads to."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsa_jax._core.agreement import rounding
from gsa_jax._fits.describe import Model
from gsa_jax._fits.jacobian import Differentiator, Linearized, evals_per_jacobian
from gsa_jax._fits.loss import Poisson
from gsa_jax._fits.quadratic import Quadratic, Refit
from gsa_jax._result.table import SIGNIFICANT

_MOST_STEPS = 200  # In one descent.
_MOST_FAILURES = 8  # In a row.
_AT_MINIMUM = 1e-6  # Of the value: the most that a step may still promise at a minimum.


class LocalFit(NamedTuple):
    """Where a local fit has got to."""

    x: np.ndarray
    value: np.floating
    residuals: np.ndarray
    is_at_minimum: bool = False


class _StopScipy(Exception):
    """No evaluations are left, or SciPy has stepped to a point that is not finite."""


def _run_scipy(model: Model, guess: np.ndarray, evaluate: Callable[..., Linearized]) -> None:
    """The local fit that SciPy's `curve_fit` would run. `evaluate` takes the parameters as its arguments."""
    from scipy.optimize import least_squares, leastsq  # Slow to import, and only needed here.

    loss = model.loss
    bounds = (model.ranges.lower, model.ranges.upper)
    # SciPy squares other residuals for a Poisson loss, to which the Jacobian does not belong.
    has_jacobian = model.function.traits.is_differentiable and not isinstance(loss, Poisson)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return loss.for_scipy(evaluate(*parameters).rows).copy()

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        return evaluate(*parameters).jacobian.copy()

    with contextlib.suppress(_StopScipy, ValueError, TypeError):
        if np.isinf(bounds).all() and not loss.scipy_options:
            leastsq(residuals, guess, Dfun=jacobian if has_jacobian else None, full_output=True)
        else:
            jac = jacobian if has_jacobian else "2-point"
            least_squares(residuals, guess, jac, bounds, **loss.scipy_options)


@dataclasses.dataclass
class Finisher:
    """Local fits, which count their evaluations."""

    model: Model
    n_step_sizes: int
    budget: float
    n_evals: int = 0

    def _try_to_spend(self, count: int) -> bool:
        """Count these evaluations, if the budget has room for them."""
        if self.n_evals + count > self.budget:
            return False
        self.n_evals += count
        return True

    @np.errstate(all="ignore")
    def descend(self, x: np.ndarray) -> LocalFit | None:
        """Levenberg and Marquardt's steps, with all the digits that the Jacobian has.

        Returns None if the budget does not cover the first Jacobian.
        """
        function = self.model.function
        ranges = self.model.ranges
        if not self._try_to_spend(evals_per_jacobian(function, len(x), self.n_step_sizes)):
            return None
        differentiate, first = Differentiator.at_answer(function, ranges, x, self.n_step_sizes)
        outputs = Linearized(first.rows[None], first.jacobian[None])
        residuals = first.rows
        refit = Refit.start(x[None])
        for _ in range(_MOST_STEPS):
            refit = refit.observed(Quadratic.of(self.model.loss, outputs), ranges)
            (value,), (promise,), (n_failures,) = refit.here.value, refit.promise(), refit.n_idle
            if n_failures == 0:
                residuals = outputs.rows[0]
            has_stalled = n_failures == _MOST_FAILURES
            is_worth_trying = promise > rounding(np.finfo(x.dtype).eps, value) and not has_stalled
            if not (is_worth_trying and self._try_to_spend(evals_per_jacobian(function, len(x)))):
                break
            outputs = differentiate(refit.trial)
        is_at_minimum = has_stalled or promise <= _AT_MINIMUM * value
        return LocalFit(refit.position[0], value, residuals, is_at_minimum)

    @np.errstate(all="ignore")
    def from_guess(self, guess: np.ndarray) -> LocalFit | None:
        """The best point on the way of SciPy's own fit, and from there to the bottom."""
        function = self.model.function
        exact = Differentiator(function, self.model.ranges, steps=None, error=0)
        best = LocalFit(guess, value=np.float64(np.inf), residuals=np.zeros(0))

        @functools.lru_cache(maxsize=1)  # SciPy asks for the residuals and the Jacobian in separate calls.
        def evaluate(*parameters: float) -> Linearized:
            nonlocal best
            point = np.array([parameters])
            if not np.isfinite(point).all() or not self._try_to_spend(1):
                raise _StopScipy
            if function.traits.is_differentiable:
                outputs = exact(point).at(0)
            else:
                outputs = Linearized(np.ravel(function.at(point)), jacobian=None)
            value = self.model.loss.total(outputs.rows)
            if value < best.value:
                best = LocalFit(point[0], value, outputs.rows)
            return outputs

        _run_scipy(self.model, guess, evaluate)
        if best.value == np.inf:
            return None
        return self.descend(best.x) or best

    def preferred(self, guessed: LocalFit | None, found: LocalFit, *, is_absolute: bool) -> LocalFit:
        """The fit that the guess leads to, unless the search has found one that is significantly lower."""
        if guessed is None:
            return found
        if guessed.value <= found.value:
            return guessed
        dof = len(found.residuals) - self.model.ranges.is_free.sum()
        with np.errstate(all="ignore"):
            rise = self.model.loss.noise(found.residuals, dof, is_absolute=is_absolute).rise
        # Noise-free data has no variance to measure by, so there the guess's fit must be exact too.
        margin = SIGNIFICANT * np.nan_to_num(rise, posinf=0) + self._rounding(guessed.x)
        is_as_good = guessed.is_at_minimum and guessed.value <= found.value + margin
        return guessed if is_as_good else found

    def _rounding(self, x: np.ndarray) -> float:
        """What rounding these parameters may add to the value."""
        function = self.model.function
        if not self._try_to_spend(evals_per_jacobian(function, len(x))):
            return 0.0
        _, outputs = Differentiator.at_answer(function, self.model.ranges, x, n_step_sizes=1)
        terms = np.abs(outputs.jacobian * x).sum(axis=1)
        return np.sum(rounding(np.finfo(x.dtype).eps, terms) ** 2)
