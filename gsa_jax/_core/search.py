"""A search: one way of moving a block's chains, as a scan of steps."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._core.records import Observation, Record, record
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._hardware import Width


class Stepped(NamedTuple):
    """What one step did to one block."""

    block: Block
    evals: AnyArray
    grads: AnyArray
    observation: Observation


class Account(NamedTuple):
    """What is kept of a step."""

    spent: AnyArray  # Evaluations, and how many of them came with a gradient.
    record: Record | None


Taken = tuple[Block, Account]


def close_step(solver: Solver, before: Block, stepped: Stepped, step: AnyArray, has_history: bool) -> Taken:
    """The block with what every search keeps up to date, and the step's account."""
    best = stepped.block.chains.best.score
    observation = stepped.observation
    observation = observation._replace(temperature=observation.temperature.astype(before.temperature.dtype))
    block = stepped.block._replace(
        best_step=jnp.where(best.beats(before.chains.best.score), step, before.best_step),
        temperature=observation.temperature,
        acceptance=observation.acceptance,
    )
    spent = jnp.array([stepped.evals, stepped.grads], jnp.int32)
    entry = record(observation, best, solver.counted_in(block.number)) if has_history else None
    return block, Account(spent, entry)


class Search(abc.ABC):
    """A pytree, like the method that holds it."""

    @abc.abstractmethod
    def step_cost(self, solver: Solver) -> int:
        """The evaluations that must be left, over all blocks, for one more step."""

    @abc.abstractmethod
    def step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Stepped: ...

    @property
    def has_records(self) -> bool:
        """Whether any of its steps can enter the history."""
        return True

    @property
    def width(self) -> Width:
        return Width.NARROW

    @property
    def polish_steps(self) -> int:
        """The most steps that it takes as a last polish."""
        return 1

    def energies(self, block: Block) -> AnyArray:
        """Each chain's current value, in one block or several."""
        return block.chains.current.score.value

    def polish_slowdown(self, solver: Solver) -> float:
        """About how many times longer its evaluations take than those of the method's other searches."""
        return 1.0

    def begin_stage(self, solver: Solver, block: Block, stage: Stage) -> Block:
        """Take over what the method's other searches have found."""
        return block

    def end_stage(self, solver: Solver, block: Block) -> Block:
        """Leave what the method's other searches may want.

        A turn can be cut into any stages, so this must only overwrite.
        """
        return block

    def has_finished(self, block: Block, stage: Stage) -> AnyArray:
        """Whether the block takes no more steps, however those of a last polish are cut into stages."""
        return np.False_

    def step_if(
        self,
        solver: Solver,
        is_wanted: jax.Array,
        take: Callable[[AnyArray], Taken],
        step: AnyArray,
        skipped: Taken,
    ) -> Taken:
        """`take(step)` if it is wanted. A step is long, so a branch pays on any hardware."""
        return jax.lax.cond(is_wanted, lambda: take(step), lambda: skipped)

    def advance(
        self, solver: Solver, block: Block, stage: Stage, *, length: int, is_whole: bool, has_history: bool
    ) -> tuple[Block, Account]:
        """A scan of `length` steps.

        Unless `is_whole`, steps past the stage's end are skipped, so that one program serves every stage.
        """

        def maybe_take(block: Block, index: AnyArray) -> Taken:
            def take(step: AnyArray) -> Taken:
                stepped = self.step(solver, block, stage, step)
                return close_step(solver, block, stepped, step, has_history)

            step = stage.first_step + index * stage.is_counted
            if is_whole:
                return take(step)
            is_wanted = (index < stage.n_steps) & ~self.has_finished(block, stage)
            skipped = block, _empty_account(solver, has_history)
            return self.step_if(solver, is_wanted, take, step, skipped)

        block = self.begin_stage(solver, block, stage)
        block, accounts = jax.lax.scan(maybe_take, block, np.arange(length, dtype=np.int32))
        return self.end_stage(solver, block), accounts


def _empty_account(solver: Solver, has_history: bool) -> Account:
    """The account of a step that was skipped."""
    entry = Record.filled(solver.problem, shape=(), value=0) if has_history else None
    return Account(spent=np.zeros(2, np.int32), record=entry)
