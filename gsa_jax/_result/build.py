"""From a finished run to its result, on NumPy or under a trace."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace
from gsa_jax._core.chains import Points
from gsa_jax._core.count import Count
from gsa_jax._core.rules import Rules
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._core.status import Status
from gsa_jax._problem.packing import pack
from gsa_jax._problem.score import Score
from gsa_jax._problem.source import split_aux
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._problem.task import Task
from gsa_jax._programs import jitted
from gsa_jax._result.description import Description, Extras, Finished, Spent
from gsa_jax._result.parts import Candidates, ChainBests, Found, History
from gsa_jax._result.result import Result
from gsa_jax._settings import solver_settings

Check = Callable[
    [np.ndarray, float], str | None
]  # From a flat point and its value to what is wrong with them.


def _at_once(function: Callable[..., Any], *arguments: PyTree, **static: Hashable) -> Any:
    """As one program under a trace, since outside `jit` each of its operations would be compiled alone."""
    return jitted(function, *arguments, **static) if is_traced(arguments) else function(*arguments, **static)


def _listed(points: Points, *, count: int | None) -> Found:
    """The positions of all blocks in one list."""
    xp = namespace(points)
    positions = points.position.swapaxes(1, 2).reshape(-1, points.position.shape[1])[:count]
    value, violation, _ = jax.tree.map(lambda field: field.reshape(-1)[:count], points.score)
    return Found(positions, value, xp.zeros_like(value) if violation is None else violation)


def _found(task: Task, points: Points, count: int | None = None) -> Found:
    positions, value, violation = _at_once(_listed, points, count=count)
    values, fun = task.reported(task.decode(positions.T).T, value)
    return Found(values, fun, violation)


def _pick(chains: Found, leader: AnyArray) -> Found:
    return jax.tree.map(lambda field: namespace(field, leader).asarray(field)[leader], chains)


def _verdict(rules: Rules, status: AnyArray, score: Score, is_valid: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Whether it is a success, and the status."""
    return rules.is_success(score, is_valid), rules.final_status(status, score, is_valid)


def _counts(evals: Count, grads: Count, *others: Spent) -> tuple[Count, Count]:
    more_evals, more_grads = (
        namespace(others).asarray(sum(counts), np.int32) for counts in zip(*others, strict=True)
    )
    return evals.plus(more_evals), grads.plus(more_grads)


def _on_device(tree: PyTree) -> PyTree:
    """JAX arrays, but for any that JAX would round because x64 is off."""

    def fits(leaf: AnyArray) -> bool:
        return (
            isinstance(leaf, np.ndarray | np.generic)
            and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        )

    leaves, structure = jax.tree.flatten(tree)
    placed = iter(jax.device_put([leaf for leaf in leaves if fits(leaf)]))
    return jax.tree.unflatten(structure, [next(placed) if fits(leaf) else leaf for leaf in leaves])


def _history(run: Run) -> History | None:
    records = run.history
    if records is None:
        return None
    return History(records.best.value, records.mean, records.spread, records.temperature, records.acceptance)


class ResultBuilder(NamedTuple):
    task: Task
    description: Description
    output_at: Callable[[AnyArray], PyTree] | None  # If the description needs it.
    target: AnyArray | None  # As the user gave it.
    is_valid: AnyArray  # False if a traced input breaks a rule that would otherwise have raised.
    may_converge: bool

    @np.errstate(over="ignore", invalid="ignore")
    def _candidates(self, solver: Solver, run: Run) -> Candidates:
        chains = _found(self.task, run.blocks.best, solver.n_counted)
        return Candidates(chains, _found(self.task, run.blocks.minima), *solver.problem.box.metric)

    def _incidental(self, field: AnyArray) -> AnyArray:
        """What the search met on its way has no derivative."""
        return without_derivative(self.task.problem, field) if field.dtype.kind == "f" else field

    def _extras(self, x: AnyArray) -> Extras:
        has_aux = self.task.objective.has_aux

        @functools.cache
        def output() -> tuple[PyTree, PyTree]:
            assert self.output_at is not None
            return split_aux(self.output_at(x)) if has_aux else (self.output_at(x), None)

        extras = self.description.extras(self.task, x, lambda: output()[0])
        return extras._replace(aux=pack(output()[1])) if has_aux else extras

    def _best(self, candidates: Candidates, run: Run) -> Found:
        leader = candidates.chains.fun.argmin() if self.task.has_exact_values else run.incumbent.chain
        return _at_once(_pick, candidates.chains, leader)

    def _finish(self, solver: Solver, rules: Rules, run: Run, best: Found) -> Finished:
        if run.status in (Status.CALLBACK, Status.INTERRUPTED):
            return Finished(best.values, best.fun)
        has_time = run.status not in (Status.TARGET, Status.MAX_TIME)
        may_polish = has_time and solver.method.polish_search is not None
        budget = run.evals.short_of(rules.max_evals)
        return self.description.finish(self.task, best.values, best.fun, budget, may_polish=may_polish)

    def build(self, solver: Solver, rules: Rules, run: Run, check: Check | None = None) -> Result:
        """`run.blocks` holds the blocks' findings. A plain call has a `check` for a successful answer."""
        task = self.task
        if task.has_exact_values and self.target is not None:
            rules = rules._replace(target=self.target)
        with solver_settings():
            run = run if is_traced(run) else jax.device_get(run)
            candidates = self._candidates(solver, run)
            best = self._best(candidates, run)

        # The user's code runs under the user's settings.
        finished = (
            Finished(best.values, best.fun) if check is None else self._finish(solver, rules, run, best)
        )
        if finished.x is not best.values:
            best = best._replace(values=finished.x, fun=finished.fun)
            minima = jax.tree.map(lambda old, new: np.concatenate([old, [new]]), candidates.minima, best)
            candidates = candidates._replace(minima=minima)

        with solver_settings():
            score = Score(best.fun, None if solver.problem.limits is None else best.violation)
            score = jax.lax.stop_gradient(score) if is_traced(score) else score
            is_success, status = _at_once(_verdict, rules, run.status, score, self.is_valid)
            x, fun = task.with_derivatives(best.values, best.fun)
            chains = jax.tree.map(lambda field: field[: solver.layout.n_chains], candidates.chains)
            history = _history(run)
            if is_traced(task.problem):
                chains, history = jax.tree.map(self._incidental, (chains, history))

        extras = self._extras(x)
        fault = check(x, float(fun)) if check is not None and is_success else None
        advice = task.never_finite_advice if check is not None and status == Status.NOT_FINITE else None

        with solver_settings():
            layout = task.space.layout
            others = Spent(self.description.n_evals(task)), finished.spent, extras.spent
            nfev, njev = _at_once(_counts, run.evals, run.grads, *others)
            shown = {
                "fun": fun,
                "violation": best.violation,
                "chains": ChainBests(pack(layout.unflatten(chains.values)), chains.fun, chains.violation),
                "history": history,
                "_x": pack(layout.unflatten(x)),
                "_n_agreeing": run.turn.n_agreeing if self.may_converge else None,
                "_aux": extras.aux,
                "_fit": extras.fit,
            }
            return Result(
                compiled=task.is_compiled,
                _success=is_success if fault is None else np.False_,
                _status=status if fault is None else np.int32(Status.NOT_REPRODUCED),
                _notes=tuple(filter(None, (fault, advice))),
                _nit=run.step,
                _nfev=nfev,
                _njev=njev,
                _candidates=candidates._replace(chains=chains),
                _layout=layout,
                **_on_device(shown),
            )
