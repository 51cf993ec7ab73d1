"""Which kernel samples a problem, and its sizes."""

import dataclasses
import math
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, check_scalar, namespace, power_of_two_below
from gsa_jax._core.ensemble import Sizes
from gsa_jax._core.options import Method
from gsa_jax._core.solver import Solver, compose
from gsa_jax._discrete.neighbourhood import ModelProblem
from gsa_jax._limits import check_size
from gsa_jax._run.job import Job
from gsa_jax._sampling.flips import Sweeps
from gsa_jax._sampling.jumps import Jumps
from gsa_jax._sampling.kernel import MOST_TEMPERATURES

N_POPULATIONS = 16  # Each is a block, but for a host function, whose one block holds them all.
FEWEST_CHAINS = 4 * N_POPULATIONS

# The default number of chains.
_MOST_CHAINS = 2**14
_FEWEST_COSTLY_CHAINS = 2**11
_SERIAL_CHAINS = 2**10  # If points are evaluated one by one.
_MOVE_OPERATIONS = 2**23  # There are fewer chains if a move of them all would take more than this.
_FLIPS_PER_OPERATION = 4

# In a step. Fewer would only shorten the steps, and each costs a resampling and a review.
_FEWEST_MOVES = 20
_MOVES_PER_COORDINATE = 3
_MOST_MOVES = 96
_SWEEPS = 4
_MOST_EVALS = 2**30  # Of one population, so that they fit an int32.


@dataclasses.dataclass(frozen=True)
class Sampling(Method):
    temperature: Any

    def __post_init__(self) -> None:
        check_scalar("temperature", self.temperature, 0, math.inf)

    @property
    def _is_valid(self) -> AnyArray:
        return np.True_ & (self.temperature > 0) & (self.temperature < np.inf)

    def _solver(self, job: Job, tuning: Any = None) -> Solver:
        problem = job.task.problem
        dim = problem.box.dim
        is_on_spins = isinstance(problem, ModelProblem)
        n_moves = min(_FEWEST_MOVES + _MOVES_PER_COORDINATE * dim, _MOST_MOVES)
        evals_per_step = _SWEEPS * dim if is_on_spins else n_moves
        most_chains = _MOST_EVALS // evals_per_step * N_POPULATIONS
        n_chains = job.options.n_chains or min(_default_chains(job), most_chains)
        check_size(f"chains to sample in {dim:,} dimensions", n_chains, most_chains)
        sizes = Sizes(
            default_chains=n_chains,
            default_steps=MOST_TEMPERATURES,
            block_width=n_chains // N_POPULATIONS,
            evals_per_step=evals_per_step,
            has_rounds=True,
            longest_gap=1,
        )
        ensemble = job.ensemble(sizes)
        final_beta = 1 / namespace(self.temperature).asarray(self.temperature, problem.value_dtype)
        n_populations = N_POPULATIONS if ensemble.n_blocks == 1 else 1
        if is_on_spins:
            return compose(ensemble, Sweeps(final_beta, n_populations, _SWEEPS))
        return compose(ensemble, Jumps(final_beta, n_populations, n_moves))


def _default_chains(job: Job) -> int:
    """A multiple of the populations, and of any workers."""
    if job.task.n_workers is not None:
        multiple = math.lcm(N_POPULATIONS, job.task.n_workers)
        return ceil_div(_SERIAL_CHAINS, multiple) * multiple
    problem = job.task.problem
    # A flip costs less than an operation, since many chains share a word.
    cost = problem.traits.cost // (_FLIPS_PER_OPERATION if isinstance(problem, ModelProblem) else 1)
    affordable = power_of_two_below(_MOVE_OPERATIONS // max(cost, 1))
    count = min(max(affordable, _FEWEST_COSTLY_CHAINS), _MOST_CHAINS)
    if not job.hardware.is_cpu_like:
        count = max(count, job.hardware.filling_chains(_MOST_CHAINS // N_POPULATIONS, cost))
    return max(min(count, job.most_chains // N_POPULATIONS * N_POPULATIONS), FEWEST_CHAINS)
