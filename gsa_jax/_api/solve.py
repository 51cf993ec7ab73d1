"""From the user's arguments to a job, and from that to a result.

This is the one place that decides which kind of problem the arguments pose.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from gsa_jax._arrays import is_traced, is_under_trace
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.task import CompiledTask
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.finals import Finals
from gsa_jax._core.options import Method, Options, is_optimizer
from gsa_jax._core.solver import Solver
from gsa_jax._discrete.design import DEFAULT_SETTINGS, discrete_solver
from gsa_jax._discrete.task import build_discrete, is_discrete
from gsa_jax._hardware import Hardware
from gsa_jax._host.function import HostFunction, unwrapped_stop
from gsa_jax._host.session import run_on_host
from gsa_jax._host.task import HostTask, build_host_task, host_hardware, uses_host
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.constraints import as_constraints
from gsa_jax._problem.description import Description
from gsa_jax._problem.noise import as_noisy, check_needs_no_key, keyed
from gsa_jax._problem.pitfalls import with_notes
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.source import Objective
from gsa_jax._problem.space import build_space
from gsa_jax._problem.starts import as_starts, drawn_starts, first_of, is_init
from gsa_jax._problem.task import Task, build_task
from gsa_jax._result.build import build_result
from gsa_jax._result.check import first_fault, rehearse_check
from gsa_jax._result.result import Result
from gsa_jax._run.checkpoint import Checkpoint
from gsa_jax._run.driver import run_plain
from gsa_jax._run.job import Job
from gsa_jax._run.measuring import rehearse_finals, with_finals
from gsa_jax._run.traced import run_traced
from gsa_jax._sampling.method import Sampling
from gsa_jax._settings import applied, driving_settings, solver_settings, warn

Built = TypeVar("Built")

_MANY_COORDINATES = 2000


def _box_task(objective: Objective, bounds: Any, options: Options, *, is_on_host: bool) -> Task:
    with solver_settings():
        space = build_space(bounds, options.x0, options.starts)
    constraints = as_constraints(options.constraints, space.searched_leaves)
    if isinstance(objective.fun, HostFunction):
        advice = "A host_function gets no key, and makes its own noise."
        check_needs_no_key(objective.fun.function, len(objective.arguments), advice=advice)
    else:
        if options.noisy and is_on_host:
            raise ValueError(
                "With noisy=True and a host_function among the constraints, fun must be one too."
            )
        if options.noisy:
            objective = keyed(objective)
        advice = "To have it called with a fresh key, pass noisy=True."
        check_needs_no_key(objective.fun, len(objective.arguments), advice=advice)
    if is_on_host:
        task: Task = build_host_task(objective, constraints, space)
    else:
        task = build_task(CompiledTask, objective, constraints, space, prepare)
    return as_noisy(task) if options.noisy else task


def _finals(task: Task, options: Options) -> Finals | None:
    if not options.noisy:
        return None
    if type(task.objective.loss) is not Loss:
        raise ValueError("A fit cannot be noisy, since its errors would be wrong. Use minimize(noisy=True).")
    if unusable := options.limits & {"target", "patience"}:
        raise ValueError(
            f"With noisy=True, one lucky value would decide {min(unusable)}. "
            "Use max_evals, n_steps or max_time."
        )
    if is_optimizer(options.polish):
        raise ValueError("With noisy=True there is no polish. Pass the optimizer as Restarts(optimizer).")
    return Finals.within(options.budget, is_serial=task.is_serial)


def _suggest_restarts(task: Task) -> None:
    dim = task.space.box.dim
    if dim >= _MANY_COORDINATES and task.problem.traits.is_differentiable:
        warn(
            f"There are {dim:,} parameters, and the default method suits up to a few hundred. To train a "
            "model from many starts, pass method=gsa_jax.Restarts(optax.adam(1e-3)), which takes far less "
            "time and memory. To go on as it is, pass method=gsa_jax.Population().",
            UserWarning,
        )


def _has_traced_input(task: Task, options: Options) -> bool:
    settings = None if options.method is None else vars(options.method)
    # A model's tracers may reach only its exact value, since the search is cut off from them.
    return is_traced(
        task.problem, task.objective.fun, task.space.starts, options.key, options.target, settings
    )


def _for_search(options: Options, reserve: int) -> Options:
    """With the evaluations that are left once some are set aside for describing the answer."""
    if options.max_evals is None:
        return options
    if options.max_evals <= reserve:
        raise ValueError(
            f"max_evals is {options.max_evals}, but {reserve} must be kept for the end, to measure the "
            "answer and its errors."
        )
    return options._replace(max_evals=options.max_evals - reserve)


def _rehearse(task: Task, description: Description, hardware: Hardware, finals: Finals | None) -> None:
    """Compile the small programs that the answer will need. Any error will be met again then."""
    with contextlib.suppress(Exception):
        description.rehearse(task)
        rehearse_check(task)
        if finals is not None and not task.is_on_host:
            rehearse_finals(task.problem, hardware, finals)


def _outside_mesh(
    objective: Objective, bounds: Any, options: Options, is_pure: bool
) -> AbstractContextManager:
    """A trace holds the mesh that it was made under. So if the search leaves that, there must be none."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return contextlib.nullcontext()
    if not (is_pure or is_traced(objective, bounds, options) or is_under_trace()):
        return applied({}, without_mesh=True)
    if mesh.explicit_axes or options.devices is not None:
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    return contextlib.nullcontext()


def _with_drawn_starts(objective: Objective, bounds: Any, options: Options, **kind: Any) -> Options:
    """In place of a function that draws them. By default, as many as a call from one of them has chains."""
    draw = functools.partial(drawn_starts, options.starts, options.key)
    count = options.n_chains
    if count is None:
        if isinstance(objective.fun, HostFunction):  # Which must not be called for this.
            objective = Objective(objective.fun)
            kind = kind | {"description": Description()}
        from_first = options._replace(x0=first_of(draw(count=1)), starts=None)
        with warnings.catch_warnings(action="ignore"):  # They are given when the call is set up.
            count = set_up(objective, bounds, from_first, **kind).solver.n_chains
    drawn = draw(count=count)
    is_on_box = not is_discrete(objective.fun, bounds, options.move)
    return options._replace(starts=as_starts(drawn, count, bounds) if is_on_box else drawn)


def set_up(
    objective: Objective,
    bounds: Any,
    options: Options,
    *,
    tuning: Tuning = Tuning(),
    description: Description = Description(),
    is_pure: bool = False,
) -> Job:
    """An entry point says what it knows of its problem by the keywords.

    A call that `is_pure` is treated as traced, even if no input is.
    """
    given_starts = options.starts
    if is_init(options.starts) and options.x0 is None:
        bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # It is read again.
        kind = {"tuning": tuning, "description": description, "is_pure": is_pure}
        options = _with_drawn_starts(objective, bounds, options, **kind)
    hardware = Hardware.of(options.devices)
    description = description.within(options.max_evals)
    is_on_host = uses_host(objective, options.constraints)
    method: Method
    build_solver: Callable[[Job], Solver]
    with _outside_mesh(objective, bounds, options, is_pure):
        if isinstance(options.method, Sampling) and is_discrete(objective.fun, bounds, options.move):
            plain = options._replace(method=None)
            task = build_discrete(objective, bounds, plain, hardware, is_on_host=is_on_host).task
            method = options.method
            build_solver = method._solver
        elif is_discrete(objective.fun, bounds, options.move):
            discrete = build_discrete(objective, bounds, options, hardware, is_on_host=is_on_host)
            task = discrete.task
            method = options.method or DEFAULT_SETTINGS
            build_solver = functools.partial(discrete_solver, discrete=discrete)
        else:
            task = _box_task(objective, bounds, options, is_on_host=is_on_host)
            method = options.method or Population()
            if options.method is None:
                _suggest_restarts(task)
            build_solver = functools.partial(method._solver, tuning=tuning)
        output_at = task.whole_output() if description.needs_output(task) else None

    options = options._replace(starts=given_starts)  # Drawn ones may be large, and the task has a copy.
    with solver_settings():
        is_in_trace = is_pure or _has_traced_input(task, options) or is_under_trace()
        if is_on_host:
            hardware = host_hardware(hardware)
        elif is_in_trace:
            hardware = hardware.without_threads()
        finals = _finals(task, options)
        reserve = description.reserve(task) + (0 if finals is None else finals.most_evals)
        job = Job(
            task,
            _for_search(options, reserve),
            method,
            build_solver,
            hardware,
            checkpoint=None if options.checkpoint is None else Checkpoint(options.checkpoint),
            description=description,
            output_at=output_at,
            while_compiling=functools.partial(_rehearse, task, description, hardware, finals),
            is_traced=is_in_trace,
            enable_x64=jax.config.values["jax_enable_x64"],
            finals=finals,
        )
        solver = job.solver  # Made here, so that any error comes now.
        if job.checkpoint is not None and not is_in_trace:
            job.checkpoint.identify(solver, task, options._replace(method=method))
    return job


def carry_out(job: Job, build: Callable[..., Built]) -> Built:
    """Run a job as its kind needs. `build` takes the job, its run, and any check of its answer."""
    has_run_python = job.task.is_on_host or job.options.callback is not None
    check = functools.partial(first_fault, job.task, has_run_python=has_run_python)
    with with_notes():
        if isinstance(job.task, HostTask):
            if job.is_traced:
                raise ValueError(
                    "A host_function needs the host, so it cannot be used inside jit, vmap, scan or grad."
                )
            with unwrapped_stop(), job.task.with_workers():
                return build(job, run_on_host(job), check)
        if job.is_traced:
            with solver_settings():
                run = with_finals(job, run_traced(job))
            return build(job, run)
        with driving_settings(job.enable_x64):
            run = with_finals(job, run_plain(job))
        return build(job, run, check)


def solve(job: Job) -> Result:
    return carry_out(job, build_result)
