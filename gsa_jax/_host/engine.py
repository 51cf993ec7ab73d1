"""A host function's own `advance`: a generator that stops wherever it needs a value."""

from collections.abc import Callable

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._core.polish import Polish
from gsa_jax._core.search import Search
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Outcome, Stage
from gsa_jax._host.descents import DescentsStepper, PolishStepper
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.outside import OutsideOptimizer, OutsideStepper
from gsa_jax._host.steps import Coroutine, Place, Requester, Stepper, WalkStepper, as_score
from gsa_jax._problem.score import Score
from gsa_jax._programs import jitted
from gsa_jax._run.engine import Engine
from gsa_jax._run.plan import Plan


def _stepper_for(search: Search) -> type[Stepper]:
    if isinstance(search, Descents):
        return OutsideStepper if isinstance(search.optimizer, OutsideOptimizer) else DescentsStepper
    return PolishStepper if isinstance(search, Polish) else WalkStepper


class HostEngine(Engine):
    """It holds one block, on a CPU."""

    def __init__(self, plan: Plan, solver: Solver, has_history: bool) -> None:
        super().__init__(plan, solver, has_history)
        self.requester = Requester(solver.problem)
        self._device = plan.hardware.devices[0]
        self._steppers: dict[int, Stepper] = {}

    def prepare(self, search: int, blocks: FlatTree, stage: Stage) -> Stepper:
        if search not in self._steppers:
            chosen = self.solver.method.searches[search]
            stepper = _stepper_for(chosen)(self.plan, self.solver, chosen, self.requester, self.has_history)
            stepper.begin_stage(stage)
            stepper.prepare(blocks)
            self._steppers[search] = stepper
        return self._steppers[search]

    def advance(self, stage: Stage, block: FlatTree) -> Coroutine[Outcome]:
        requester = self.requester
        requester.is_cut = False
        stepper = self._steppers[int(stage.search)]
        stepper.begin_stage(stage)
        step_cost = self.solver.method.searches[stage.search].step_cost(self.solver)
        before = requester.n_evaluated
        records = []
        for index in range(stage.n_steps):
            budget = int(stage.budget) - (requester.n_evaluated - before)
            # A polish reports its end only after a stage.
            if index > 0 and (requester.is_cut or budget < step_cost or stage.is_last_polish):
                break
            step = np.int32(stage.first_step + index * stage.is_counted)
            block, record = yield from stepper.step(block, Place(step, np.bool(index == 0), budget))
            records.append(record)

        self.is_cut = requester.is_cut
        # A step that was cut is not counted, but for step 0, since the run then has a best point.
        n_steps = len(records) - (requester.is_cut and not (stage.first_step == 0 and stage.is_counted))
        stacked = None
        if self.has_history:
            stacked = jax.tree.map(lambda *fields: np.array([fields])[:, :n_steps], *records)
        spent = np.array([[[requester.n_evaluated - before, 0]]])
        return Outcome(block, self.gather(block, self.solver.report), spent, stacked, np.int32(n_steps))

    def evaluate(self, position: AnyArray) -> Coroutine[Score]:
        """Scores outside the search, which are not counted."""
        table = yield from self.requester.ask(position, "probe")
        if self.requester.is_cut:
            raise KeyboardInterrupt
        return jax.device_get(jitted(as_score, jax.device_put(self.solver.problem, self._device), table))

    def gather(self, blocks: FlatTree, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        return jax.tree.map(lambda field: field[None], pick(blocks.open()))

    def scatter(self, take: Callable[[np.ndarray], Block]) -> FlatTree:
        block = jax.tree.map(lambda field: field[0], take(np.zeros(1, np.int32)))
        return jax.device_put(FlatTree.of(block), self._device)
