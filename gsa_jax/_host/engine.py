"""The loop of `_core/kernel.py` for a host function: a generator that stops wherever it needs a value.

A kernel's three programs see only outputs, so they serve every function of the same shape.
"""

import functools
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._core.history import HistoryRow
from gsa_jax._core.kernel import Proposer, Step, close_step
from gsa_jax._core.state import Block, Outcome, Run, Stage
from gsa_jax._hardware import Width
from gsa_jax._host.descents import ByCaller, ByDifferences, as_outputs, for_host
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.requester import Coroutine, Requester
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._programs import jitted, program_for
from gsa_jax._run.engine import Engine
from gsa_jax._run.job import Job
from gsa_jax._run.storage import Arrays
from gsa_jax._run.threads import Program


def as_score(problem: Problem, table: jax.Array) -> Score:
    return problem.score(as_outputs(problem, table))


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


def _reopened(fixed: FlatTree, drawn: FlatTree, budget: jax.Array) -> tuple[Proposer, Step]:
    solver, kernel = fixed.open()
    step = Step(solver, *drawn.open())
    return kernel, step._replace(stage=step.stage._replace(budget=budget))


def _move(
    fixed: FlatTree, drawn: FlatTree, walk: FlatTree, budget: jax.Array, table: jax.Array
) -> tuple[FlatTree, jax.Array, AnyArray]:
    """Observe one move and propose the next. Returns the walk, the points, and whether they are wanted."""
    kernel, step = _reopened(fixed, drawn, budget)
    state, move = walk.open()
    found = table if isinstance(kernel, ByDifferences | ByCaller) else as_score(step.problem, table)
    state = kernel.observe(step, state, move, found)
    goes_on = kernel.goes_on(step, state, move + 1)
    proposed, points = kernel.propose(step, state, move + 1)
    return FlatTree.of((select(goes_on, proposed, state), move + 1)), points, goes_on


def _end(
    fixed: FlatTree, drawn: FlatTree, walk: FlatTree, budget: jax.Array, *, has_history: bool
) -> tuple[FlatTree, HistoryRow | None]:
    kernel, step = _reopened(fixed, drawn, budget)
    state, _ = walk.open()
    block, account = close_step(step, kernel.learn(step, state), has_history=has_history)
    return FlatTree.of(kernel.end_stage(step.ensemble, block)), account.record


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
        self._move = self._compile(_move, drawn, walk, np.int32(0), table)
        walked, _, _ = self._move.output_types
        self._end = self._compile(_end, drawn, walked, np.int32(0), has_history=engine.has_history)

    def _compile(self, function: Callable[..., PyTree], *arguments: PyTree, **static: Hashable) -> Program:
        plan = self._engine.plan
        arguments = (self._fixed, *arguments)

        def build() -> Program:
            jitted = jax.jit(functools.partial(function, **static))
            return Program(jitted, arguments, plan, self._engine.solver.problem, Width.POINT)

        return program_for((plan, function, *static.items()), arguments, build)

    @property
    def is_ready(self) -> bool:
        return self._begin.is_ready and self._move.is_ready and self._end.is_ready

    def wait(self) -> None:
        self._begin.wait()
        self._move.wait()
        self._end.wait()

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
    ) -> Coroutine[tuple[FlatTree, HistoryRow | None]]:
        """The block after a step that makes at most `budget` evaluations, and its record."""
        requester = self._requester
        allowed = requester.n_evaluated + budget
        drawn, walk, points = self._begin(
            self._fixed, self._stage, block, np.array([number, is_first], np.int32)
        )
        while True:
            table = yield from self._ask(np.asarray(points))
            left = np.int32(0 if requester.is_cut else allowed - requester.n_evaluated)
            walk, points, goes_on = self._move(self._fixed, drawn, walk, left, table)
            if not np.asarray(goes_on):
                return self._end(self._fixed, drawn, walk, left)


class HostEngine(Engine):
    """Takes a stage step by step. It holds one block, as a `FlatTree` on a CPU."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.requester = Requester(self.solver.problem)
        self._device = self.plan.hardware.devices[0]
        self._steppers: dict[int, Stepper] = {}

    def prepare(self, kernel: int, blocks: FlatTree, stage: Stage) -> Stepper:
        if kernel not in self._steppers:
            chosen = for_host(self.solver.kernels[kernel])
            self._steppers[kernel] = Stepper(self, self.requester, chosen, blocks, stage)
        return self._steppers[kernel]

    def advance(self, stage: Stage, block: FlatTree) -> Coroutine[Outcome]:
        requester = self.requester
        requester.is_cut = False
        stepper = self._steppers[int(stage.kernel)]
        stepper.begin_stage(stage)
        least_cost = self.solver.kernels[stage.kernel].least_cost(self.solver)
        before = requester.n_evaluated
        records = []
        for index in range(stage.n_steps):
            budget = int(stage.budget) - (requester.n_evaluated - before)
            # The last polish takes one step in a stage, since its end is noticed only between stages.
            if index > 0 and (requester.is_cut or budget < least_cost or stage.is_last_polish):
                break
            step = stage.first_step + index if stage.is_counted else stage.first_step
            block, record = yield from stepper.step(block, int(step), is_first=index == 0, budget=budget)
            records.append(record)

        self.is_cut = requester.is_cut
        n_steps = len(records)
        # A step that was cut is not counted. Step 0 is the exception, since it gives the run a best point.
        is_start = stage.first_step == 0 and stage.is_counted
        if requester.is_cut and not is_start:
            n_steps -= 1
        stacked = None
        if self.has_history:
            stacked = jax.tree.map(lambda *fields: np.array([fields])[:, :n_steps], *records)
        # The whole stage's evaluations as one entry, none of them with a gradient.
        spent = np.array([[[requester.n_evaluated - before, 0]]])
        report = self.gather(block, self.solver.report)
        return Outcome(block, report, spent, stacked, np.int32(n_steps))

    def evaluate(self, position: AnyArray) -> Coroutine[Score]:
        """Scores outside the search, which are not counted."""
        table = yield from self.requester.ask_afresh(position, "probe")
        if self.requester.is_cut:
            raise KeyboardInterrupt
        return self.scored(table)

    def scored(self, table: np.ndarray) -> Score:
        problem = jax.device_put(self.solver.problem, self._device)
        return jax.device_get(jitted(as_score, problem, table))

    def remembered(self, run: Run) -> Arrays:
        return self.requester.remembered(run.evals.exact())

    def recall(self, arrays: Arrays) -> None:
        self.requester.recall(arrays)

    def gather(self, blocks: FlatTree, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        return jax.tree.map(lambda field: field[None], pick(blocks.open()))

    def scatter(self, take: Callable[[np.ndarray], Block]) -> FlatTree:
        block = jax.tree.map(lambda field: field[0], take(np.zeros(1, np.int32)))
        return jax.device_put(FlatTree.of(block), self._device)
