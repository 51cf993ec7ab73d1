"""From a finished run to its result, on NumPy or under a trace."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace
from gsa_jax._core.chains import Points
from gsa_jax._core.rules import Rules
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._core.status import Status
from gsa_jax._problem.packing import pack
from gsa_jax._problem.score import Score
from gsa_jax._problem.source import split_aux
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._problem.task import Task
from gsa_jax._result.description import Description, Extras
from gsa_jax._result.parts import Candidates, ChainBests, Found, History
from gsa_jax._result.result import Result
from gsa_jax._settings import solver_settings

Check = Callable[
    [np.ndarray, float], str | None
]  # From a flat point and its value to what is wrong with them.


def _found(task: Task, points: Points, count: int | None = None) -> Found:
    """The points of all blocks in one list."""
    xp = namespace(task.space.box, points)
    position = xp.swapaxes(points.position, 0, 1).reshape(task.space.box.dim, -1)[:, :count]
    score = jax.tree.map(lambda field: field.reshape(-1)[:count], points.score)
    values, fun = task.restate(task.decode(position).T, score.value)
    return Found(values, fun, xp.zeros_like(score.value) if score.violation is None else score.violation)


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
        if self.output_at is None:
            return Extras()
        output = self.output_at(x)
        if not self.task.objective.has_aux:
            return self.description.extras(self.task, x, output)
        output, aux = split_aux(output)
        return self.description.extras(self.task, x, output)._replace(aux=pack(aux))

    def build(self, solver: Solver, rules: Rules, run: Run, check: Check | None = None) -> Result:
        """`run.blocks` holds the blocks' findings. `check` is given a successful answer."""
        task = self.task
        with solver_settings():
            run = run if is_traced(run) else jax.device_get(run)
            candidates = self._candidates(solver, run)
            leader = run.incumbent.chain
            if task.has_exact_values:
                leader = candidates.chains.fun.argmin()
                rules = rules if self.target is None else rules._replace(target=self.target)
            best = jax.tree.map(
                lambda field: namespace(field, leader).asarray(field)[leader], candidates.chains
            )
            score = Score(best.fun, None if solver.problem.limits is None else best.violation)
            score = jax.lax.stop_gradient(score) if is_traced(score) else score
            x, fun = task.with_derivatives(best.values, best.fun)
            chains = jax.tree.map(lambda field: field[: solver.layout.n_chains], candidates.chains)
            history = _history(run)
            if is_traced(task.problem):
                chains, history = jax.tree.map(self._incidental, (chains, history))
            is_success = rules.is_success(score, self.is_valid)
            status = rules.final_status(run.status, score, self.is_valid)

        # The user's code runs under the user's settings.
        extras = self._extras(x)
        fault = check(x, float(fun)) if check is not None and is_success else None
        if fault is not None:
            is_success = np.False_
            status = np.int32(Status.NOT_REPRODUCED)

        with solver_settings():
            layout = task.space.layout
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
                _success=is_success,
                _status=status,
                _notes=() if fault is None else (fault,),
                _nit=run.step,
                _nfev=run.evals.plus(self.description.n_evals(task)),
                _njev=run.grads.plus(self.description.n_grads(task)),
                _candidates=candidates._replace(chains=chains),
                _layout=layout,
                **_on_device(shown),
            )
