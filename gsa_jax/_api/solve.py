"""Carrying out a job in the way that its kind needs."""

import functools

from gsa_jax._api.setup import Setup
from gsa_jax._host.function import unwrapped_stop
from gsa_jax._host.session import run_on_host
from gsa_jax._host.task import HostTask
from gsa_jax._problem.pitfalls import with_notes
from gsa_jax._result.check import first_fault
from gsa_jax._result.result import Result
from gsa_jax._run.job import run_plain, run_traced
from gsa_jax._settings import driving_settings, solver_settings


def _solve(setup: Setup) -> Result:
    job = setup.job
    is_on_host = isinstance(job.task, HostTask)
    has_run_python = is_on_host or job.watchers.callback is not None
    check = functools.partial(first_fault, job.task, has_run_python=has_run_python)
    if isinstance(job.task, HostTask):
        if setup.is_traced:
            raise ValueError(
                "A host_function needs the host, so it cannot be used inside jit, vmap, scan or grad."
            )
        with unwrapped_stop(), job.task.with_workers():
            return setup.result(run_on_host(job), check)
    if setup.is_traced:
        with solver_settings():
            run = run_traced(job)
        return setup.result(run)
    with driving_settings(setup.enable_x64):
        run = run_plain(job)
    return setup.result(run, check)


def solve(setup: Setup) -> Result:
    with with_notes():
        return _solve(setup)
