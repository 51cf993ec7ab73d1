"""The finals of a noisy run whose objective is compiled."""

import dataclasses
import functools

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._core.chains import Points
from gsa_jax._core.count import Count
from gsa_jax._core.finals import Finals, Race, raced
from gsa_jax._core.state import Measurement, Run
from gsa_jax._hardware import Hardware
from gsa_jax._problem.problem import Problem
from gsa_jax._programs import jitted
from gsa_jax._run.job import Job
from gsa_jax._run.traced import as_constant


def _on_one_device(problem: Problem, hardware: Hardware) -> Problem:
    control_flow = hardware.first_devices(1).control_flow(problem.traits.footprint, blocks_per_call=1)
    return dataclasses.replace(problem, control_flow=control_flow)


def rehearse_finals(problem: Problem, hardware: Hardware, finals: Finals) -> None:
    """Compile them, by a race of no passes."""
    position = np.zeros((1, problem.box.dim, 1), problem.box.dtype)
    race = Race.of(Points(position, problem.worst(1, 1)), np.int32(0), finals=finals)
    jitted(raced, _on_one_device(problem, hardware), np.zeros(2, np.uint32), race, np.int32(0))


def _measured(
    problem: Problem, seed: AnyArray, candidates: Points, spent: Count, *, finals: Finals
) -> tuple[Measurement, Count]:
    n_passes = finals.count_passes(spent)
    race = jitted(raced, problem, seed, Race.of(candidates, n_passes, finals=finals), n_passes)
    race = race if is_traced(race) else jax.device_get(race)
    return race.measurement(), spent.plus(n_passes * finals.n_finalists)


def with_finals(job: Job, run: Run) -> Run:
    """If the objective is noisy, the finished run with its answer measured."""
    if job.finals is None:
        return run
    arguments = _on_one_device(job.task.problem, job.hardware), job.solver.seed, run.blocks.best, run.evals
    if job.is_traced:
        measurement, evals = as_constant(functools.partial(jitted, _measured, finals=job.finals), *arguments)
    else:
        measurement, evals = _measured(*arguments, finals=job.finals)
    return run._replace(measurement=measurement, evals=evals)
