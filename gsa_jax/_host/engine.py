"""A host function's own `advance`: a generator that stops wherever it needs a value."""

from collections.abc import Callable

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._core.state import Block, Outcome, Run, Stage
from gsa_jax._host.descents import for_host
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.requester import Coroutine, Requester
from gsa_jax._host.steps import Stepper, as_score
from gsa_jax._problem.score import Score
from gsa_jax._programs import jitted
from gsa_jax._run.engine import Engine
from gsa_jax._run.job import Job
from gsa_jax._run.storage import Arrays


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
