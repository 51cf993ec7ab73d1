"""What makes a search a fit: its tuning, and the description of its answer."""

import dataclasses

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced
from gsa_jax._continuous.descents.slopes import with_jacobian
from gsa_jax._continuous.sharing import Shares
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._fits import uncertainty
from gsa_jax._fits.levenberg import LevenbergMarquardt
from gsa_jax._fits.loss import Squares
from gsa_jax._problem.packing import pack
from gsa_jax._problem.task import Task
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import jitted
from gsa_jax._result.description import Description, Extras
from gsa_jax._result.parts import Fit
from gsa_jax._settings import solver_settings

# Levenberg-Marquardt gains far more from an evaluation than a jump does.
FIT_TUNING = Tuning(
    optimizer=LevenbergMarquardt(),
    relaxing_optimizer=LevenbergMarquardt(),
    island_width=32,
    island_steps=1024,
    review_gap=8,
    floor=3e7,
    shares=Shares(leading=0.9, trailing=0.7, level=0.8),
    serial_shares=Shares(leading=0.85, trailing=0.75, level=0.8),
)


def _with_jacobian(function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return with_jacobian(lambda x: function(x).astype(x.dtype), x, function.output.size)


@dataclasses.dataclass(frozen=True)
class FitDescription(Description):
    """It adds the residuals and the covariance."""

    has_absolute_errors: bool = False  # The residuals are known to have a variance of 1.

    def needs_output(self, task: Task) -> bool:
        return True

    def n_grads(self, task: Task) -> int:
        return int(task.functions[0].traits.is_differentiable)

    def n_evals(self, task: Task) -> int:
        for_jacobian = self.n_grads(task) or 2 * task.space.box.dim + 1
        return super().n_evals(task) + for_jacobian

    def fit_at(self, task: Task, x: AnyArray, residuals: PyTree) -> Fit:
        function = task.functions[0]
        box = task.space.box
        loss = task.problem.loss
        assert isinstance(loss, Squares)
        is_exact = function.traits.is_differentiable
        if is_exact:
            with solver_settings():
                flat, jacobian = jitted(_with_jacobian, function, x)
        else:
            flat, jacobian = uncertainty.by_central_differences(box, x, function.at)
        with solver_settings():
            if not is_traced(flat, jacobian):
                flat, jacobian = np.asarray(flat), np.asarray(jacobian)
            estimates = uncertainty.estimate(
                box, loss, x, flat, jacobian, is_exact=is_exact, is_absolute=self.has_absolute_errors
            )
            return Fit(pack(residuals), *estimates)

    def extras(self, task: Task, x: AnyArray, output: PyTree) -> Extras:
        return Extras(fit=self.fit_at(task, x, output))
