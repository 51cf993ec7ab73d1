"""From the user's arguments to a job. This is the one place that decides which kind of problem they pose."""

import contextlib
import dataclasses
import functools
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax

from gsa_jax._api.options import Options
from gsa_jax._arrays import check_count, is_array, is_traced, is_under_trace
from gsa_jax._continuous.design import CompiledTask, design
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.limits import Limits, read_limits
from gsa_jax._core.method import ChainLayout, Design, Sizes
from gsa_jax._core.numbers import has_valid_numbers
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._discrete.design import DEFAULT_SETTINGS, design_discrete
from gsa_jax._discrete.task import build_discrete, is_discrete
from gsa_jax._hardware import Hardware
from gsa_jax._host.function import HostCall, HostFunction
from gsa_jax._host.task import HostTask, build_host_task, host_hardware, uses_host
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.constraints import as_constraints
from gsa_jax._problem.source import Objective
from gsa_jax._problem.space import build_space
from gsa_jax._problem.task import Task, build_task
from gsa_jax._result.build import Check, ResultBuilder
from gsa_jax._result.check import rehearse_check
from gsa_jax._result.description import Description
from gsa_jax._result.result import Result
from gsa_jax._run import sizing
from gsa_jax._run.checkpoint import Checkpoint
from gsa_jax._run.driver import Watchers
from gsa_jax._run.identity import ConstraintSamples, digest, identity
from gsa_jax._run.job import Job
from gsa_jax._run.upgrade import old_seed
from gsa_jax._settings import applied, solver_settings
from gsa_jax._tsallis.stream import seed_from_key


class Kind(NamedTuple):
    """What an entry point knows of its problem beyond the function."""

    tuning: Tuning = Tuning()
    description: Description = Description()
    is_traced: bool = False  # Treat the call as traced, even if no input is.
    batch_tuning: Tuning | None = None  # If set, a traced call is taken to be one of many, and gets this.


class Setup(NamedTuple):
    job: Job
    builder: ResultBuilder
    is_traced: bool
    enable_x64: bool  # As it was for the set-up.

    def result(self, run: Run, check: Check | None = None) -> Result:
        return self.builder.build(self.job.solver, self.job.rules(), run, check)


class _Chosen(NamedTuple):
    """The problem, and the method that suits it."""

    task: Task
    settings: Population | GSA
    design: Design


def _is_in_trace(kind: Kind, task: Task, options: Options) -> bool:
    settings = None if options.method is None else dataclasses.astuple(options.method)
    inputs = task.problem, task.space.starts, options.key, options.target, settings
    with solver_settings():
        return kind.is_traced or is_traced(inputs) or is_under_trace()


def _choose_discrete(
    objective: Objective, bounds: Any, options: Options, hardware: Hardware, *, is_on_host: bool
) -> _Chosen:
    discrete = build_discrete(objective, bounds, options, hardware, is_on_host=is_on_host)
    settings = options.method or DEFAULT_SETTINGS
    with solver_settings():
        method_design = design_discrete(settings, discrete, has_polish=options.polish)
    return _Chosen(discrete.task, settings, method_design)


def _compiled_tuning(kind: Kind, task: Task, options: Options) -> Tuning:
    if task.problem.traits.waits_for_host:
        return kind.tuning.for_dear_evaluations(task.space.box.dim, n_workers=1)
    has_defaults = options.method is None and options.devices is None
    if kind.batch_tuning is not None and has_defaults and _is_in_trace(kind, task, options):
        return kind.batch_tuning
    return kind.tuning


def _choose_continuous(
    objective: Objective, bounds: Any, options: Options, kind: Kind, *, is_on_host: bool
) -> _Chosen:
    with solver_settings():
        space = build_space(bounds, options.x0, options.starts)
    constraints = as_constraints(options.constraints, space.searched_leaves)
    task: Task
    if is_on_host:
        task = build_host_task(objective, constraints, space)
        tuning = task.tuned(kind.tuning)
    else:
        task = build_task(CompiledTask, objective, constraints, space, prepare)
        tuning = _compiled_tuning(kind, task, options)
    settings = options.method or Population()
    has_starts = options.starts is not None
    with solver_settings():
        method_design = design(settings, task.problem, tuning, polish=options.polish, has_starts=has_starts)
    return _Chosen(task, settings, method_design)


def _choose(objective: Objective, bounds: Any, options: Options, hardware: Hardware, kind: Kind) -> _Chosen:
    is_on_host = uses_host(objective, options.constraints)
    if is_discrete(objective.fun, bounds, options.move):
        return _choose_discrete(objective, bounds, options, hardware, is_on_host=is_on_host)
    return _choose_continuous(objective, bounds, options, kind, is_on_host=is_on_host)


def _search_limits(limits: Limits, reserve: int) -> Limits:
    """What is left for the search, once evaluations are set aside for describing the answer."""
    if limits.max_evals is None:
        return limits
    if limits.max_evals <= reserve:
        raise ValueError(f"max_evals is {limits.max_evals}, but describing the answer takes {reserve}.")
    return limits._replace(max_evals=limits.max_evals - reserve)


def _chosen_chains(task: Task, options: Options) -> int | None:
    """The number that the user chose, by `n_chains` or by `starts`."""
    n_chains = check_count("n_chains", options.n_chains)
    if options.starts is None or task.space.starts is None:
        return n_chains
    n_starts = task.space.starts.shape[1]
    if n_chains not in (None, n_starts):
        raise ValueError(f"n_chains is {n_chains}, but starts holds {n_starts} points.")
    return n_starts


def _lay_out(
    task: Task, sizes: Sizes, options: Options, limits: Limits, hardware: Hardware, saved: ChainLayout | None
) -> ChainLayout:
    chosen = _chosen_chains(task, options)
    if saved is not None and chosen in (None, saved.n_chains):
        return saved
    default = sizing.default_chains(sizes, task.problem, hardware)
    n_chains = sizing.count_chains(sizes, chosen=chosen, default=default, max_evals=limits.max_evals)
    sizing.check_chains_fit(n_chains, task.problem, hardware, numbers_beside=sizes.memory_per_chain)
    return sizing.lay_out(sizes, n_chains)


def _require_affordable_starts(solver: Solver, limits: Limits, options: Options) -> None:
    if limits.max_evals is not None and solver.n_counted > limits.max_evals:
        raise ValueError(
            f"max_evals is {options.max_evals}, too few to evaluate the starts of {solver.n_counted} chains."
        )


def _version_1_identity(task: Task, options: Options) -> dict[str, str]:
    """Version 1 of the checkpoint knew only the arrays of JAX functions, and drew its seed otherwise."""
    objective = [] if isinstance(task.objective.fun, HostFunction) else task.objective.fun
    traced_data = [
        data
        for function, data in zip(task.functions, task.data, strict=False)
        if not isinstance(function, HostCall)
    ]
    arrays = [leaf for leaf in jax.tree.leaves((objective, traced_data)) if is_array(leaf)]
    return {"args (objective values)": digest(arrays), "key": digest(old_seed(options.key))}


def _identify(checkpoint: Checkpoint, solver: Solver, task: Task, limits: Limits, options: Options) -> None:
    """Tell the checkpoint which call this is."""
    checkpoint.identity = identity(
        solver,
        task,
        limits,
        settings=options.method,
        polish=options.polish,
        has_history=bool(options.history),
    )
    checkpoint.samples = ConstraintSamples(task)
    if checkpoint.version == 1:
        checkpoint.old_identity = _version_1_identity(task, options)


def _rehearse(task: Task, description: Description) -> None:
    """Compile the small programs that the answer will need. Any error will be met again then."""
    with contextlib.suppress(Exception):
        description.rehearse(task)
        rehearse_check(task)


def _outside_mesh(objective: Objective, bounds: Any, options: Options, kind: Kind) -> AbstractContextManager:
    """A trace holds the mesh that it was made under. So if the search leaves that, there must be none."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return contextlib.nullcontext()
    if not (kind.is_traced or is_traced(objective, bounds, options) or is_under_trace()):
        return applied({}, without_mesh=True)
    if mesh.explicit_axes or options.devices is not None:
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    return contextlib.nullcontext()


def set_up(objective: Objective, bounds: Any, options: Options, kind: Kind = Kind()) -> Setup:  # noqa: B008
    given_limits = read_limits(**{name: getattr(options, name) for name in Limits._fields})
    options.check()
    hardware = Hardware.of(options.devices)
    description = kind.description.within(given_limits.max_evals)
    with _outside_mesh(objective, bounds, options, kind):
        task, settings, method_design = _choose(objective, bounds, options, hardware, kind)
        output_at = task.whole_output() if description.needs_output(task) else None
    sizes = method_design.sizes

    with solver_settings():
        seed = seed_from_key(options.key)
        is_in_trace = _is_in_trace(kind, task, options)
        if isinstance(task, HostTask):
            hardware = host_hardware(hardware)
        elif is_in_trace:
            hardware = hardware.without_threads()

        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        limits = _search_limits(given_limits, description.reserve(task))
        saved_layout = None if checkpoint is None else checkpoint.layout
        layout = _lay_out(task, sizes, options, limits, hardware, saved_layout)
        method = method_design.build(layout, limits)
        solver = Solver(task.problem, method, seed, sizes, layout)
        _require_affordable_starts(solver, limits, options)
        if checkpoint is not None and not is_in_trace:
            _identify(checkpoint, solver, task, given_limits, options._replace(method=settings))

        job = Job(
            solver,
            task,
            limits,
            hardware,
            are_devices_given=options.devices is not None,
            has_history=bool(options.history),
            watchers=Watchers(options.callback, options.progress, checkpoint),
            while_compiling=functools.partial(_rehearse, task, description),
        )
        builder = ResultBuilder(
            task,
            description,
            output_at,
            target=limits.target,
            is_valid=task.space.is_valid & has_valid_numbers(settings),
        )
    return Setup(job, builder, is_in_trace, enable_x64=jax.config.values["jax_enable_x64"])
