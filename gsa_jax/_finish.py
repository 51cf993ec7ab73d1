"""What is added to the best point after the search: derivatives, `aux`, and the uncertainties of a fit."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace
from gsa_jax._polish.derivatives import with_derivatives
from gsa_jax._polish.slopes import with_jacobian
from gsa_jax._problem.build import Posed, split_aux
from gsa_jax._problem.host import HostCall
from gsa_jax._problem.packing import pack
from gsa_jax._problem.score import Score
from gsa_jax._problem.tracing import Function
from gsa_jax._result import uncertainty
from gsa_jax._result.build import build_result, candidates_of
from gsa_jax._result.parts import Fit, Found
from gsa_jax._result.result import Result
from gsa_jax._runtime.compiler import jitted
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.schedule import Schedule
from gsa_jax._settings import solver_settings
from gsa_jax._setup import Setup


def _with_jacobian(function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return with_jacobian(lambda x: function(x).astype(x.dtype), x, function.output.size)


def _at_points(function: Function, points: jax.Array) -> jax.Array:
    return jax.vmap(function)(points).astype(points.dtype)


def _whole_output(posed: Posed, x: AnyArray) -> PyTree:
    """All that the user's function returns at a point."""
    objective, unflatten = posed.objective, posed.space.layout.unflatten
    if posed.whole is not None:
        function, structure = posed.whole
        with solver_settings():
            return jax.tree.unflatten(structure, jitted(Function.outputs, function, x))
    if not objective.fun.vectorized:
        return objective.fun(unflatten(x), *objective.arguments)
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[0], objective.fun(unflatten(x[None]), *objective.arguments)
    )


def describe_fit(posed: Posed, x: AnyArray, residuals: PyTree) -> Fit:
    function, box, loss = posed.functions[0], posed.space.box, posed.problem.loss
    assert loss is not None
    if isinstance(function, HostCall):
        flat, jacobian = uncertainty.by_central_differences(
            box, x, lambda points: function.at(points, posed.space.layout.unflatten)
        )
    with solver_settings():
        if posed.has_gradient:
            flat, jacobian = jitted(_with_jacobian, function, x)
        elif not isinstance(function, HostCall):
            flat, jacobian = uncertainty.by_central_differences(
                box, x, lambda points: jitted(_at_points, function, points)
            )
        if not is_traced(flat, jacobian):
            flat, jacobian = np.asarray(flat), np.asarray(jacobian)
        options = {"is_exact": posed.has_gradient, "is_absolute": posed.objective.has_absolute_errors}
        return Fit(pack(residuals), *uncertainty.estimate(box, loss, x, flat, jacobian, **options))


def finish(setup: Setup, schedule: Schedule, run: Run, status: AnyArray) -> Result:
    """`run.blocks` holds each chain's best point."""
    search, posed = setup.search, setup.posed
    with solver_settings():
        run, status = (run, status) if is_traced(run) else jax.device_get((run, status))
        candidates = candidates_of(search, run)
        leader = run.standing.leader
        if posed.restate is not None:
            candidates = candidates._replace(
                chains=posed.restate(candidates.chains), minima=posed.restate(candidates.minima)
            )
            leader = candidates.chains.fun.argmin()
            if setup.limits.target is not None:  # Exact values need no rounded target.
                schedule = schedule._replace(target=setup.limits.target)
        best: Found = jax.tree.map(
            lambda field: namespace(field, leader).asarray(field)[leader], candidates.chains
        )
        score = Score(best.fun, None if search.problem.limits is None else best.violation)
        status, success = schedule.outcome(
            status, jax.lax.stop_gradient(score) if is_traced(score) else score, setup.is_valid
        )
        if is_traced(search.problem) and not search.problem.box.is_discrete:
            best = Found(*with_derivatives(search.problem, best.values, best.fun), best.violation)
        candidates = candidates._replace(
            chains=jax.tree.map(lambda field: field[: search.n_chains], candidates.chains)
        )

    extras: dict[str, Any] = {}
    if search.method.is_shared and setup.limits.are_absent:
        extras["_n_agreeing"] = run.standing.n_agreeing
    if posed.final_evals:
        output = _whole_output(posed, best.values)
        if posed.objective.has_aux:
            output, aux = split_aux(output)
            extras["_aux"] = pack(aux)
        if search.problem.loss is not None:
            extras["_fit"] = describe_fit(posed, best.values, output)
        n_grads = int(search.problem.loss is not None and posed.has_gradient)
        run = run._replace(evals=run.evals.plus(posed.final_evals), grads=run.grads.plus(n_grads))
    with solver_settings():
        return build_result(posed.space.layout, run, candidates, best, status, success, **extras)
