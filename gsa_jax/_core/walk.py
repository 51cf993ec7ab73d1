"""A search whose step has three parts: draw the moves, walk them, and learn from them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._core.chains import Walked
from gsa_jax._core.records import Observation
from gsa_jax._core.search import Search, Stepped, Taken
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Run, Stage, Turn
from gsa_jax._hardware import Width
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream


class Drawn(NamedTuple):
    moves: Any  # A `Moves`, whose further fields only its own search knows.
    temperature: jax.Array
    extras: PyTree = None  # For `learn`.


def for_each_block(memory: PyTree, n_blocks: int) -> PyTree:
    """The same memory for every block, along a new leading axis."""
    return jax.tree.map(lambda field: namespace(field).broadcast_to(field, (n_blocks, *field.shape)), memory)


class Walk(Search):
    """Only the walk calls the objective. By default the chains are independent, and learn nothing."""

    @abc.abstractmethod
    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position."""

    @abc.abstractmethod
    def draw(self, problem: Problem, block: Block, stream: Stream, stage: Stage, step: jax.Array) -> Drawn:
        """Every random number, trial and acceptance threshold of the step."""

    def learn(
        self, problem: Problem, block: Block, walked: Walked, drawn: Drawn, stage: Stage, step: jax.Array
    ) -> Block:
        """Every reduction over the block."""
        return block._replace(chains=walked.chains)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> PyTree:
        return None

    def summarize(self, block: Block) -> PyTree:
        return None

    def first_notes(self, solver: Solver) -> PyTree:
        return None

    def review(self, solver: Solver, run: Run, summary: PyTree) -> Turn:
        """Its next turn, if it runs alone."""
        return Turn(search=np.int32(0), n_steps=np.int32(MOST_STEPS))

    @property
    def width(self) -> Width:
        return Width.WIDE

    def step_cost(self, solver: Solver) -> int:
        return solver.n_counted * solver.sizes.evals_per_step

    def begin_step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Drawn:
        return self.draw(solver.problem, block, solver.stream(block.number, step), stage, step)

    def end_step(
        self, solver: Solver, block: Block, walked: Walked, drawn: Drawn, stage: Stage, step: jax.Array
    ) -> Stepped:
        return Stepped(
            block=self.learn(solver.problem, block, walked, drawn, stage, step),
            evals=walked.evals // solver.width * solver.counted_in(block.number),
            grads=0,
            observation=Observation(walked.chains.current.score.value, drawn.temperature, walked.acceptance),
        )

    def step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Stepped:
        drawn = self.begin_step(solver, block, stage, step)
        walked = drawn.moves.walk(solver.problem, block.chains)
        return self.end_step(solver, block, walked, drawn, stage, step)

    def step_if(
        self,
        solver: Solver,
        is_wanted: jax.Array,
        take: Callable[[AnyArray], Taken],
        step: AnyArray,
        skipped: Taken,
    ) -> Taken:
        """An accelerator masks a step that is not wanted. It runs as step 0, which has the fewest moves."""
        step = jnp.where(is_wanted, step, 0)
        return solver.problem.control_flow.when(is_wanted, lambda: take(step), skipped)
