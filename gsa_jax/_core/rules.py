"""When a run pauses and why it stops.

Each rule is a function of the run's state alone, on NumPy or under a trace. So the outcome does not depend on
how a run is cut into stages, nor on whether it was resumed.
"""

import math
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace, power_of_two_below
from gsa_jax._core.count import Count
from gsa_jax._core.limits import Limits
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._core.status import RUNNING, Status
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.score import Score

_WORK_BETWEEN_PAUSES = 2**24  # Cheap evaluations: enough to hide the cost of a pause.
_TARGET_GAP = 32  # The most steps between looks at a target, unless they do less than `_TARGET_WORK`.
_TARGET_WORK = 2**20  # Cheap evaluations that may always pass between looks at a target.
_SHORTEST_HUGE_GAP = 8  # Each pause moves every chain through memory, so even a huge run takes a few steps.
_HUGE = 64  # A run with more blocks than this is huge.
_WATCHED_DENSITY = 4  # Pauses for each doubling of the step.
_GAP_DOUBLINGS = 8  # How often the gap between pauses doubles as the step grows.
_PATIENT_STEPS = 4  # Times the default steps or the patience, when only a target or patience is given.
_REPEATS = 8  # Times the steps that `max_evals` pays for, on the host, where a point that is known is free.
_ENDLESS_EVALS = 2**62  # Stands for no `max_evals`.


class Rules(NamedTuple):
    n_steps: AnyArray
    horizon: AnyArray  # Where the budget ends, if the user gave one in steps or evaluations.
    target: AnyArray  # NaN if there is none.
    patience: AnyArray
    annealing_evals: Count  # `max_evals`, less what is kept for the last polish.
    max_evals: Count
    may_converge: AnyArray
    shortest_gap: AnyArray
    longest_gap: AnyArray

    def gap(self, step: AnyArray) -> AnyArray:
        """The steps between pauses: a power of two that grows with the step, within its limits."""
        xp = namespace(self, step)
        powers = 2 ** np.arange(_GAP_DOUBLINGS + 1, dtype=np.int32)
        gap = xp.where(_WATCHED_DENSITY * powers <= step, powers, 1).max()
        return xp.minimum(xp.maximum(gap, self.shortest_gap), self.longest_gap)

    def is_pause(self, step: AnyArray) -> AnyArray:
        return step % self.gap(step) == 0

    def is_reached(self, best: Score) -> AnyArray:
        return best.is_feasible & (best.value <= self.target)

    def steps_to_next_check(self, run: Run) -> AnyArray:
        """How many steps can be taken before a rule in steps needs checking."""
        xp = namespace(self, run.step)
        gap = self.gap(run.step)
        to_pause = gap - run.step % gap
        to_end = self.n_steps - run.step
        to_impatience = self.patience - (run.step - run.incumbent.step)
        return xp.minimum(to_pause, xp.minimum(to_end, to_impatience))

    def verdict(self, run: Run, can_afford_step: AnyArray) -> AnyArray:
        """The status of the first rule that ends the run here, or `RUNNING`."""
        turn = run.turn
        best = run.incumbent.score
        limit = _first(
            (self.may_converge & turn.has_converged, Status.CONVERGED),
            (run.step >= self.n_steps, Status.N_STEPS),
            (run.step - run.incumbent.step >= self.patience, Status.PATIENCE),
            (~can_afford_step, Status.MAX_EVALS),
            otherwise=RUNNING,
        )
        # A stage may be cut anywhere, so only at these places is the best value sure to be seen.
        is_seen = self.is_pause(run.step) | (turn.n_taken == 0) | (limit != RUNNING)
        # No rule cuts a turn that lies between two steps, unless a host function has spent the budget in it.
        is_between_steps = ~turn.is_counted & (turn.n_taken > 0) & can_afford_step
        return _first(
            ((run.step < 0) | is_between_steps, RUNNING),
            (is_seen & best.is_feasible & (best.value == -np.inf), Status.UNBOUNDED),
            (is_seen & self.is_reached(best), Status.TARGET),
            otherwise=limit,
        )

    def final_status(self, status: AnyArray, best: Score, is_valid: AnyArray) -> AnyArray:
        """A fault outranks the rule that ended the run."""
        is_undefined = best.value == np.inf
        if best.violation is not None:
            is_undefined &= best.violation == np.inf
        return _first(
            (~is_valid, Status.INVALID_INPUT),
            (is_among(status, Status.INTERRUPTED, Status.CALLBACK), status),
            (is_undefined, Status.NOT_FINITE),
            (~best.is_feasible, Status.INFEASIBLE),
            (best.value == -np.inf, Status.UNBOUNDED),
            (self.is_reached(best), Status.TARGET),
            otherwise=status,
        )

    def is_success(self, best: Score, is_valid: AnyArray) -> AnyArray:
        has_missed = best.value > self.target
        return is_valid & best.is_feasible & (abs(best.value) < np.inf) & ~has_missed


def is_among(status: AnyArray, *statuses: Status) -> AnyArray:
    return (status == np.array(statuses, np.int32)).any()


def _first(*cases: tuple[AnyArray, AnyArray], otherwise: AnyArray) -> AnyArray:
    """The status of the first (condition, status) pair whose condition holds."""
    xp = namespace(otherwise, cases)
    chosen = otherwise
    for holds, status in reversed(cases):
        number = status.value if isinstance(status, Status) else status
        chosen = xp.where(holds, number, chosen)
    return chosen.astype(np.int32)


def count_steps(solver: Solver, limits: Limits) -> int:
    """The most steps that the run may take."""
    if limits.n_steps is not None:
        return limits.n_steps
    if not solver.sizes.has_rounds or limits.are_absent:
        return solver.sizes.default_steps
    if limits.max_evals is not None:
        n_affordable = limits.max_evals // solver.n_counted + 1
        return n_affordable * (_REPEATS if solver.sizes.is_on_host else 1)
    if limits.max_time is not None:
        return MOST_STEPS
    return _PATIENT_STEPS * max(solver.sizes.default_steps, limits.patience or 0)


def _steps_in(work: int, solver: Solver) -> int:
    """About how many steps take as long as `work` cheap evaluations."""
    step_work = solver.n_counted * solver.sizes.evals_per_step * solver.sizes.evaluation_weight
    return power_of_two_below(work / step_work)


def longest_gap(solver: Solver) -> int:
    """The most steps between two pauses, whatever the rules."""
    gap = _steps_in(_WORK_BETWEEN_PAUSES, solver)
    if solver.n_blocks > _HUGE:
        gap = max(gap, _SHORTEST_HUGE_GAP)
    return min(gap, solver.sizes.longest_gap)


def _gaps(solver: Solver, limits: Limits, has_callback: bool) -> tuple[int, int]:
    """The fewest and the most steps between two pauses."""
    longest = longest_gap(solver)
    if limits.target is None and not has_callback:
        return longest, longest
    if solver.sizes.has_slow_steps:
        return 1, 1
    if limits.target is not None:
        longest = min(longest, max(_steps_in(_TARGET_WORK, solver), _TARGET_GAP))
    if has_callback:
        return 1, min(longest, solver.sizes.longest_watched_gap)
    return min(solver.sizes.first_target_step, longest), longest


def _round_down(target: AnyArray, dtype: np.dtype) -> AnyArray:
    """The target in the objective's dtype, rounded down so that a value above it never reaches it."""
    if is_traced(target):
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = np.asarray(target, dtype)
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > float(target) else rounded


def build_rules(solver: Solver, limits: Limits, has_callback: bool = False) -> Rules:
    n_steps = min(count_steps(solver, limits), MOST_STEPS)
    max_evals = limits.max_evals or _ENDLESS_EVALS
    annealing_evals = max_evals - solver.method.polish_reserve(solver, max_evals)
    affordable_steps = annealing_evals // (solver.n_counted * solver.sizes.evals_per_step) - 1
    shortest, longest = _gaps(solver, limits, has_callback)
    target = math.nan if limits.target is None else limits.target
    return Rules(
        n_steps=np.int32(n_steps),
        horizon=np.int32(min(n_steps, max(affordable_steps, 1))),
        target=_round_down(target, solver.problem.value_dtype),
        patience=np.int32(min(limits.patience or MOST_STEPS, MOST_STEPS)),
        annealing_evals=Count.of(annealing_evals),
        max_evals=Count.of(max_evals),
        may_converge=np.bool(limits.are_absent),
        shortest_gap=np.int32(shortest),
        longest_gap=np.int32(longest),
    )
