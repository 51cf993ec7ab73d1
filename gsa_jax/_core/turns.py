"""Whose turn it is.

A helper may begin alone, and then its steps count as the run's. After that only the main kernel's do. As
they go by, the helper earns its share of the work, and it spends that between two of them.
"""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace, select
from gsa_jax._core.count import Count
from gsa_jax._core.rules import Rules
from gsa_jax._core.solver import HELPER, MAIN, Solver
from gsa_jax._core.state import Report, Run, Turn

_MOST_STEP_COST = 2**30  # Evaluations. `Count.short_of` is exact only up to here.


def affordable_steps(solver: Solver, run: Run, kernel: AnyArray, limit: Count) -> AnyArray:
    """How many steps of the kernel with this index fit within a limit on evaluations."""
    costs = [min(each.least_cost(solver), _MOST_STEP_COST) for each in solver.kernels]
    step_cost = namespace(kernel).asarray(np.array(costs, np.int32))[kernel]
    return run.evals.short_of(limit) // step_cost


def _alone(solver: Solver, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Turn:
    review = solver.main.review(solver, rules, run, summaries)
    return Turn(
        kernel=MAIN,
        n_steps=review.n_steps,
        notes={solver.main.name: review.notes},
        work=None,
        n_agreeing=review.n_agreeing,
        has_converged=review.has_converged,
        needs_polish=review.needs_polish,
    )


def _in_turns(solver: Solver, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Turn:
    xp = namespace(run.step)
    main, helper = solver.searches
    last = run.turn
    assert solver.costs is not None
    assert last.work is not None
    main_cost, helper_cost = solver.costs

    # A turn in which the host knew every value already must cost something, or it could repeat for ever.
    was_helpers = last.kernel == HELPER
    evals = xp.maximum(last.work.evals.short_of(run.evals), 1).astype(np.float32) / solver.n_blocks
    spent = evals * xp.where(was_helpers, helper_cost, main_cost).astype(np.float32)
    work = last.work._replace(evals=run.evals, done=last.work.done + spent)

    # The helper reviews first, and the main kernel sees its new notes.
    by_helper = helper.review(solver, rules, run._replace(turn=last._replace(work=work)), summaries)
    notes = last.notes | {helper.name: by_helper.notes}
    by_main = main.review(solver, rules, run._replace(turn=last._replace(notes=notes)), summaries)

    earned = spent * by_helper.share / (1 - by_helper.share)
    paid = xp.where(last.is_counted, 0, spent)
    balance = work.balance + xp.where(was_helpers, -paid, earned)
    step_work = helper.step_cost(solver) // solver.n_blocks * helper_cost
    n_owed = xp.ceil(xp.minimum(balance / step_work, by_helper.n_steps)).astype(np.int32)
    n_wanted = xp.where(by_helper.runs_alone, by_helper.n_steps, n_owed)
    n_helping = xp.minimum(n_wanted, affordable_steps(solver, run, HELPER, rules.annealing_evals))

    kernel, n_steps, is_counted = select(
        n_helping > 0, (HELPER, n_helping, by_helper.runs_alone), (MAIN, by_main.n_steps, np.True_)
    )
    return Turn(
        kernel=kernel,
        n_steps=n_steps,
        notes=notes | {main.name: by_main.notes},
        work=work._replace(balance=balance),
        is_counted=is_counted,
        n_agreeing=xp.maximum(by_main.n_agreeing, by_helper.n_agreeing),
        has_converged=by_main.has_converged | by_helper.has_converged,
        needs_polish=by_main.needs_polish & by_helper.needs_polish,
    )


@np.errstate(all="ignore")  # Values may be infinite.
def next_turn(solver: Solver, rules: Rules, run: Run, report: Report) -> Turn:
    """Review the run: say whether it has converged, and what is to run next."""
    decide = _alone if solver.helper is None else _in_turns
    turn = decide(solver, rules, run, report.summaries)
    return jax.tree.map(lambda new, old: namespace(new).asarray(new, old.dtype), turn, run.turn)
