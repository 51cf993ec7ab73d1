"""From a finished run to its result, on NumPy or under a trace."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace, on_device
from gsa_jax._core.chains import Points
from gsa_jax._core.count import Count
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Run, Survey
from gsa_jax._core.status import Status
from gsa_jax._problem.description import Extras, Finished, Spent
from gsa_jax._problem.narrowing import TINY
from gsa_jax._problem.packing import pack
from gsa_jax._problem.score import Score
from gsa_jax._problem.source import split_aux
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._problem.task import Task
from gsa_jax._programs import at_once
from gsa_jax._result import endings
from gsa_jax._result.check import Check, broken_constraints, check_underflow
from gsa_jax._result.parts import Candidates, ChainBests, Found, History, Measured
from gsa_jax._result.result import Result
from gsa_jax._run.job import Job
from gsa_jax._settings import solver_settings


class _Ending(NamedTuple):
    is_success: AnyArray
    status: AnyArray
    notes: tuple[str, ...] = ()  # For the message.


def _listed(points: Points, *, count: int | None) -> Found:
    """The positions of all blocks in one list."""
    xp = namespace(points)
    positions = points.position.swapaxes(1, 2).reshape(-1, points.position.shape[1])[:count]
    value, violation, _ = jax.tree.map(lambda field: field.reshape(-1)[:count], points.score)
    return Found(positions, value, xp.zeros_like(value) if violation is None else violation)


def _found(task: Task, points: Points, count: int | None = None) -> Found:
    positions, value, violation = at_once(_listed, points, count=count)
    values, fun = task.reported(task.decode(positions.T).T, value)
    return Found(values, fun, violation)


def _pick(chains: Found, leader: AnyArray | None) -> Found:
    """The leader's point, or with None the best."""
    if leader is None:
        leader = Score(chains.fun, chains.violation).argmin()
    return jax.tree.map(lambda field: namespace(field, leader).asarray(field)[leader], chains)


def _of_chains(field: AnyArray, *, count: int) -> AnyArray:
    return field.reshape(-1)[:count]


def _most(field: AnyArray) -> AnyArray:
    return field.max()


def _verdict(rules: Rules, status: AnyArray, score: Score, is_valid: AnyArray) -> _Ending:
    return _Ending(rules.is_success(score, is_valid), rules.final_status(status, score, is_valid))


def _with_minimum(candidates: Candidates, point: Found) -> Candidates:
    minima = jax.tree.map(lambda old, new: np.concatenate([old, [new]]), candidates.minima, point)
    return candidates._replace(minima=minima)


def _counts(evals: Count, grads: Count, *others: Spent) -> tuple[Count, Count]:
    xp = namespace(others)
    more_evals = xp.asarray(sum(spent.evals for spent in others), np.int32)
    more_grads = xp.asarray(sum(spent.grads for spent in others), np.int32)
    return evals.plus(more_evals), grads.plus(more_grads)


def _count_steps(run: Run) -> AnyArray:
    """If each chain is one descent, the updates of the longest."""
    n_updates = run.blocks.n_updates
    return run.step if n_updates is None else at_once(_most, n_updates)


def _converged(job: Job, run: Run) -> AnyArray | None:
    flags = run.blocks.is_converged
    return None if flags is None else at_once(_of_chains, flags, count=job.solver.n_chains)


def _history(run: Run) -> History | None:
    records = run.history
    if records is None:
        return None
    history = History(
        records.best.value, records.mean, records.spread, records.temperature, records.acceptance
    )
    return history if is_traced(run) else jax.tree.map(lambda field: field[: _count_steps(run)], history)


@np.errstate(over="ignore", invalid="ignore")
def _candidates(job: Job, run: Run) -> Candidates:
    chains = _found(job.task, run.blocks.best, job.solver.n_counted)
    minima = _found(job.task, run.blocks.minima)
    return Candidates(chains, minima, *job.solver.problem.box.metric)


def _incidental(job: Job, field: AnyArray) -> AnyArray:
    """What the search met on its way has no derivative."""
    return without_derivative(job.task.problem, field) if field.dtype.kind == "f" else field


def _extras(job: Job, x: AnyArray) -> Extras:
    has_aux = job.task.objective.has_aux

    @functools.cache
    def output_and_aux() -> tuple[PyTree, PyTree]:
        assert job.output_at is not None
        return split_aux(job.output_at(x)) if has_aux else (job.output_at(x), None)

    def output() -> PyTree:
        value, _ = output_and_aux()
        return value

    extras = job.description.extras(job.task, x, output)
    if not has_aux:
        return extras
    _, aux = output_and_aux()
    return extras._replace(aux=pack(aux))


def _best(job: Job, candidates: Candidates, run: Run) -> Found:
    if run.measurement is not None:
        in_one_block = jax.tree.map(lambda field: field[None], run.measurement.point)
        return at_once(_pick, _found(job.task, in_one_block), 0)
    is_incumbent = not (job.task.has_exact_values or job.solver.sizes.is_queued)
    return at_once(_pick, candidates.chains, run.incumbent.chain if is_incumbent else None)


def _finish(job: Job, run: Run, best: Found) -> Finished:
    if run.status in (Status.CALLBACK, Status.INTERRUPTED):
        return Finished(best.values, best.fun)
    has_time = run.status not in (Status.TARGET, Status.MAX_TIME)
    is_descent = job.solver.sizes.is_queued and bool(job.options.polish)
    may_polish = has_time and (is_descent or job.solver.polish is not None)
    budget = run.evals.short_of(job.rules().max_evals)
    return job.description.finish(job.task, best.values, best.fun, budget, may_polish=may_polish)


def _ending(job: Job, run: Run, best: Found) -> _Ending:
    rules = job.rules()
    is_valid = job.task.space.is_valid & job.method._is_valid
    if job.task.has_exact_values and job.options.target is not None:
        rules = rules._replace(target=job.options.target)
    score = Score(best.fun, None if job.solver.problem.limits is None else best.violation)
    if is_traced(score):
        score = jax.lax.stop_gradient(score)
    return at_once(_verdict, rules, run.status, score, is_valid)


def _checked(
    job: Job, ending: _Ending, check: Check, x: np.ndarray, fun: AnyArray, survey: Survey
) -> _Ending:
    """With what only a plain call can add: a fault in the answer, or advice if much was undefined."""
    fault = check(x, float(fun)) if ending.is_success else None
    if ending.is_success and not survey.has_size and abs(fun) < TINY:
        check_underflow(job.task)
    if ending.status == Status.NOT_FINITE:
        advice = job.task.never_finite_advice
    elif job.options.noisy:
        advice = None  # The starts may have shared one unlucky key.
    else:
        advice = endings.undefined_share(survey)
    n_left = job.solver.n_chains - survey.n_starts if job.solver.sizes.is_queued else 0
    breaches = broken_constraints(job.task, x) if ending.status == Status.INFEASIBLE else None
    notes = tuple(note for note in (endings.not_begun(n_left), fault, breaches, advice) if note)
    if fault is None:
        return ending._replace(notes=notes)
    return _Ending(is_success=np.False_, status=np.int32(Status.NOT_REPRODUCED), notes=notes)


def _chains_and_history(job: Job, run: Run, candidates: Candidates) -> tuple[Found, History | None]:
    chains = jax.tree.map(lambda field: field[: job.solver.n_chains], candidates.chains)
    history = _history(run)
    if is_traced(job.task.problem):
        return jax.tree.map(functools.partial(_incidental, job), (chains, history))
    return chains, history


def build_result(job: Job, run: Run, check: Check | None = None) -> Result:
    """`run.blocks` holds the blocks' findings. A plain call has a `check` for a successful answer.

    The steps that call the user's code stand outside `solver_settings`, to run under the user's own.
    """
    task = job.task
    with solver_settings():
        run = run if is_traced(run) else jax.device_get(run)
        candidates = _candidates(job, run)
        best = _best(job, candidates, run)

    spent_finishing = Spent()
    if check is not None:
        finished = _finish(job, run, best)
        spent_finishing = finished.spent
        if finished.x is not best.values:
            best = best._replace(values=finished.x, fun=finished.fun)
            candidates = _with_minimum(candidates, best)

    with solver_settings():
        ending = _ending(job, run, best)
        x, fun = task.with_derivatives(best.values, best.fun)
        chains, history = _chains_and_history(job, run, candidates)

    extras = _extras(job, x)
    if check is not None:
        ending = _checked(job, ending, check, x, fun, run.survey)

    with solver_settings():
        layout = task.space.layout
        sizes = job.solver.sizes
        counts_agreement = (sizes.has_rounds or sizes.is_queued) and not job.options.noisy
        spent_elsewhere = Spent(evals=job.description.n_evals(task))
        nfev, njev = at_once(_counts, run.evals, run.grads, spent_elsewhere, spent_finishing, extras.spent)
        # JAX's arrays are copies anyway, and there may be gigabytes of them.
        chain_points = layout.unflatten(chains.values, copy=chains.values.dtype != np.float32)
        shown = {
            "fun": fun,
            "violation": best.violation,
            "chains": ChainBests(pack(chain_points), chains.fun, chains.violation, _converged(job, run)),
            "history": history,
            "_x": pack(layout.unflatten(x)),
            "_n_agreeing": run.turn.n_agreeing if counts_agreement else None,
            "_is_confirmed": None if job.options.noisy else run.turn.has_converged,
            "_measurement": None if run.measurement is None else Measured(*run.measurement[1:]),
            "_aux": extras.aux,
            "_fit": extras.fit,
        }
        return Result(
            compiled=task.is_compiled,
            _success=ending.is_success,
            _status=ending.status,
            _notes=ending.notes,
            _nit=_count_steps(run),
            _nfev=nfev,
            _njev=njev,
            _candidates=candidates._replace(chains=chains),
            _layout=layout,
            **on_device(shown),
        )
