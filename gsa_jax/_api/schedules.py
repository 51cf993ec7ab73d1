"""From a sampler's arguments, which are those of D-Wave's annealer, to a temperature for each sweep."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import check_count, check_scalar
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.options import check_method
from gsa_jax._discrete.spins.prepare import sweeps_per_step
from gsa_jax._discrete.spins.reads import Reader, Schedule
from gsa_jax._discrete.spins.tabu import N_FLIPS
from gsa_jax._limits import check_memory
from gsa_jax._tsallis.cooling import temperature

SCHEDULE_TYPES = "linear", "geometric", "custom"
_DEFAULT_SWEEPS = 1000
_BYTES_PER_SWEEP = 24  # While the schedule is built.
_TABU_SHARE = 0.3  # Flips of tabu search for each sweep. A flip scores as many moves as a sweep does.
_TABU_FLIP_TIME = 2  # In sweeps.


def _default_beta_range(reader: Reader) -> list[float]:
    hot, cold = reader.span()
    # Below q_accept = 1 the mean threshold is T / (2 - q_accept), so the temperatures rise by that factor.
    factor = max(2 - float(reader.numbers.q_accept), 1)
    first_temp = factor * hot * float(reader.numbers.initial_temp)
    last_temp = factor * cold
    return [1 / first_temp, 1 / last_temp]


class Request(NamedTuple):
    beta_range: Sequence[float] | None = None
    beta_schedule_type: str = "geometric"
    beta_schedule: Sequence[float] | None = None
    num_sweeps: int | None = None
    num_sweeps_per_beta: int = 1
    method: Population | GSA | None = None
    n_steps: int | None = None
    max_evals: int | None = None
    max_time: float | None = None

    @property
    def has_length(self) -> bool:
        return self.num_sweeps is not None or self.max_evals is not None

    @property
    def has_temperatures(self) -> bool:
        return self.beta_range is not None or self.beta_schedule is not None

    def check(self) -> None:
        per_beta = check_count("num_sweeps_per_beta", self.num_sweeps_per_beta) or 1
        self._check_sweeps(per_beta)
        self._check_schedule_type()
        self._check_range()
        self._check_schedule(per_beta)
        check_method(self.method)

    def _check_sweeps(self, per_beta: int) -> None:
        sweeps = self.num_sweeps
        if sweeps is None:
            return
        if not (isinstance(sweeps, numbers.Real) and sweeps >= 0 and sweeps % per_beta == 0):
            raise ValueError(
                f"num_sweeps must be 0 or more, and divisible by num_sweeps_per_beta, got {sweeps!r}."
            )

    def _check_schedule_type(self) -> None:
        if self.beta_schedule_type not in SCHEDULE_TYPES:
            raise ValueError(
                f"beta_schedule_type must be one of {SCHEDULE_TYPES}, got {self.beta_schedule_type!r}."
            )
        has_schedule = self.beta_schedule is not None
        is_custom = self.beta_schedule_type == "custom"
        if has_schedule != is_custom:
            raise ValueError('beta_schedule and beta_schedule_type="custom" must be given together.')

    def _check_range(self) -> None:
        if self.beta_range is None:
            return
        if np.shape(self.beta_range) != (2,) or not np.min(self.beta_range) >= 0:
            raise ValueError(f"beta_range must be two numbers of 0 or more, got {self.beta_range!r}.")
        if self.beta_schedule_type == "geometric" and min(self.beta_range) == 0:
            raise ValueError('beta_range must be above 0 for beta_schedule_type="geometric".')

    def _check_schedule(self, per_beta: int) -> None:
        if self.beta_schedule is None:
            return
        betas = np.asarray(self.beta_schedule, float)
        if betas.ndim != 1 or not (betas >= 0).all():
            raise ValueError("beta_schedule must be a list of numbers of 0 or more.")
        n_sweeps = len(betas) * per_beta
        if self.num_sweeps not in (None, n_sweeps):
            raise ValueError(f"num_sweeps is {self.num_sweeps}, but beta_schedule makes {n_sweeps}.")
        if self.beta_range is not None and list(self.beta_range) != [betas[0], betas[-1]]:
            raise ValueError("beta_range must be the ends of beta_schedule, or be left out.")

    def _count_sweeps(self, reader: Reader, n_chains: int) -> int:
        """The most that every limit allows."""
        size = reader.problem.box.dim
        limits = [] if self.num_sweeps is None else [int(self.num_sweeps)]
        if n_steps := check_count("n_steps", self.n_steps):
            per_step = 1 if isinstance(self.method, GSA) else sweeps_per_step(size)
            limits.append(n_steps * per_step)
        if max_evals := check_count("max_evals", self.max_evals):
            evals_per_sweep = n_chains * size * (1 + _TABU_SHARE)
            limits.append(int(max_evals / evals_per_sweep))
        if self.max_time is not None:
            check_scalar("max_time", self.max_time, 0, np.inf)
            seconds_per_sweep = reader.sweep_seconds(n_chains) * (1 + _TABU_FLIP_TIME * _TABU_SHARE)
            limits.append(int(self.max_time / seconds_per_sweep))
        count = min(limits, default=_DEFAULT_SWEEPS)
        check_memory(f"A schedule of {count:,} sweeps", _BYTES_PER_SWEEP * count)
        return count

    def _betas(self, reader: Reader, count: int) -> tuple[np.ndarray, Sequence[float] | None]:
        if self.beta_schedule is not None:
            return np.asarray(self.beta_schedule, float), self.beta_range
        if self.beta_range is None and isinstance(self.method, GSA):
            steps = np.arange(1, count + 1)
            return 1 / np.asarray(temperature(steps, self.method.initial_temp, self.method.q_visit)), None
        ends = _default_beta_range(reader) if self.beta_range is None else self.beta_range
        spaced = np.linspace if self.beta_schedule_type == "linear" else np.geomspace
        # Built backwards, so that a schedule of one sweep has the last beta.
        return spaced(ends[1], ends[0], count)[::-1], ends

    def schedule(self, reader: Reader, n_chains: int) -> tuple[Schedule, Sequence[float] | None]:
        """Also returns the range of the inverse temperatures."""
        per_beta = int(self.num_sweeps_per_beta)
        n_betas = self._count_sweeps(reader, n_chains) // per_beta
        betas, ends = self._betas(reader, n_betas)
        with np.errstate(divide="ignore"):
            temperatures = np.repeat(1 / betas, per_beta)
        has_tabu = reader.has_tabu and not self.has_temperatures
        n_flips = int(_TABU_SHARE * len(temperatures)) // N_FLIPS * N_FLIPS if has_tabu else 0
        return Schedule(temperatures, n_flips, keeps_best=not self.has_temperatures), ends
