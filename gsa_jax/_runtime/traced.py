"""Following the schedule inside a JAX program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, is_traced
from gsa_jax._limits import MOST_STEPS
from gsa_jax._runtime import block
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.compiler import jitted
from gsa_jax._runtime.plan import Plan
from gsa_jax._runtime.records import merge_records
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.schedule import Schedule
from gsa_jax._runtime.status import RUNNING

_SCAN_LENGTH = 4  # Short, because on an accelerator a skipped step is paid for.


def call(function: Any, *arguments: PyTree, **static: Any) -> Any:
    """Under `jit`, as a constant: nothing is ever differentiated through a search."""
    program = functools.partial(jitted, function, **static)
    if jax.sharding.get_abstract_mesh().explicit_axes:  # The blocks' placement is the plan's business.
        program = jax.sharding.auto_axes(program, out_sharding=jax.sharding.PartitionSpec())
    return program(
        *jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, arguments)
    )


def _apply(plan: Plan, function: Any, search: Search, blocks: PyTree, *shared: AnyArray) -> tuple:
    """Leaves out the reports of blocks that only fill the devices evenly."""
    blocks, *outputs = plan.over_blocks(function, search, blocks, *shared)
    return blocks, *jax.tree.map(lambda field: field[: search.n_blocks], outputs)


def start(plan: Plan, search: Search, starts: AnyArray | None) -> block.Block:
    return block.start(search, starts, jnp.asarray(plan.groups(search)[0]))


def _advance(
    plan: Plan, search: Search, schedule: Schedule, run: Run, length: int, last: AnyArray | None
) -> Run:
    advance = functools.partial(block.advance, length=length, has_history=run.history is not None)
    blocks, report, (spent, records) = _apply(
        plan, advance, search, run.blocks, run.step + 1, last, schedule.horizon
    )
    after = run.after_steps(blocks, report, spent, run.step + length if last is None else last)
    if run.history is None:
        return after
    steps = run.step + 1 + jnp.arange(length, dtype=jnp.int32)
    rows = jnp.where((steps > 0) & (steps <= after.step), steps - 1, MOST_STEPS)
    history = jax.tree.map(
        lambda old, new: jnp.asarray(old).at[rows].set(new, mode="drop"), run.history, merge_records(records)
    )
    return after._replace(history=history)


def polish(plan: Plan, search: Search, run: Run, budget: AnyArray, is_last: AnyArray) -> Run:
    def polished() -> Run:
        return run.after_polish(
            search, *_apply(plan, block.polish, search, run.blocks, run.step, budget, is_last)
        )

    return run if search.polisher is None else jax.lax.cond(budget > 0, polished, lambda: run)


def findings(search: Search, run: Run) -> Run:
    """The run with each chain's best point in place of its blocks."""
    return run._replace(blocks=jax.tree.map(lambda field: field[: search.n_blocks], run.blocks.chains.best))


def _in_stages(plan: Plan, search: Search, schedule: Schedule, run: Run) -> tuple[Run, AnyArray]:
    def stage(carry: tuple[Run, jax.Array, jax.Array]) -> tuple[Run, jax.Array, jax.Array]:
        # The last polish is one more turn of this loop, so that the polish is compiled once.
        run, status, _ = carry
        is_last = status != RUNNING
        last = jnp.where(
            is_last, run.step, jnp.minimum(schedule.next_stop(search, run), run.step + _SCAN_LENGTH)
        )
        run = _advance(plan, search, schedule, run, _SCAN_LENGTH, last)
        budget = jnp.where(is_last, schedule.last_budget(search, run), schedule.polish_budget(search, run))
        run = polish(plan, search, run, budget, is_last)
        return run, jnp.where(is_last, status, schedule.verdict(search, run)), is_last

    return jax.lax.while_loop(lambda carry: ~carry[2], stage, (run, jnp.int32(RUNNING), jnp.bool(False)))[:2]


def drive(
    search: Search,
    starts: AnyArray | None,
    schedule: Schedule,
    *,
    plan: Plan,
    n_steps: int | None,
    history_length: int | None,
) -> tuple[Run, AnyArray]:
    """The finished run and its status. Given `n_steps`, nothing can stop or polish it, and it is one scan."""

    def whole(search: Search, starts: AnyArray | None, schedule: Schedule) -> tuple[Run, AnyArray]:
        run = Run.before_start(search, start(plan, search, starts), history_length)
        if n_steps is None:
            run, status = _in_stages(plan, search, schedule, run)
        else:
            run = _advance(plan, search, schedule, run, 1 + n_steps, None)
            status = schedule.verdict(search, run)
        return findings(search, run), status

    if plan.is_serial and n_steps is None:
        # In lockstep, every problem of a batch would pay for the slowest one's steps and descents.
        return jax.custom_batching.sequential_vmap(whole)(search, starts, schedule)
    return whole(search, starts, schedule)
