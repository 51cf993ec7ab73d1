"""The searches' own steps, cut wherever they need a value from the host.

Each stepper's programs see only outputs, so they serve every function of the same shape.
"""

import abc
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._continuous.walk import CoordinateMoves, Progress
from gsa_jax._core.records import Record
from gsa_jax._core.search import Search, Stepped, close_step
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._core.walk import Drawn, Walk
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.score import Score
from gsa_jax._programs import program_for
from gsa_jax._run.compiler import Program
from gsa_jax._run.plan import Plan


class Request(NamedTuple):
    """Points whose outputs a run is waiting for."""

    position: np.ndarray  # (D, n)
    purpose: str  # "walk", "polish", "descend" or "probe".


Value = TypeVar("Value")
# Work that may stop to ask the host. It is sent a row of outputs for each point, or for the first few.
Asking = Generator[Request, np.ndarray, Value]


def as_outputs(problem: Problem, table: jax.Array) -> Outputs:
    fun, constraints = jnp.split(table.T, [problem.n_rows])
    return Outputs(fun, constraints if problem.n_constraints else None)


def as_score(problem: Problem, table: jax.Array) -> Score:
    return problem.score(as_outputs(problem, table))


class Asker:
    """Asks for outputs, and counts those that come."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.n_evaluated = 0
        self.is_cut = False  # The caller has left one out, and the rest are NaN.

    def blank(self, count: int) -> np.ndarray:
        problem = self._problem
        return np.full((count, problem.n_rows + problem.n_constraints), np.nan, problem.value_dtype)

    def ask(self, position: AnyArray, purpose: str) -> Asking[np.ndarray]:
        table = self.blank(position.shape[1])
        if len(table) and not self.is_cut:
            answers = yield Request(np.asarray(position), purpose)
            with np.errstate(over="ignore"):
                table[: len(answers)] = answers
            self.n_evaluated += len(answers)
            self.is_cut = len(answers) < len(table)
        return table


def closed(solver: Solver, before: Block, stepped: Stepped, step: jax.Array) -> tuple[Block, Record | None]:
    block, account = close_step(solver, before, stepped, step, has_history=True)
    return block, account.record


class Stepper(abc.ABC):
    """Takes the steps of one search, on one block."""

    def __init__(self, plan: Plan, solver: Solver, search: Search, asker: Asker) -> None:
        self.step_seconds = math.inf  # One function's speed says nothing of another's.
        self._plan = plan
        self._solver = solver
        self._search: Any = search
        self._asker = asker
        self._programs: list[Program] = []

    def _compile(self, function: Callable[..., Any], *arguments: PyTree) -> Program:
        def build() -> Program:
            # A wrapper of its own, so that JAX drops the program with it.
            wrapper = jax.jit(lambda *given: function(*given))
            return Program(wrapper, arguments, self._plan, self._solver.problem, is_narrow=True)

        self._programs.append(program_for((self._plan, function), arguments, build))
        return self._programs[-1]

    def wait(self) -> None:
        for program in self._programs:
            program.wait()

    @abc.abstractmethod
    def prepare(self, block: Block, stage: Stage) -> None: ...

    @abc.abstractmethod
    def step(self, block: Block, stage: Stage, step: np.int32) -> Asking[tuple[Block, Record]]:
        """It makes at most `stage.budget` evaluations."""


def _begin_walk(
    solver: Solver, walk: Walk, block: Block, stage: Stage, step: jax.Array
) -> tuple[Block, Drawn, jax.Array, Progress, jax.Array]:
    block = walk.begin_stage(solver, block, stage)
    drawn = walk.begin_step(solver, block, stage, step)
    moves = drawn.moves
    progress, trial = moves.propose(solver.problem, moves.begin(solver.problem, block.chains), jnp.int32(0))
    return block, drawn, moves.n_made, progress, trial


def _move(
    problem: Problem, moves: CoordinateMoves, progress: Progress, index: jax.Array, table: jax.Array
) -> tuple[Progress, Progress, jax.Array]:
    """Judge one move. Returns the walk as it then stands, and with the next move proposed."""
    judged = moves.judge(problem, progress, index, as_score(problem, table))
    return judged, *moves.propose(problem, judged, index + 1)


def _end_walk(
    solver: Solver, walk: Walk, block: Block, drawn: Drawn, progress: Progress, stage: Stage, step: jax.Array
) -> tuple[Block, Record | None]:
    walked = drawn.moves.end(block.chains, progress)
    block, record = closed(solver, block, walk.end_step(solver, block, walked, drawn, stage, step), step)
    return walk.end_stage(solver, block), record


class WalkStepper(Stepper):
    def prepare(self, block: Block, stage: Stage) -> None:
        solver = self._solver
        number = np.int32(0)
        self._begin = self._compile(_begin_walk, solver, self._search, block, stage, number)
        _, drawn, _, progress, _ = self._begin.output_types
        table = self._asker.blank(solver.width)
        self._move = self._compile(_move, solver.problem, drawn.moves, progress, number, table)
        self._end = self._compile(_end_walk, solver, self._search, block, drawn, progress, stage, number)

    def step(self, block: Block, stage: Stage, step: np.int32) -> Asking[tuple[Block, Record]]:
        solver = self._solver
        block, drawn, n_moves, progress, trial = self._begin(solver, self._search, block, stage, step)
        for index in np.arange(int(n_moves), dtype=np.int32):
            table = yield from self._asker.ask(trial, "walk")
            judged, progress, trial = self._move(solver.problem, drawn.moves, progress, index, table)
        return self._end(solver, self._search, block, drawn, judged, stage, step)
