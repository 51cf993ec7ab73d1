"""The method `Restarts`: its optimizer, and how its starts are laid out."""

import dataclasses
from typing import Any

import numpy as np

from gsa_jax._arrays import power_of_two_below
from gsa_jax._continuous.descents.augmented import with_constraints
from gsa_jax._continuous.descents.descent import Optimizer, descent_bytes
from gsa_jax._continuous.descents.polish import optax_steps
from gsa_jax._continuous.descents.slopes import require_slopes, slopes_bytes
from gsa_jax._continuous.restarts.kernel import RestartsKernel
from gsa_jax._continuous.restarts.noisy import NoisyRestarts
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.options import Method, is_optimizer
from gsa_jax._core.solver import Solver, compose
from gsa_jax._limits import MOST_STEPS
from gsa_jax._run.job import Job

_STARTS = 256  # By default.
_SERIAL_STARTS = 16  # If points are evaluated one by one.
_UPDATES = 1000  # The most of each start, by default.
_MOST_ITERATIONS = 8  # In a step, after which chains take new starts.
_HOST_ITERATIONS = 128  # In a step on the host, where they do so after any iteration.
_FEWEST_STEPS = 50  # A budget should pay for this many, before it pays for longer steps.


@dataclasses.dataclass(frozen=True)
class Restarts(Method):
    """A local descent from each of `n_chains` starts. No chain jumps, and none copies another.

    Row i of `Result.chains` is the outcome of start i. A step is one update, and `n_steps` and `patience` are
    limits for each start. Choose this to train a model many times, or to learn how wide each basin is.

    Attributes:
        optimizer: Any optax optimizer. By default quasi-Newton steps, or for a fit Levenberg-Marquardt's.

    >>> wells = lambda x: jnp.sum((x**2 - 1) ** 2 + 0.1 * x)
    >>> result = gsa.minimize(wells, starts=jnp.array([[-1.5], [0.7], [1.3]]), method=gsa.Restarts())
    >>> print(result.chains.x.round(1).ravel(), result.chains.converged)
    [-1.  1.  1.] [ True  True  True]
    """

    optimizer: Any = None

    def __post_init__(self) -> None:
        if self.optimizer is not None and not is_optimizer(self.optimizer):
            raise TypeError(
                f"optimizer must be None or one of optax's, such as optax.adam(1e-2), got {self.optimizer!r}."
            )

    def _chosen_optimizer(self, job: Job, tuning: Tuning) -> Optimizer:
        problem = job.task.problem
        if is_optimizer(job.options.polish):
            raise ValueError("Restarts has no polish. Pass the optimizer as Restarts(optimizer).")
        require_slopes("Restarts", problem)
        if self.optimizer is None:
            optimizer = with_constraints(problem, tuning.lone_optimizer)
        else:
            optimizer = optax_steps("Restarts", self.optimizer, problem, job.task.space.layout)
        if problem.is_noisy and not problem.traits.is_differentiable:
            raise ValueError(
                "Restarts needs gradients, and differences of a noisy fun give none. Use the default."
            )
        if problem.is_noisy and (self.optimizer is None or optimizer.cost(problem) > 1):
            raise ValueError(
                "With noisy=True, Restarts needs an optimizer that compares no values, "
                "such as optax.adam(1e-2)."
            )
        return optimizer

    def _solver(self, job: Job, tuning: Tuning) -> Solver:
        optimizer = self._chosen_optimizer(job, tuning)
        most_updates = min(job.options.n_steps or _UPDATES, MOST_STEPS)
        ensemble = _queued(job, optimizer, most_updates)
        n_iterations = _count_iterations(job, ensemble, optimizer)
        kind = NoisyRestarts if job.options.noisy else RestartsKernel
        kernel = kind(
            optimizer,
            most_updates=np.int32(most_updates),
            patience=np.int32(min(job.options.patience or MOST_STEPS, MOST_STEPS)),
            n_lanes=ensemble.n_lanes,
            n_iterations=n_iterations,
        )
        sizes = ensemble.sizes._replace(evals_per_step=n_iterations * optimizer.cost(ensemble.problem))
        return compose(dataclasses.replace(ensemble, sizes=sizes), kernel)


def _queued(job: Job, optimizer: Optimizer, most_updates: int) -> Ensemble:
    """The starts in blocks. For a history all must descend at once, so that a step is one update of each."""
    problem = job.task.problem
    is_serial = job.task.is_serial
    lane_bytes = descent_bytes(problem, optimizer) + slopes_bytes(problem, count=1)
    n_lanes = job.task.n_workers or job.hardware.count_lanes(lane_bytes, optimizer.operations(problem))
    if problem.traits.is_implicit and job.hardware.is_cpu_like and not is_serial:
        n_lanes = 1  # Points are evaluated in turn, so more would only delay the first outcome.
    sizes = Sizes(
        default_chains=_SERIAL_STARTS if is_serial else _STARTS,
        default_steps=most_updates if job.options.history else MOST_STEPS,
        block_width=n_lanes,
        evals_per_step=optimizer.cost(problem),
        longest_gap=1 if is_serial else Sizes._field_defaults["longest_gap"],
        most_lanes=MOST_STEPS if job.options.history else n_lanes,
    )
    return job.ensemble(sizes)


def _count_iterations(job: Job, ensemble: Ensemble, optimizer: Optimizer) -> int:
    """In one step."""
    cost = ensemble.n_moving * optimizer.cost(ensemble.problem)
    if cost > job.options.budget:
        raise ValueError(f"max_evals is too small for Restarts: its first update takes {cost} evaluations.")
    if job.options.history:
        return 1
    if ensemble.is_on_host:
        return _HOST_ITERATIONS
    most = 1 if ensemble.is_serial else _MOST_ITERATIONS
    return min(power_of_two_below(job.options.budget // (cost * _FEWEST_STEPS)), most)
