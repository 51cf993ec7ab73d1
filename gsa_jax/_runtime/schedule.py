"""When a run pauses, polishes and stops.

Each rule is a function of the tick and the tally alone, on NumPy or under a trace. So the outcome
does not depend on how a run is cut into calls, nor on whether it was resumed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, check_count, check_scalar, is_traced, namespace
from gsa_jax._runtime.status import RUNNING, Status
from gsa_jax._search.block import LONGEST_STAGE, Search
from gsa_jax._search.count import Count
from gsa_jax._search.tally import Tally

MOST_TICKS = 2**31 - 2**16
_WORK_BETWEEN_PAUSES = 2**22  # Cheap evaluations: enough to hide the cost of a pause.
_POLISH_GAP, _FIRST_POLISH = 32, 4
_PATIENT_STEPS = 4  # Times the default or the patience, when only a target or patience is given.


class Limits(NamedTuple):
    """The user's stopping rules."""

    n_steps: int | None
    target: Any
    max_evals: int | None
    max_time: float | None
    patience: int | None


def read_limits(n_steps: Any, target: Any, max_evals: Any, max_time: Any, patience: Any) -> Limits:
    if target is not None:
        check_scalar("target", target, -math.inf, math.inf, closed=True)
    if is_traced(max_time):
        raise TypeError("max_time needs the host's clock, so it cannot be traced.")
    if max_time is not None and max_time != math.inf:
        check_scalar("max_time", max_time, 0, math.inf)
    return Limits(
        check_count("n_steps", n_steps),
        target,
        None if np.isscalar(max_evals) and max_evals == math.inf else check_count("max_evals", max_evals),
        None if max_time is None or max_time == math.inf else float(max_time),
        check_count("patience", patience),
    )


class Schedule(NamedTuple):
    n_ticks: AnyArray
    target: AnyArray  # NaN if there is none.
    patience: AnyArray  # In ticks.
    annealing_evals: Count
    max_evals: Count
    shortest_gap: AnyArray  # Between pauses, in steps. Gaps grow with the step.
    longest_gap: AnyArray
    density: AnyArray  # Pauses for each doubling of the step.

    def _gap(self, step: AnyArray) -> AnyArray:
        xp = namespace(self, step)
        powers = 2 ** np.arange(9, dtype=np.int32)
        return xp.clip(
            xp.where(self.density * powers <= step, powers, 1).max(), self.shortest_gap, self.longest_gap
        )

    def is_pause(self, search: Search, tick: AnyArray) -> AnyArray:
        per_step = search.sizes.ticks_per_step
        return tick % (per_step * self._gap(tick // per_step)) == 0

    def _affordable_ticks(self, search: Search, tally: Tally) -> AnyArray:
        return tally.evals.short_of(self.annealing_evals) // min(
            search.n_counted * search.sizes.evals_per_tick, 2**29
        )

    def next_stop(self, search: Search, tick: AnyArray, tally: Tally) -> AnyArray:
        """The furthest tick that can be reached before a rule needs checking."""
        xp, per_step = namespace(self, tick, tally), search.sizes.ticks_per_step
        gap = per_step * self._gap(tick // per_step)
        ahead = xp.minimum(xp.minimum(gap - tick % gap, LONGEST_STAGE), self.n_ticks - tick)
        ahead = xp.minimum(ahead, self._affordable_ticks(search, tally))
        return tick + xp.minimum(ahead, self.patience - (tick - tally.best_tick))

    def is_reached(self, tally: Tally) -> AnyArray:
        return _is_feasible(tally) & (tally.best.value <= self.target)

    def verdict(self, search: Search, tick: AnyArray, tally: Tally) -> AnyArray:
        """The status of the first rule that ends the run here, or `RUNNING`."""
        xp, is_pause = namespace(self, tick, tally), self.is_pause(search, tick)
        return _first(
            xp,
            RUNNING,
            (is_pause & _is_unbounded(tally), Status.UNBOUNDED),
            (is_pause & self.is_reached(tally), Status.TARGET),
            (tick >= self.n_ticks, Status.N_STEPS),
            (tick - tally.best_tick >= self.patience, Status.PATIENCE),
            (self._affordable_ticks(search, tally) == 0, Status.MAX_EVALS),
        )

    def _per_start(self, search: Search, tally: Tally, limit: Count, share: AnyArray) -> AnyArray:
        xp = namespace(self, tally)
        most = 0 if search.polisher is None else search.polisher.full_cost(search.problem) // share
        budget = xp.minimum(tally.evals.short_of(limit) // (search.n_blocks * search.n_polished), most)
        is_over = self.is_reached(tally) | _is_unbounded(tally)
        return xp.where(is_over, 0, budget).astype(np.int32)

    def polish_budget(self, search: Search, tick: AnyArray, tally: Tally) -> AnyArray:
        """The evaluations for each start of a polish on reaching this tick: 0 unless one is due."""
        is_due = (tick >= _FIRST_POLISH) & ((tick % _POLISH_GAP == 0) | (tick & (tick - 1) == 0))
        is_due = is_due & (tick < self.n_ticks) & search.polishes_in_run
        # Early polishes are short, in step with the annealing that came before them.
        share = _POLISH_GAP // namespace(tick).clip(tick, _FIRST_POLISH, _POLISH_GAP)
        return self._per_start(search, tally, self.annealing_evals, share) * is_due.astype(np.int32)

    def last_budget(self, search: Search, tally: Tally) -> AnyArray:
        return self._per_start(search, tally, self.max_evals, 1)

    def outcome(self, status: AnyArray, tally: Tally, is_valid: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The final status, in which a fault outranks the rule that ended the run, and `success`."""
        xp, value, is_feasible = (
            namespace(self, status, tally, is_valid),
            tally.best.value,
            _is_feasible(tally),
        )
        is_undefined = value == np.inf
        if tally.best.violation is not None:
            is_undefined &= tally.best.violation == np.inf
        status = _first(
            xp,
            status,
            (~is_valid, Status.INVALID_INPUT),
            ((status == Status.INTERRUPTED.value) | (status == Status.CALLBACK.value), status),
            (is_undefined, Status.NOT_FINITE),
            (~is_feasible, Status.INFEASIBLE),
            (value == -np.inf, Status.UNBOUNDED),
            (self.is_reached(tally), Status.TARGET),
        )
        return status, is_valid & is_feasible & xp.isfinite(value) & ~(value > self.target)


def _is_feasible(tally: Tally) -> AnyArray:
    return np.True_ if tally.best.violation is None else tally.best.violation == 0


def _is_unbounded(tally: Tally) -> AnyArray:
    return _is_feasible(tally) & (tally.best.value == -np.inf)


def _first(xp: Any, otherwise: Any, *cases: tuple[AnyArray, Any]) -> AnyArray:
    for holds, status in reversed(cases):
        otherwise = xp.where(holds, status.value if isinstance(status, Status) else status, otherwise)
    return otherwise.astype(np.int32)


def count_steps(search: Search, limits: Limits) -> int:
    """The most steps that the run may take."""
    if limits.n_steps is not None:
        return limits.n_steps
    if not search.strategy.is_shared:
        return search.sizes.default_steps
    if limits.max_evals is not None:
        return limits.max_evals // search.n_counted + 1
    if limits.max_time is not None:
        return MOST_TICKS
    if limits.target is None and limits.patience is None:
        return search.sizes.default_steps
    return _PATIENT_STEPS * max(search.sizes.default_steps, limits.patience or 0)


def _round_down(target: Any, dtype: np.dtype) -> AnyArray:
    if is_traced(target):
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = np.asarray(target, dtype)
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > float(target) else rounded


def _polish_reserve(search: Search, max_evals: int) -> int:
    """Evaluations kept back for the last polish: a twentieth, and up to half of a small budget."""
    if search.polisher is None:
        return 0
    full = search.polisher.full_cost(search.problem) * search.n_blocks * search.n_polished
    return min(full, max(max_evals // 20, min(max_evals // 2, full // 50)))


def build_schedule(search: Search, limits: Limits, has_callback: bool = False) -> Schedule:
    sizes, problem = search.sizes, search.problem
    work = search.n_chains * sizes.evals_per_tick * sizes.ticks_per_step * max(1, problem.footprint // 256)
    longest = min(2 ** max(int(math.log2(_WORK_BETWEEN_PAUSES / work)), 0), LONGEST_STAGE)
    is_watched = limits.target is not None or has_callback
    if limits.target is not None or search.polishes_in_run:
        longest = min(longest, _POLISH_GAP)
    longest = 1 if sizes.is_dear and is_watched else longest
    shortest = 1 if is_watched else min(_FIRST_POLISH, longest) if search.polishes_in_run else longest
    max_evals = limits.max_evals or 2**62

    def ticks(steps: int) -> AnyArray:
        return np.int32(min(steps * sizes.ticks_per_step, MOST_TICKS))

    return Schedule(
        n_ticks=ticks(count_steps(search, limits)),
        target=_round_down(np.nan if limits.target is None else limits.target, problem.value_dtype),
        patience=ticks(limits.patience or MOST_TICKS),
        annealing_evals=Count.of(max_evals - _polish_reserve(search, max_evals)),
        max_evals=Count.of(max_evals),
        shortest_gap=np.int32(shortest),
        longest_gap=np.int32(longest),
        density=np.int32(4 if is_watched else 1),
    )
