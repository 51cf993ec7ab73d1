"""When a run pauses and why it stops.

Each rule is a function of the run's state alone, on NumPy or under a trace. So the outcome does not depend on
how a run is cut into stages, nor on whether it was resumed.
"""

import math
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._core.count import Count
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.options import Options
from gsa_jax._core.state import Run
from gsa_jax._core.status import RUNNING, Status
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.score import Score

_WATCHED_GAP = 32  # The most steps between looks at a target, or between callbacks in a search by rounds.
_TARGET_WORK = 2**20  # Cheap evaluations that may always pass between looks at a target.
_WATCHED_DENSITY = 4  # Pauses for each doubling of the step.
_GAP_DOUBLINGS = 8  # How often the gap between pauses doubles as the step grows.
_PATIENT_STEPS = 4  # Times the default steps or the patience, when only a target or patience is given.
_REPEATS = 8  # Times the steps that `max_evals` pays for, on the host, where a point that is known is free.


class Rules(NamedTuple):
    n_steps: AnyArray
    horizon: AnyArray  # The step at which `n_steps` or `max_evals` would end the run.
    target: AnyArray  # NaN if there is none.
    patience: AnyArray
    abyss: AnyArray  # -inf, which ends the run. NaN if each chain is owed its own outcome.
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
            ((run.step >= self.n_steps) | (turn.n_steps == 0), Status.N_STEPS),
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
            (is_seen & best.is_feasible & (best.value == self.abyss), Status.UNBOUNDED),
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


def count_steps(ensemble: Ensemble, options: Options) -> int:
    """The most steps that the run may take."""
    if options.n_steps is not None and not ensemble.sizes.is_queued:
        return options.n_steps
    if not ensemble.sizes.has_rounds or not options.limits:
        return ensemble.sizes.default_steps
    if options.max_evals is not None:
        n_affordable = options.max_evals // ensemble.n_counted + 1
        return n_affordable * (_REPEATS if ensemble.is_on_host else 1)
    if options.max_time is not None:
        return MOST_STEPS
    return _PATIENT_STEPS * max(ensemble.sizes.default_steps, options.patience or 0)


def _gaps(ensemble: Ensemble, options: Options) -> tuple[int, int]:
    """The fewest and the most steps between two pauses."""
    longest = ensemble.longest_gap
    if options.target is None and options.callback is None:
        return longest, longest
    if ensemble.is_serial:
        return 1, 1
    if options.target is not None:
        longest = min(longest, max(ensemble.steps_in(_TARGET_WORK), _WATCHED_GAP))
    if options.callback is not None:
        return 1, min(longest, _WATCHED_GAP) if ensemble.sizes.has_rounds else longest
    return min(ensemble.sizes.first_target_step, longest), longest


def _round_down(target: AnyArray, dtype: np.dtype) -> AnyArray:
    """The target in the objective's dtype, rounded down so that a value above it never reaches it."""
    if is_traced(target):
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = np.asarray(target, dtype)
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > float(target) else rounded


def build_rules(ensemble: Ensemble, options: Options, *, polish_reserve: int) -> Rules:
    n_steps = min(count_steps(ensemble, options), MOST_STEPS)
    annealing_evals = options.budget - polish_reserve
    affordable_steps = annealing_evals // (ensemble.n_counted * ensemble.sizes.evals_per_step) - 1
    shortest, longest = _gaps(ensemble, options)
    target = math.nan if options.target is None else options.target
    is_queued = ensemble.sizes.is_queued
    patience = None if is_queued else options.patience
    return Rules(
        n_steps=np.int32(n_steps),
        horizon=np.int32(min(n_steps, max(affordable_steps, 1))),
        target=_round_down(target, ensemble.problem.value_dtype),
        patience=np.int32(min(patience or MOST_STEPS, MOST_STEPS)),
        abyss=np.float32(np.nan if is_queued else -np.inf),
        annealing_evals=Count.of(annealing_evals),
        max_evals=Count.of(options.budget),
        may_converge=np.bool(not options.limits),
        shortest_gap=np.int32(shortest),
        longest_gap=np.int32(longest),
    )
