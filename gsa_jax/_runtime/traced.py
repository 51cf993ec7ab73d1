"""Driving a search inside a JAX program."""

import functools

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._runtime.plan import Plan
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.schedule import MOST_TICKS, Schedule
from gsa_jax._runtime.status import RUNNING
from gsa_jax._search import block
from gsa_jax._search.block import LONGEST_STAGE, Record, Search
from gsa_jax._search.tally import Tally, merge_records, merge_tallies


def _apply(
    plan: Plan, function: PyTree, search: Search, blocks: PyTree, *shared: AnyArray
) -> tuple[PyTree, Tally, PyTree]:
    blocks, report = plan.over_blocks(function, search, blocks, *shared)
    tallies, records = jax.tree.map(lambda field: field[: search.n_blocks], report)
    return blocks, merge_tallies(search, tallies), records


def start(plan: Plan, search: Search) -> Run:
    blocks, tally, _ = _apply(plan, block.start, search, jnp.asarray(plan.indices(search)[0]))
    return Run(blocks, jnp.int32(0), tally, None)


def advance(
    plan: Plan, search: Search, schedule: Schedule, run: Run, end: AnyArray, records_from: AnyArray
) -> tuple[Run, Record]:
    """Run to tick `end`, and polish if that is due there."""
    blocks, tally, records = _apply(plan, block.advance, search, run.blocks, run.tick, end, records_from)
    if search.polishes_in_run:
        budget = schedule.polish_budget(search, end, tally)
        polish = functools.partial(_apply, plan, block.polish, search, blocks, end, budget, jnp.bool(False))
        blocks, tally, _ = jax.lax.cond(budget > 0, polish, lambda: (blocks, tally, None))
    return Run(blocks, end, tally, run.history), merge_records(records)


def finish(plan: Plan, search: Search, schedule: Schedule, run: Run) -> Run:
    """Polish, and keep the findings of every block but those that only filled the devices evenly."""
    blocks, tally = run.blocks, run.tally
    if search.polisher is not None:
        budget = schedule.last_budget(search, tally)
        blocks, tally, _ = _apply(plan, block.polish, search, blocks, run.tick, budget, jnp.bool(True))
    return run._replace(
        blocks=jax.tree.map(lambda field: field[: search.n_blocks], blocks.findings), tally=tally
    )


def drive(plan: Plan, history_length: int | None, search: Search, schedule: Schedule) -> tuple[Run, AnyArray]:
    """The finished run and its status. History entries after the last step are NaN."""
    per_step = search.sizes.ticks_per_step

    def stage(run: Run) -> Run:
        end = schedule.next_stop(search, run.tick, run.tally)
        after, records = advance(
            plan, search, schedule, run, end, jnp.int32(MOST_TICKS if run.history is None else 0)
        )
        if run.history is None:
            return after
        ended = run.tick + 1 + jnp.arange(LONGEST_STAGE, dtype=jnp.int32)
        steps = jnp.where((ended <= end) & (ended % per_step == 0), ended // per_step - 1, MOST_TICKS)
        return after._replace(
            history=jax.tree.map(lambda old, new: old.at[steps].set(new, mode="drop"), run.history, records)
        )

    run = start(plan, search)
    if history_length is not None:
        run = run._replace(history=Record.filled(search.problem, history_length, jnp.nan))
    run = jax.lax.while_loop(lambda run: schedule.verdict(search, run.tick, run.tally) == RUNNING, stage, run)
    return finish(plan, search, schedule, run), schedule.verdict(search, run.tick, run.tally)
