"""A kernel's step on the host: the loop of `_core/kernel.py`, which stops wherever it needs a value.

Its two programs see only outputs, so they serve every function of the same shape.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._core.kernel import Proposer, Step, close_step
from gsa_jax._core.records import Record
from gsa_jax._core.state import Stage
from gsa_jax._hardware import Width
from gsa_jax._host.descents import ByCaller, ByDifferences, as_outputs
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.requester import Coroutine, Requester
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._programs import program_for
from gsa_jax._run.compiler import Program
from gsa_jax._run.engine import Engine


def as_score(problem: Problem, table: jax.Array) -> Score:
    return problem.score(as_outputs(problem, table))


class _Moved(NamedTuple):
    """Either the next points or the step's outcome. The other part is left over, and means nothing."""

    walk: FlatTree  # The kernel's state, and the index of the move that proposed the points.
    points: jax.Array
    goes_on: AnyArray
    block: FlatTree
    record: Record | None


def _begin(fixed: FlatTree, stage: FlatTree, block: FlatTree, place: jax.Array) -> tuple[FlatTree, ...]:
    """Returns what stays fixed during the step, the walk, and its first points."""
    solver, kernel = fixed.open()
    number, is_first = place
    opened = stage.open()
    opened = opened._replace(begins_turn=opened.begins_turn & (is_first == 1))
    step = Step(solver, kernel.begin_stage(solver, block.open(), opened), opened, number)
    drawn, state = kernel.draw(step)
    step = step._replace(drawn=drawn)
    move = jnp.int32(0)
    state, points = kernel.propose(step, state, move)
    return FlatTree.of(step[1:]), FlatTree.of((state, move)), points


def _move(
    fixed: FlatTree,
    drawn: FlatTree,
    walk: FlatTree,
    table: jax.Array,
    budget: jax.Array,
    *,
    has_history: bool,
) -> _Moved:
    """Observe one move, and then propose the next or learn."""
    solver, kernel = fixed.open()
    step = Step(solver, *drawn.open())
    step = step._replace(stage=step.stage._replace(budget=budget))
    state, move = walk.open()
    found = table if isinstance(kernel, ByDifferences | ByCaller) else as_score(solver.problem, table)
    state = kernel.observe(step, state, move, found)
    goes_on = kernel.goes_on(step, state, move + 1)
    proposed, points = kernel.propose(step, state, move + 1)

    def learn() -> tuple[FlatTree, Record | None]:
        block, account = close_step(step, kernel.learn(step, state), has_history=has_history)
        return FlatTree.of(kernel.end_stage(solver, block)), account.record

    no_record = Record.filled(solver.problem, shape=(), value=0) if has_history else None
    unfinished = jax.tree.map(jnp.zeros_like, (FlatTree.of(step.block), no_record))
    block, record = jax.lax.cond(goes_on, lambda: unfinished, learn)
    return _Moved(FlatTree.of((proposed, move + 1)), points, goes_on, block, record)


class Stepper:
    """Takes the steps of one kernel, on one block."""

    def __init__(
        self, engine: Engine, requester: Requester, kernel: Proposer, block: FlatTree, stage: Stage
    ) -> None:
        self.step_seconds = math.inf  # One function's speed says nothing of another's.
        self._engine = engine
        self._requester = requester
        self._kernel = kernel
        self._fixed = jax.device_put(FlatTree.of((engine.solver, kernel)), engine.plan.hardware.devices[0])
        self.begin_stage(stage)
        self._begin = self._compile(_begin, self._stage, block, np.zeros(2, np.int32))
        drawn, walk, points = self._begin.output_types
        table = self._blank(points.shape[1])
        self._move = self._compile(_move, drawn, walk, table, np.int32(0), has_history=engine.has_history)

    def _compile(self, function: Callable[..., PyTree], *arguments: PyTree, **static: Hashable) -> Program:
        plan = self._engine.plan
        arguments = (self._fixed, *arguments)

        def build() -> Program:
            jitted = jax.jit(functools.partial(function, **static))
            return Program(jitted, arguments, plan, self._engine.solver.problem, Width.POINT)

        return program_for((plan, function, *static.items()), arguments, build)

    @property
    def is_ready(self) -> bool:
        return self._begin.is_ready and self._move.is_ready

    def wait(self) -> None:
        self._begin.wait()
        self._move.wait()

    def begin_stage(self, stage: Stage) -> None:
        self._stage = jax.device_put(FlatTree.of(stage), self._engine.plan.hardware.devices[0])

    def _blank(self, count: int) -> np.ndarray:
        if isinstance(self._kernel, ByCaller):
            return np.full((count, self._engine.solver.problem.box.dim + 1), np.nan)
        return self._requester.blank(count)

    def _ask(self, points: np.ndarray) -> Coroutine[np.ndarray]:
        if not isinstance(self._kernel, ByDifferences | ByCaller):
            return (yield from self._requester.ask(points, "walk"))
        table = self._blank(points.shape[1])
        is_wanted = ~np.isnan(points[0])
        if isinstance(self._kernel, ByDifferences):
            table[is_wanted] = yield from self._requester.ask(points[:, is_wanted], "polish")
        elif is_wanted.any():
            table = yield from self._requester.ask_to_descend(points)
        return table

    def step(
        self, block: FlatTree, number: int, *, is_first: bool, budget: int
    ) -> Coroutine[tuple[FlatTree, Record | None]]:
        """The block after a step that makes at most `budget` evaluations, and its record."""
        requester = self._requester
        allowed = requester.n_evaluated + budget
        drawn, walk, points = self._begin(
            self._fixed, self._stage, block, np.array([number, is_first], np.int32)
        )
        while True:
            table = yield from self._ask(np.asarray(points))
            left = np.int32(0 if requester.is_cut else allowed - requester.n_evaluated)
            walk, points, goes_on, block, record = self._move(self._fixed, drawn, walk, table, left)
            if not np.asarray(goes_on):
                return block, record
