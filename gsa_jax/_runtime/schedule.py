"""When a run pauses, polishes and stops.

Each rule is a function of the run's state alone, on NumPy or under a trace. So the outcome does not
depend on how a run is cut into scans, nor on whether it was resumed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, check_count, check_scalar, is_traced, namespace
from gsa_jax._chains.count import Count
from gsa_jax._limits import MOST_STEPS
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.status import RUNNING, Status

_LONGEST_GAP = 256  # Steps between pauses.
_WORK_BETWEEN_PAUSES = 2**24  # Cheap evaluations: enough to hide the cost of a pause.
_PROPOSALS_PER_EVALUATION = 16  # On spins or a tour, in about the same time.
_PATIENT_STEPS = 4  # Times the default or the patience, when only a target or patience is given.
_FIRST_POLISH = 4  # After the one that follows the start.
_MOST_ITERATIONS, _EARLY_ITERATIONS = 1000, 80  # Of one polish.
_FREE_ITERATIONS = 50  # Before the polish has to keep to its share.
_FEWEST_AGREEING, _MOST_AGREEING = 4, 8


class Limits(NamedTuple):
    """The user's stopping rules."""

    n_steps: int | None = None
    target: Any = None
    max_evals: int | None = None
    max_time: float | None = None
    patience: int | None = None

    @property
    def are_absent(self) -> bool:
        return all(rule is None for rule in self)

    @property
    def fix_the_length(self) -> bool:
        return all(rule is None for rule in self._replace(n_steps=None))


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
    n_steps: AnyArray
    horizon: AnyArray  # Where the budget ends, if the user gave one in steps or evaluations.
    target: AnyArray  # NaN if there is none.
    patience: AnyArray
    annealing_evals: Count
    max_evals: Count
    votes_needed: AnyArray
    shortest_gap: AnyArray  # Between pauses. Gaps grow with the step.
    longest_gap: AnyArray
    density: AnyArray  # Pauses for each doubling of the step.

    def _gap(self, step: AnyArray) -> AnyArray:
        xp, powers = namespace(self.density, step), 2 ** np.arange(8, dtype=np.int32)
        gap = xp.where(self.density * powers <= step, powers, 1).max()
        return xp.minimum(xp.maximum(gap, self.shortest_gap), self.longest_gap)

    def is_pause(self, step: AnyArray) -> AnyArray:
        return step % self._gap(step) == 0

    def _affordable_steps(self, search: Search, run: Run) -> AnyArray:
        return run.evals.short_of(self.annealing_evals) // min(_step_cost(search), 2**30)

    def next_stop(self, search: Search, run: Run) -> AnyArray:
        """The furthest step that can be reached before a rule needs checking."""
        xp, step, gap = namespace(self.density, run.step), run.step, self._gap(run.step)
        ahead = xp.minimum(
            xp.minimum(gap - step % gap, self.n_steps - xp.maximum(step, 0)),
            self._affordable_steps(search, run),
        )
        ahead = xp.minimum(ahead, self.patience - (xp.maximum(step, 0) - run.standing.best_step))
        return xp.where(step < 0, 0, step + ahead).astype(np.int32)

    def is_reached(self, best: Any) -> AnyArray:
        return best.is_feasible & (best.value <= self.target)

    def _has_converged(self, search: Search, run: Run) -> AnyArray:
        # The first rounds to end are the hasty ones, so every island should have had time for two.
        has_waited = (run.standing.n_rounds >= 2 * search.n_blocks) & (run.step % _review_gap(search) == 0)
        return has_waited & (run.standing.n_agreeing >= self.votes_needed)

    def verdict(self, search: Search, run: Run) -> AnyArray:
        """The status of the first rule that ends the run here, or `RUNNING`."""
        best, is_pause = run.standing.best, self.is_pause(run.step)
        return _first(
            RUNNING,
            (run.step < 0, RUNNING),
            (is_pause & _is_unbounded(best), Status.UNBOUNDED),
            (is_pause & self.is_reached(best), Status.TARGET),
            (self._has_converged(search, run), Status.CONVERGED),
            (run.step >= self.n_steps, Status.N_STEPS),
            (run.step - run.standing.best_step >= self.patience, Status.PATIENCE),
            (self._affordable_steps(search, run) == 0, Status.MAX_EVALS),
        )

    def last_budget(self, search: Search, run: Run, iterations: AnyArray = _MOST_ITERATIONS) -> AnyArray:
        """The evaluations for each start of the last polish."""
        if search.polisher is None:
            return np.int32(0)
        xp, best = namespace(self.density, run.step), run.standing.best
        cost, affordable = search.polisher.cost(search.problem), run.evals.short_of(self.max_evals)
        budget = xp.minimum(
            affordable // (search.n_blocks * search.n_polished), xp.minimum(iterations, 2**30 // cost) * cost
        )
        return xp.where(self.is_reached(best) | _is_unbounded(best) | (budget < cost), 0, budget).astype(
            np.int32
        )

    def polish_budget(self, search: Search, run: Run) -> AnyArray:
        """The evaluations for each start of a polish after this step: 0 unless one is due."""
        gap, step = search.sizes.polish_gap, run.step
        if search.polisher is None or not gap:
            return np.int32(0)
        is_due = (step % gap == 0) | ((step >= _FIRST_POLISH) & (step & (step - 1) == 0))
        # Local search comes first. After that it keeps to a share of the work.
        cost, starts = search.polisher.cost(search.problem), search.n_blocks * search.n_polished
        spent = run.polish_evals.roughly()
        share = search.sizes.polish_share * min(starts * cost / search.n_counted, 1)
        is_earned = spent <= _FREE_ITERATIONS * starts * cost + share * (run.evals.roughly() - spent)
        wanted = _EARLY_ITERATIONS + share * run.evals.roughly() / (starts * cost)
        # A host polishes one point at a time, so a slow descent would keep all the others waiting.
        most = _MOST_ITERATIONS // (4 if search.problem.on_host else 1)
        iterations = namespace(step).minimum(wanted, most).astype(np.int32)
        return self.last_budget(search, run, iterations) * (is_due & is_earned & (step < self.n_steps))

    def outcome(self, status: AnyArray, best: Any, is_valid: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The final status, in which a fault outranks the rule that ended the run, and `success`."""
        is_undefined = best.value == np.inf
        if best.violation is not None:
            is_undefined &= best.violation == np.inf
        status = _first(
            status,
            (~is_valid, Status.INVALID_INPUT),
            ((status == Status.INTERRUPTED.value) | (status == Status.CALLBACK.value), status),
            (is_undefined, Status.NOT_FINITE),
            (~best.is_feasible, Status.INFEASIBLE),
            (best.value == -np.inf, Status.UNBOUNDED),
            (self.is_reached(best), Status.TARGET),
        )
        return status, is_valid & best.is_feasible & (abs(best.value) < np.inf) & ~(best.value > self.target)


def _is_unbounded(best: Any) -> AnyArray:
    return best.is_feasible & (best.value == -np.inf)


def _first(otherwise: Any, *cases: tuple[AnyArray, Any]) -> AnyArray:
    xp = namespace(otherwise, cases)
    for holds, status in reversed(cases):
        otherwise = xp.where(holds, status.value if isinstance(status, Status) else status, otherwise)
    return otherwise.astype(np.int32)


def _step_cost(search: Search) -> int:
    return search.n_counted * search.sizes.evals_per_step


def _review_gap(search: Search) -> int:
    """Steps between an island's polishes, and between looks at its votes."""
    return search.sizes.polish_gap or 16


def count_steps(search: Search, limits: Limits) -> int:
    """The most steps that the run may take."""
    if limits.n_steps is not None:
        return limits.n_steps
    if not search.method.is_shared or limits.are_absent:
        return search.sizes.default_steps
    if limits.max_evals is not None:
        return limits.max_evals // search.n_counted + 1
    if limits.max_time is not None:
        return MOST_STEPS
    return _PATIENT_STEPS * max(search.sizes.default_steps, limits.patience or 0)


def _round_down(target: Any, dtype: np.dtype) -> AnyArray:
    if is_traced(target):
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = np.asarray(target, dtype)
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > float(target) else rounded


def _polish_reserve(search: Search, max_evals: int) -> int:
    """Kept back for the last polish: a twentieth, and if it is the only one, up to half of a small budget."""
    if search.polisher is None:
        return 0
    full = _MOST_ITERATIONS * search.polisher.cost(search.problem) * search.n_blocks * search.n_polished
    return min(full, max(max_evals // 20, 0 if search.sizes.polish_gap else min(max_evals // 2, full // 50)))


def longest_gap(search: Search) -> int:
    """The most steps between two pauses, whatever the rules."""
    work: float = _step_cost(search) * max(1, search.problem.traits.footprint // 256)
    work = work if search.problem.model is None else work / _PROPOSALS_PER_EVALUATION
    # Each pause moves every chain through memory, so even a huge run takes a few steps between them.
    longest = min(
        2 ** max(int(math.log2(_WORK_BETWEEN_PAUSES / work)), 3 * (search.n_blocks > 64)), _LONGEST_GAP
    )
    return min(longest, _review_gap(search)) if search.method.is_shared else longest


def build_schedule(search: Search, limits: Limits, has_callback: bool = False) -> Schedule:
    problem, is_shared, longest = search.problem, search.method.is_shared, longest_gap(search)
    is_watched = limits.target is not None or has_callback
    longest = longest if limits.target is None else min(longest, 32)
    shortest = min(_FIRST_POLISH, longest) if is_shared else longest
    if is_watched and (has_callback or not problem.box.is_discrete):  # A discrete round begins hot.
        shortest = 1
    longest = 1 if problem.on_host and is_watched else longest
    max_evals, n_steps = limits.max_evals or 2**62, min(count_steps(search, limits), MOST_STEPS)
    annealing_evals = max_evals - _polish_reserve(search, max_evals)
    horizon = min(limits.n_steps or MOST_STEPS, max(annealing_evals // _step_cost(search) - 1, 1))
    votes_needed = min(max(3 * search.n_blocks, _FEWEST_AGREEING), _MOST_AGREEING)
    return Schedule(
        n_steps=np.int32(n_steps),
        horizon=np.int32(min(horizon, n_steps)),
        target=_round_down(np.nan if limits.target is None else limits.target, problem.value_dtype),
        patience=np.int32(min(limits.patience or MOST_STEPS, MOST_STEPS)),
        annealing_evals=Count.of(annealing_evals),
        max_evals=Count.of(max_evals),
        votes_needed=np.int32(votes_needed if is_shared and limits.are_absent else MOST_STEPS),
        shortest_gap=np.int32(shortest),
        longest_gap=np.int32(longest),
        density=np.int32(4 if shortest == 1 and is_watched else 1),
    )
