"""A run that has been set up, and the plain way to carry it out."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._core.limits import Limits
from gsa_jax._core.rules import Rules, build_rules, count_steps
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._hardware import Hardware
from gsa_jax._problem.task import Task
from gsa_jax._run import traced
from gsa_jax._run.checkpoint import Resumed, disagreement
from gsa_jax._run.driver import Driver, State, Watchers, first_state
from gsa_jax._run.engine import Engine, ScanEngine
from gsa_jax._run.plan import Plan, plan_from_host, plan_in_trace
from gsa_jax._run.sizing import check_history_fits


class Job(NamedTuple):
    solver: Solver
    task: Task
    limits: Limits  # Its `max_evals` leaves out the evaluations kept back to describe the answer.
    hardware: Hardware
    are_devices_given: bool
    has_history: bool
    watchers: Watchers
    while_compiling: Callable[[], None]  # Work for the time in which the first search compiles.

    @property
    def starts(self) -> AnyArray | None:
        return self.task.space.starts

    def rules(self) -> Rules:
        return build_rules(self.solver, self.limits, has_callback=self.watchers.callback is not None)

    def plan_in_trace(self) -> Plan:
        return plan_in_trace(self.solver, self.hardware, are_devices_given=self.are_devices_given)

    def engine_arguments(self) -> tuple[Plan, Solver, bool]:
        solver = dataclasses.replace(self.solver, seed=np.asarray(self.solver.seed))
        if self.has_history and self.limits.fix_the_length:
            check_history_fits(solver, count_steps(solver, self.limits))
        return plan_from_host(solver, self.hardware), solver, self.has_history

    def resume(self, engine: Engine) -> Resumed | None:
        checkpoint = self.watchers.checkpoint
        return None if checkpoint is None else checkpoint.resume(engine, self.rules(), self.starts)

    def driver(self, engine: Engine, state: State | None) -> Driver:
        return Driver(
            engine,
            state or first_state(engine, self.starts),
            rules=self.rules(),
            limits=self.limits,
            layout=self.task.space.layout,
            watchers=self.watchers,
            while_compiling=self.while_compiling,
        )


def run_plain(job: Job) -> Run:
    """Jitted scans, driven from Python."""
    engine = ScanEngine(*job.engine_arguments())
    resumed = job.resume(engine)
    if resumed is not None and job.watchers.checkpoint is not None:
        fresh = engine.evaluate(resumed.probes.position)
        if cause := disagreement(resumed.probes.score, fresh, job.task):
            raise job.watchers.checkpoint.refusal(cause)

    state = None if resumed is None else State(resumed.run)
    with job.driver(engine, state) as driver:
        while not (stage := driver.next_stage()).is_stop:
            driver.record(stage, engine.advance(stage, driver.run.blocks))
    return driver.finished()


def run_traced(job: Job) -> Run:
    """As part of the user's program."""
    solver = job.solver
    limits = job.limits
    host_options = job.watchers._asdict() | {"max_time": limits.max_time}
    for name, value in host_options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit, vmap, scan or grad.")
    n_steps = count_steps(solver, limits)
    check_history_fits(solver, n_steps if job.has_history else 0)
    may_converge = solver.sizes.has_rounds and limits.are_absent
    is_one_scan = limits.fix_the_length and solver.method.polish_search is None and not may_converge
    return traced.whole_run(
        solver,
        job.starts,
        job.rules(),
        plan=job.plan_in_trace(),
        fixed_steps=n_steps if is_one_scan else None,
        history_length=n_steps if job.has_history else None,
    )
