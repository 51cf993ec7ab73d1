"""Following the loop inside a JAX program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced
from gsa_jax._branches import least_in_batch, where_wanted
from gsa_jax._core import loop
from gsa_jax._core.history import HistoryRow, merge_rows
from gsa_jax._core.rules import Rules, count_steps
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Outcome, Run, Stage
from gsa_jax._limits import MOST_STEPS
from gsa_jax._programs import jitted
from gsa_jax._run.batches import on_all_cores
from gsa_jax._run.job import Job
from gsa_jax._run.plan import Plan, plan_in_trace
from gsa_jax._run.sizing import check_history_fits


def as_constant(program: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call the program with gradients stopped, since nothing is ever differentiated through a search."""
    if jax.sharding.get_abstract_mesh().explicit_axes:  # The blocks' placement is the plan's business.
        program = jax.sharding.auto_axes(program, out_sharding=jax.sharding.PartitionSpec())
    constants = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, arguments)
    return program(*constants)


def call(function: Callable[..., PyTree], *arguments: PyTree, plan: Plan) -> PyTree:
    """A part of a run, under `jit`."""
    return as_constant(functools.partial(jitted, function, plan=plan), *arguments)


def first_blocks(plan: Plan, solver: Solver, starts: AnyArray | None) -> Block:
    return solver.first_blocks(starts, jnp.asarray(plan.block_numbers(solver)[0]))


def advance(
    plan: Plan, solver: Solver, run: Run, stage: Stage, *, kernel: int, length: int, is_whole: bool
) -> Outcome:
    blocks, *outputs = plan.advance(
        solver,
        run.blocks,
        stage,
        kernel=kernel,
        length=length,
        is_whole=is_whole,
        has_history=run.history is not None,
    )
    # Some blocks only fill the devices evenly.
    report, accounts = jax.tree.map(lambda field: field[: solver.n_blocks], outputs)
    return Outcome(blocks, report, accounts.spent, accounts.record, stage.n_steps)


def _with_records(history: HistoryRow | None, stage: Stage, records: HistoryRow | None) -> HistoryRow | None:
    if history is None or records is None:
        return None
    indices = np.arange(records.mean.shape[1], dtype=np.int32)
    steps = stage.first_step + indices
    is_entry = stage.is_counted & (indices < stage.n_steps) & (steps > 0)
    rows = jnp.where(is_entry, steps - 1, MOST_STEPS)  # A write past the end is dropped.
    merged = merge_rows(records)
    return jax.tree.map(lambda old, new: jnp.asarray(old).at[rows].set(new, mode="drop"), history, merged)


def _after(solver: Solver, rules: Rules, run: Run, stage: Stage, outcome: Outcome) -> Run:
    run = loop.after(solver, rules, run, stage, outcome)
    return run._replace(history=_with_records(run.history, stage, outcome.records))


class _Carry(NamedTuple):
    run: Run
    stage: Stage  # The next one.


def until_stop(plan: Plan, solver: Solver, rules: Rules, run: Run, kernels: tuple[int, ...]) -> Run:
    """The loop, for a run that has only these kernels ahead of it. Their indices are consecutive."""

    def take_stage(carry: _Carry) -> _Carry:
        run, stage = carry
        stage = stage._replace(n_steps=jnp.minimum(stage.n_steps, plan.scan_length))
        branches = [
            functools.partial(
                advance, plan, solver, run, stage, kernel=index, length=plan.scan_length, is_whole=False
            )
            for index in kernels
        ]
        # A batch runs one kernel at a time, and a search that wants a later one waits.
        chosen = least_in_batch(jnp.where(stage.is_stop, kernels[-1], stage.kernel))
        outcome = jax.lax.switch(chosen - kernels[0], branches)
        run = _after(solver, rules, run, stage, outcome)
        return where_wanted(stage.kernel == chosen, _Carry(run, loop.next_stage(solver, rules, run)), carry)

    first = _Carry(run, loop.next_stage(solver, rules, run))
    run, stage = jax.lax.while_loop(lambda carry: ~carry.stage.is_stop, take_stage, first)
    return run._replace(status=stage.status)


def _in_fixed_steps(plan: Plan, solver: Solver, rules: Rules, run: Run, n_steps: int) -> Run:
    """The starts and all steps in one stage, or in a stage each if there are rounds to review."""
    length = 1 if solver.sizes.has_rounds else 1 + n_steps

    def take_stage(run: Run, _: None) -> tuple[Run, None]:
        stage = loop.turn_stage(solver, rules, run)._replace(n_steps=np.int32(length))
        outcome = advance(plan, solver, run, stage, kernel=0, length=length, is_whole=True)
        return _after(solver, rules, run, stage, outcome), None

    run, _ = jax.lax.scan(take_stage, run, length=(1 + n_steps) // length)
    return run._replace(status=loop.next_stage(solver, rules, run).status)


def with_findings(solver: Solver, run: Run) -> Run:
    """The run with the blocks' findings in place of the blocks."""
    findings = solver.main.findings(run.blocks)
    return run._replace(blocks=jax.tree.map(lambda field: field[: solver.n_blocks], findings))


def _drive(
    solver: Solver,
    starts: AnyArray | None,
    rules: Rules,
    *,
    plan: Plan,
    fixed_steps: int | None,
    history_length: int | None,
) -> Run:
    def whole(solver: Solver, starts: AnyArray | None, rules: Rules) -> Run:
        run = solver.first_run(first_blocks(plan, solver, starts), history_length)
        if fixed_steps is None:
            all_kernels = tuple(range(len(solver.kernels)))
            run = until_stop(plan, solver, rules, run, all_kernels)
        else:
            run = _in_fixed_steps(plan, solver, rules, run, fixed_steps)
        return with_findings(solver, run)

    search = plan.hardware.batched(whole) if fixed_steps is None else whole
    return search(solver, starts, rules)


def traced_plan(job: Job) -> Plan:
    return plan_in_trace(job.solver, job.hardware, are_devices_given=job.options.devices is not None)


def run_traced(job: Job) -> Run:
    """As part of the user's program."""
    solver = job.solver
    options = job.options
    for name in "callback", "progress", "checkpoint", "max_time":
        value = getattr(options, name)
        if value is not None and value is not False:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit, vmap, scan or grad.")
    n_steps = count_steps(solver, options)
    check_history_fits(solver, n_steps if options.history else 0)
    may_end_itself = solver.sizes.is_queued or (solver.sizes.has_rounds and not options.limits)
    is_one_scan = options.has_fixed_length and solver.polish is None and not may_end_itself
    fixed_steps = n_steps if is_one_scan else None
    history_length = n_steps if options.history else None
    plan = traced_plan(job)

    def program(*arguments: PyTree) -> Run:
        return jitted(_drive, *arguments, plan=plan, fixed_steps=fixed_steps, history_length=history_length)

    if not plan.hardware.can_share_batches:
        return as_constant(program, solver, job.starts, job.rules())
    shared = on_all_cores(program, name=(plan, fixed_steps, history_length), plan=plan)
    return as_constant(shared, solver, job.starts, job.rules())
