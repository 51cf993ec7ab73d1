"""From a sampler's arguments, which are those of D-Wave's annealer, to a temperature for each sweep."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import check_count, check_scalar
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._discrete.spins.prepare import sweeps_per_step
from gsa_jax._discrete.spins.reads import Reader, Schedule
from gsa_jax._discrete.spins.tabu import N_FLIPS
from gsa_jax._limits import check_memory
from gsa_jax._tsallis.cooling import temperature

SCHEDULE_TYPES = "linear", "geometric", "custom"
_DEFAULT_SWEEPS = 1000
_TABU_SHARE = 0.3  # Flips of tabu for each sweep. Each scores as many as a sweep does.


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
        return any(limit is not None for limit in (self.num_sweeps, self.max_evals))

    @property
    def has_temperatures(self) -> bool:
        return self.beta_range is not None or self.beta_schedule is not None

    def check(self) -> None:
        per_beta = check_count("num_sweeps_per_beta", self.num_sweeps_per_beta) or 1
        sweeps = self.num_sweeps
        if sweeps is not None and not (
            isinstance(sweeps, numbers.Real) and sweeps >= 0 and sweeps % per_beta == 0
        ):
            raise ValueError(
                f"num_sweeps must be 0 or more, and divisible by num_sweeps_per_beta, got {sweeps!r}."
            )
        if self.beta_schedule_type not in SCHEDULE_TYPES:
            raise ValueError(
                f"beta_schedule_type must be one of {SCHEDULE_TYPES}, got {self.beta_schedule_type!r}."
            )
        if (self.beta_schedule is None) == (self.beta_schedule_type == "custom"):
            raise ValueError('beta_schedule and beta_schedule_type="custom" must be given together.')
        if self.beta_range is not None:
            if np.shape(self.beta_range) != (2,) or not np.min(self.beta_range) >= 0:
                raise ValueError(f"beta_range must be two numbers of 0 or more, got {self.beta_range!r}.")
            if self.beta_schedule_type == "geometric" and min(self.beta_range) == 0:
                raise ValueError('beta_range must be above 0 for beta_schedule_type="geometric".')
        if self.beta_schedule is not None:
            betas = np.asarray(self.beta_schedule, float)
            if betas.ndim != 1 or not (betas >= 0).all():
                raise ValueError("beta_schedule must be a list of numbers of 0 or more.")
            if sweeps not in (None, len(betas) * per_beta):
                raise ValueError(f"num_sweeps is {sweeps}, but beta_schedule makes {len(betas) * per_beta}.")
            if self.beta_range is not None and list(self.beta_range) != [betas[0], betas[-1]]:
                raise ValueError("beta_range must be the ends of beta_schedule, or be left out.")
        if not isinstance(self.method, GSA | Population | None):
            raise TypeError(
                f"method must be gsa_jax.Population(...) or gsa_jax.GSA(...), got {self.method!r}."
            )

    def _count_sweeps(self, reader: Reader, n_chains: int) -> int:
        """The most that every limit allows."""
        size = reader.problem.box.dim
        limits = [] if self.num_sweeps is None else [int(self.num_sweeps)]
        if n_steps := check_count("n_steps", self.n_steps):
            limits.append(n_steps * (1 if isinstance(self.method, GSA) else sweeps_per_step(size)))
        if max_evals := check_count("max_evals", self.max_evals):
            limits.append(int(max_evals / (n_chains * size * (1 + _TABU_SHARE))))
        if self.max_time is not None:
            check_scalar("max_time", self.max_time, 0, np.inf)
            limits.append(int(self.max_time / (reader.sweep_seconds(n_chains) * (1 + 2 * _TABU_SHARE))))
        count = min(limits, default=_DEFAULT_SWEEPS)
        check_memory(f"A schedule of {count:,} sweeps", 24 * count)
        return count

    def _betas(self, reader: Reader, count: int) -> tuple[np.ndarray, Sequence[float] | None]:
        if self.beta_schedule is not None:
            return np.asarray(self.beta_schedule, float), self.beta_range
        if self.beta_range is None and isinstance(self.method, GSA):
            steps = np.arange(1, count + 1)
            return 1 / np.asarray(temperature(steps, self.method.initial_temp, self.method.q_visit)), None
        ends = self.beta_range
        if ends is None:
            hot, cold = reader.span()
            # Below q_accept = 1 the mean threshold is T / (2 - q_accept).
            suited = max(2 - float(reader.numbers.q_accept), 1)
            ends = [1 / (suited * hot * float(reader.numbers.initial_temp)), 1 / (suited * cold)]
        spaced = np.linspace if self.beta_schedule_type == "linear" else np.geomspace
        return spaced(ends[1], ends[0], count)[::-1], ends  # A single sweep is at the last.

    def schedule(self, reader: Reader, n_chains: int) -> tuple[Schedule, Sequence[float] | None]:
        """Also returns the range of the inverse temperatures."""
        per_beta = int(self.num_sweeps_per_beta)
        betas, ends = self._betas(reader, self._count_sweeps(reader, n_chains) // per_beta)
        with np.errstate(divide="ignore"):
            temperatures = np.repeat(1 / betas, per_beta)
        has_tabu = reader.tabu is not None and not self.has_temperatures
        n_flips = int(_TABU_SHARE * len(temperatures)) // N_FLIPS * N_FLIPS if has_tabu else 0
        return Schedule(temperatures, n_flips, keeps_best=not self.has_temperatures), ends
