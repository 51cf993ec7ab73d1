"""The loop over stages. Everything that runs a solver follows it, on NumPy or under a trace:

    while not (stage := next_stage(solver, rules, run)).is_stop:
        run = after(solver, rules, run, stage, advance(stage, run))

A caller may shorten a stage, and may end the run by setting its status.
"""

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace, select
from gsa_jax._core.rules import Rules, is_among
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Incumbent, Outcome, Run, Stage
from gsa_jax._core.status import RUNNING, Status
from gsa_jax._core.turns import affordable_steps, next_turn

# A run that ends for one of these reasons gets no last polish.
_UNPOLISHED = Status.TARGET, Status.UNBOUNDED, Status.CALLBACK, Status.INTERRUPTED


def turn_stage(solver: Solver, rules: Rules, run: Run) -> Stage:
    """As much of the present turn as the rules allow before they are checked again."""
    xp = namespace(rules, run.step)
    turn = run.turn
    n_left = turn.n_steps - turn.n_taken
    n_affordable = affordable_steps(solver, run, turn.kernel, rules.annealing_evals)
    n_steps = xp.minimum(n_left, n_affordable)
    n_steps = xp.where(turn.is_counted, xp.minimum(n_steps, rules.steps_to_next_check(run)), n_steps)
    return Stage(
        kernel=turn.kernel,
        n_steps=xp.where(run.step < 0, 1, n_steps).astype(np.int32),
        first_step=run.step + turn.is_counted,
        is_counted=turn.is_counted,
        begins_turn=turn.n_taken == 0,
        budget=run.evals.short_of(rules.annealing_evals) // solver.n_blocks,
        horizon=rules.horizon,
        notes=turn.notes,
        status=np.int32(RUNNING),
    )


def _last_polish(solver: Solver, rules: Rules, run: Run, status: AnyArray) -> Stage:
    """The stage that follows once a rule has ended the run. It has no steps if nothing is left to do."""
    xp = namespace(rules, run.step)
    kernel = np.int32(solver.polish_index or 0)
    n_steps = xp.minimum(run.polish_steps_left, affordable_steps(solver, run, kernel, rules.max_evals))
    is_wanted = run.turn.needs_polish & ~is_among(status, *_UNPOLISHED)
    return Stage(
        kernel=kernel,
        n_steps=xp.where(is_wanted, n_steps, 0).astype(np.int32),
        first_step=run.step,
        is_counted=np.False_,
        begins_turn=np.False_,
        budget=run.evals.short_of(rules.max_evals) // solver.n_blocks,
        horizon=rules.horizon,
        notes=run.turn.notes,
        status=status,
    )


def next_stage(solver: Solver, rules: Rules, run: Run) -> Stage:
    """What runs next, or why the run stops."""
    can_afford_step = affordable_steps(solver, run, run.turn.kernel, rules.annealing_evals) > 0
    status = select(run.status == RUNNING, rules.verdict(run, can_afford_step), run.status)
    if is_traced(status):
        is_running = status == RUNNING
        return select(is_running, turn_stage(solver, rules, run), _last_polish(solver, rules, run, status))
    if status == RUNNING:
        return turn_stage(solver, rules, run)
    return _last_polish(solver, rules, run, status)


def after(solver: Solver, rules: Rules, run: Run, stage: Stage, outcome: Outcome) -> Run:
    """The run once a stage has been taken."""
    report = outcome.report
    is_polished = report.is_polished.all()
    polish_steps_left = select(is_polished, np.int32(0), run.polish_steps_left - outcome.n_steps)
    run = run._replace(
        blocks=outcome.blocks,
        step=run.step + outcome.n_steps * stage.is_counted,
        incumbent=Incumbent.of(report),
        evals=run.evals.plus_all(outcome.spent[..., 0]),
        grads=run.grads.plus_all(outcome.spent[..., 1]),
        turn=run.turn._replace(n_taken=run.turn.n_taken + outcome.n_steps * ~stage.is_last_polish),
        status=stage.status,
        survey=solver.searches[-1].surveyed(run, report),
        polish_steps_left=select(stage.is_last_polish, polish_steps_left, run.polish_steps_left),
    )
    is_review_due = run.turn.n_taken >= run.turn.n_steps
    if not is_traced(is_review_due) and not is_review_due:
        return run
    return run._replace(turn=select(is_review_due, next_turn(solver, rules, run, report), run.turn))
