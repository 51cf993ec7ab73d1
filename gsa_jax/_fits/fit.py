"""What makes a search a fit: its tuning, and the description of its answer."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_scalar, is_traced
from gsa_jax._continuous.hopping.rounds import Grouping
from gsa_jax._continuous.tuning import Shares, Tuning
from gsa_jax._fits.describe import Model, Request, describe
from gsa_jax._fits.finish import Finisher, LocalFit
from gsa_jax._fits.jacobian import N_STEP_SIZES, compile_jacobian, evals_per_jacobian
from gsa_jax._fits.levenberg import LevenbergMarquardt
from gsa_jax._fits.loss import Squares, unflat_residuals
from gsa_jax._fits.profile import MOST_ITERATIONS
from gsa_jax._fits.ranges import Ranges
from gsa_jax._problem.description import Description, Extras, Finished, Spent
from gsa_jax._problem.packing import pack
from gsa_jax._problem.task import Task
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import jitted
from gsa_jax._settings import solver_settings

# Levenberg-Marquardt gains far more from an evaluation than a jump does.
FIT_TUNING = Tuning(
    optimizer=LevenbergMarquardt(),
    relaxing_optimizer=LevenbergMarquardt(),
    lone_optimizer=LevenbergMarquardt(first_damping=1.0, retention=0.95),
    island_width=32,
    island_steps=1024,
    review_gap=8,
    least_work=3e7,
    fewest_descents=32,
    caution=0.5,  # A frequency or a position has many minima, with basins that are much alike.
    grouping=Grouping(tolerance=1e-2),
    serial_begins_alone=True,
    shares=Shares(leading=0.9, trailing=0.7, level=0.8),
    serial_shares=Shares(leading=0.85, trailing=0.75, level=0.8),
)
BATCH_TUNING = dataclasses.replace(FIT_TUNING, may_be_batched=True)
_DIFFERENCES_SHARE = 1 / 10  # The most of max_evals that goes to choosing the steps of differences.
_INTERVALS_SHARE = 1 / 4  # The most of max_evals that goes to the intervals.
_WORTH_MOVING = 64  # Roundings of the value. For a smaller gain, the search's answer stays as it is.


def read_level(intervals: object) -> float | None:
    if intervals is None:
        return None
    if isinstance(intervals, bool | np.bool) or is_traced(intervals):
        raise TypeError(f"intervals must be a known confidence level, such as 0.95, got {intervals!r}.")
    check_scalar("intervals, a confidence level such as 0.95,", intervals, 0, 1)
    return float(np.asarray(intervals))


@dataclasses.dataclass(frozen=True, eq=False)
class FitDescription(Description):
    """It adds the residuals, the covariance and any intervals."""

    level: float | None = None  # Of the intervals.
    has_absolute_errors: bool = False  # The residuals are known to have a variance of 1.
    guess: np.ndarray | None = None  # The local fit from here is preferred to any that is no better.
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # The user's, if the search was given narrower ones.
    on_jacobian: Callable[[AnyArray], None] = lambda _: None  # Called with the Jacobian at the answer.
    max_evals: float = np.inf

    def within(self, max_evals: int | None) -> "FitDescription":
        return dataclasses.replace(self, max_evals=max_evals or np.inf)

    def needs_output(self, task: Task) -> bool:
        return task.objective.has_aux or not task.is_compiled

    def _spent(self, task: Task, n_evals: AnyArray) -> Spent:
        has_gradients = task.functions[0].traits.is_differentiable
        return Spent(evals=n_evals, grads=n_evals if has_gradients else 0)

    def _evals_per_iteration(self, task: Task) -> int:
        """An iteration of the intervals takes a Jacobian for each end of each."""
        dim = task.space.box.dim
        return 2 * dim * evals_per_jacobian(task.functions[0], dim)

    def _request(self, task: Task) -> Request:
        n_step_sizes = _DIFFERENCES_SHARE * self.max_evals / (2 * task.space.box.dim)
        n_affordable = _INTERVALS_SHARE * self.max_evals / self._evals_per_iteration(task)
        return Request(
            is_absolute=self.has_absolute_errors,
            level=self.level,
            n_step_sizes=int(np.clip(n_step_sizes, 1, N_STEP_SIZES)),
            n_iterations=0 if self.level is None else int(min(n_affordable, MOST_ITERATIONS)),
        )

    def _evals_for_extras(self, task: Task, n_iterations: AnyArray) -> AnyArray:
        n_step_sizes = self._request(task).n_step_sizes
        for_errors = evals_per_jacobian(task.functions[0], task.space.box.dim, n_step_sizes)
        return for_errors + n_iterations * self._evals_per_iteration(task)

    def reserve(self, task: Task) -> int:
        return self.n_evals(task) + self._evals_for_extras(task, self._request(task).n_iterations)

    def _model(self, task: Task) -> Model:
        loss = task.problem.loss
        assert isinstance(loss, Squares)
        ranges = Ranges.of(task.space.box)
        if self.bounds is not None:
            lower, upper = self.bounds
            ranges = ranges._replace(lower=lower, upper=upper)
        return Model(task.functions, loss, ranges, task.problem.limits)

    def rehearse(self, task: Task) -> None:
        function = task.functions[0]
        if isinstance(function, Function) and function.traits.is_differentiable:
            compile_jacobian(function, task.space.samples()[0])

    def finish(
        self, task: Task, x: np.ndarray, fun: np.floating, budget: float, *, may_polish: bool
    ) -> Finished:
        model = self._model(task)
        if model.limits is not None or model.ranges.is_integer.any():
            return Finished(x, fun)

        finisher = Finisher(model, self._request(task).n_step_sizes, budget)
        is_worthwhile = model.function.traits.is_differentiable or self.guess is not None
        better = self._better_fit(finisher, x, fun, should_polish=may_polish and is_worthwhile)
        spent = self._spent(task, finisher.n_evals)
        if better is None:
            return Finished(x, fun, spent)
        return Finished(better.x, fun.dtype.type(better.value), spent)

    def _better_fit(
        self, finisher: Finisher, x: np.ndarray, fun: np.floating, *, should_polish: bool
    ) -> LocalFit | None:
        """The local fit, from the guess or from the search's answer, that should replace that answer."""
        guessed = None if self.guess is None else finisher.from_guess(self.guess)
        polished = finisher.descend(x) if should_polish and np.isfinite(fun) else None
        if polished is None:
            is_worse = guessed is not None and guessed.value > fun
            return None if is_worse else guessed

        has_gained = polished.value < fun * (1 - _WORTH_MOVING * np.finfo(x.dtype).eps)
        chosen = finisher.preferred(guessed, polished, is_absolute=self.has_absolute_errors)
        return None if chosen is polished and not has_gained else chosen

    def extras(self, task: Task, x: AnyArray, output: Callable[[], PyTree]) -> Extras:
        model = self._model(task)
        request = self._request(task)
        if is_traced(model, x):
            with solver_settings():
                fit, jacobian, n_iterations = jitted(describe, model, x, request=request)
        else:
            fit, jacobian, n_iterations = describe(model, jax.device_get(x), request=request)
        self.on_jacobian(jacobian)
        n_iterations = 0 if self.level is None else n_iterations
        spent = self._spent(task, self._evals_for_extras(task, n_iterations))
        types = task.sources[0].output_types
        residuals = unflat_residuals(fit.residuals, types) if task.is_compiled else output()
        return Extras(fit=fit._replace(residuals=pack(residuals)), spent=spent)
