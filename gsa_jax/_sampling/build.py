"""From a finished run to its samples, on NumPy or under a trace."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace, on_device
from gsa_jax._core.state import Run
from gsa_jax._core.status import Status
from gsa_jax._problem.box import Box
from gsa_jax._problem.packing import Packed, pack
from gsa_jax._problem.tangents import without_derivative
from gsa_jax._programs import at_once
from gsa_jax._result.check import Check
from gsa_jax._run.job import Job
from gsa_jax._sampling.kernel import Findings, PopulationAnnealing
from gsa_jax._sampling.samples import Samples
from gsa_jax._sampling.verdict import Verdict, count_families, error_of, is_resolved
from gsa_jax._sampling.weights import log_mean_exp, parents_of, shares_of
from gsa_jax._settings import solver_settings


class _Merged(NamedTuple):
    position: AnyArray  # (D, n)
    value: AnyArray
    log_z: AnyArray
    log_z_error: AnyArray
    verdict: Verdict


@np.errstate(all="ignore")  # There may be no finite value.
def _merged(
    findings: Findings, box: Box, status: AnyArray, beta: AnyArray, *, count: int, eps: float
) -> _Merged:
    """One population of equal weights, to which each gives in proportion to its Z."""
    xp = namespace(findings)
    n_blocks, dim, width = findings.chains.position.shape
    log_z = findings.log_z.ravel()
    shares = shares_of(log_z)
    weights = xp.repeat(xp.where(xp.isnan(shares), 1, shares), n_blocks * width // len(log_z))
    parents = parents_of(weights, phase=0.5, count=count)
    family = findings.family + width * np.arange(n_blocks, dtype=np.int32)[:, None]
    shuffled = parents[np.random.default_rng(0).permutation(count).astype(np.int32)]
    value = findings.chains.score.value.ravel()[shuffled]
    verdict = Verdict(
        status,
        n_families=count_families(family.ravel()[parents]),
        agreement=1 / (len(shares) * xp.sum(shares**2)),
        rounding=eps * beta * abs(value).mean(),
        is_resolved=is_resolved(box, findings.chains.position),
    )
    position = findings.chains.position.swapaxes(0, 1).reshape(dim, -1)[:, shuffled]
    return _Merged(position, value, log_mean_exp(log_z), error_of(shares), verdict)


def build_samples(
    job: Job, run: Run, check: Check | None = None, *, count: int | None, descent: Packed
) -> Samples:
    """`run.blocks` holds the blocks' findings. A plain call has a `check` for its lowest sample."""
    task = job.task
    problem = task.problem
    with solver_settings():
        run = run if is_traced(run) else jax.device_get(run)
        is_valid = task.space.is_valid & job.method._is_valid
        if problem.box.lower is not None:
            is_valid &= problem.box.is_finite.all()
        status = at_once(
            type(job.rules()).final_status, job.rules(), run.status, run.incumbent.score, is_valid
        )
        notes = run.turn.notes[PopulationAnnealing.name]
        sizes = {"count": count or job.solver.n_chains, "eps": float(np.finfo(problem.value_dtype).eps)}
        merged = at_once(_merged, run.blocks, problem.box, status, notes.beta, **sizes)
        values = task.decode(merged.position).T
        _, fun = task.reported(values, merged.value)  # A standard form would leave out a cut's mirror image.

    verdict = merged.verdict
    fault = None
    if check is not None and verdict.is_success:
        fault = check(values[fun.argmin()], float(fun.min()))
    if fault is not None:
        verdict = verdict._replace(status=np.int32(Status.NOT_REPRODUCED))

    with solver_settings():
        path = notes.path if is_traced(run) else jax.tree.map(lambda field: field[: run.step], notes.path)
        estimates = values, fun, merged.log_z, merged.log_z_error, path
        inputs = problem, vars(job.method)
        if is_traced(inputs):
            estimates = jax.tree.map(functools.partial(_without_derivative, inputs), estimates)
        values, fun, log_z, log_z_error, path = estimates
        return Samples(
            **on_device({"fun": fun, "log_z": log_z, "log_z_error": log_z_error, "path": path}),
            _x=on_device(pack(task.space.layout.unflatten(values))),
            _nfev=run.evals,
            _verdict=verdict,
            _layout=task.space.layout,
            _descent=descent,
            _notes=() if fault is None else (fault,),
        )


def _without_derivative(inputs: tuple, field: AnyArray) -> AnyArray:
    return without_derivative(inputs, field) if field.dtype.kind == "f" else field
