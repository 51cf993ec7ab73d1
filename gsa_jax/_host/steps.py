"""The searches' own steps, cut wherever they need a value from the host.

Each stepper's programs see only outputs, so they serve every function of the same shape. The outputs come
as a table, with a row for each point: the objective's numbers, then the constraints'.
"""

import abc
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._continuous.walk import CoordinateMoves, Progress
from gsa_jax._core.records import Record
from gsa_jax._core.search import Search, Stepped, close_step
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._core.walk import Drawn
from gsa_jax._hardware import Width
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.requester import Coroutine, Requester
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.score import Score
from gsa_jax._programs import program_for
from gsa_jax._run.compiler import Program
from gsa_jax._run.plan import Plan


def as_outputs(problem: Problem, table: jax.Array) -> Outputs:
    fun, constraints = jnp.split(table.T, [problem.n_rows])
    return Outputs(fun, constraints if problem.n_constraints else None)


def as_score(problem: Problem, table: jax.Array) -> Score:
    return problem.score(as_outputs(problem, table))


class Setting(NamedTuple):
    """What stays fixed during a stage. Every program gets it first."""

    solver: Solver
    search: Any
    stage: Stage


class Place(NamedTuple):
    """Where a step stands in its stage."""

    step: np.int32
    is_first: np.bool
    budget: int  # The evaluations that it may make.


Closed = tuple[FlatTree, Record | None]  # A block after its step.


def closed(setting: Setting, before: Block, stepped: Stepped, step: jax.Array, has_history: bool) -> Closed:
    block, account = close_step(setting.solver, before, stepped, step, has_history)
    return FlatTree.of(setting.search.end_stage(setting.solver, block)), account.record


class Stepper(abc.ABC):
    """Takes the steps of one search, on one block. Its programs get each `FlatTree` opened."""

    def __init__(
        self, plan: Plan, solver: Solver, search: Search, requester: Requester, has_history: bool
    ) -> None:
        self.step_seconds = math.inf  # One function's speed says nothing of another's.
        self._plan = plan
        self._solver = solver
        self._search: Any = search
        self._requester = requester
        self._has_history = has_history
        self._fixed = jax.device_put(FlatTree.of((solver, search)), plan.hardware.devices[0])
        self._programs: list[Program] = []

    def begin_stage(self, stage: Stage) -> None:
        self._is_last_polish = bool(stage.is_last_polish)
        self._stage = jax.device_put(FlatTree.of(stage), self._plan.hardware.devices[0])

    def _compile(self, function: Callable[..., PyTree], *arguments: PyTree, **static: Hashable) -> Program:
        """Begin to compile `function(setting, *arguments, **static)`, to be called through `_call`."""

        def opened(fixed: FlatTree, stage: FlatTree, *given: PyTree) -> PyTree:
            given = tuple(item.open() if isinstance(item, FlatTree) else item for item in given)
            solver, search = fixed.open()
            return function(Setting(solver, search, stage.open()), *given, **static)

        arguments = (self._fixed, self._stage, *arguments)

        def build() -> Program:
            return Program(jax.jit(opened), arguments, self._plan, self._solver.problem, Width.POINT)

        program = program_for((self._plan, function, *static.items()), arguments, build)
        self._programs.append(program)
        return program

    def _call(self, program: Program, *arguments: PyTree) -> PyTree:
        return program(self._fixed, self._stage, *arguments)

    @property
    def is_ready(self) -> bool:
        return all(program.is_ready for program in self._programs)

    def wait(self) -> None:
        for program in self._programs:
            program.wait()

    @abc.abstractmethod
    def prepare(self, block: FlatTree) -> None: ...

    @abc.abstractmethod
    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]: ...


class _Walking(NamedTuple):
    """What stays fixed during a walk."""

    block: Block
    drawn: Drawn
    step: jax.Array


class _Proposed(NamedTuple):
    """A walk whose latest trial is waiting for its outputs."""

    progress: Progress
    move: jax.Array  # The index of that trial's move.


def _begin_walk(
    setting: Setting, block: Block, step: jax.Array, is_first: jax.Array
) -> tuple[FlatTree, FlatTree, jax.Array, jax.Array]:
    """Returns the walk, its progress, the first trial and the number of moves."""
    solver, walk, stage = setting
    stage = stage._replace(begins_turn=stage.begins_turn & is_first)
    block = walk.begin_stage(solver, block, stage)
    drawn = walk.begin_step(solver, block, stage, step)
    moves = drawn.moves
    move = jnp.int32(0)
    progress = moves.begin(solver.problem, block.chains)
    progress, trial = moves.propose(solver.problem, progress, move)
    walking = FlatTree.of(_Walking(block, drawn, step))
    proposed = FlatTree.of(_Proposed(progress, move))
    return walking, proposed, trial, moves.n_made


def _judged(problem: Problem, moves: CoordinateMoves, proposed: _Proposed, table: jax.Array) -> Progress:
    return moves.judge(problem, proposed.progress, proposed.move, as_score(problem, table))


def _move(
    setting: Setting, walking: _Walking, proposed: _Proposed, table: jax.Array
) -> tuple[FlatTree, jax.Array]:
    """Judge one move, and propose the next."""
    problem = setting.solver.problem
    moves = walking.drawn.moves
    next_move = proposed.move + 1
    progress = _judged(problem, moves, proposed, table)
    progress, trial = moves.propose(problem, progress, next_move)
    return FlatTree.of(_Proposed(progress, next_move)), trial


def _end_walk(
    setting: Setting, walking: _Walking, proposed: _Proposed, table: jax.Array, *, has_history: bool
) -> Closed:
    """Judge the last move, and learn."""
    solver, walk, stage = setting
    block, drawn, step = walking
    progress = _judged(solver.problem, drawn.moves, proposed, table)
    walked = drawn.moves.end(block.chains, progress)
    stepped = walk.end_step(solver, block, walked, drawn, stage, step)
    return closed(setting, block, stepped, step, has_history)


class WalkStepper(Stepper):
    def prepare(self, block: FlatTree) -> None:
        self._begin = self._compile(_begin_walk, block, np.int32(0), np.True_)
        walking, proposed, *_ = self._begin.output_types
        table = self._requester.blank(self._solver.width)
        self._end = self._compile(_end_walk, walking, proposed, table, has_history=self._has_history)
        self._move = self._compile(_move, walking, proposed, table)

    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]:
        walking, proposed, trial, n_moves = self._call(self._begin, block, place.step, place.is_first)
        requester = self._requester
        width = self._solver.width
        allowed = requester.n_evaluated + place.budget
        table = yield from requester.ask(trial, "walk")
        for _ in range(np.asarray(n_moves) - 1):
            proposed, trial = self._call(self._move, walking, proposed, table)
            if requester.n_evaluated + width <= allowed:
                table = yield from requester.ask(trial, "walk")
            else:
                table = requester.blank(width)
        return self._call(self._end, walking, proposed, table)
