"""Descents that the caller makes whole, with a local optimizer of its own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.memory import Memory
from gsa_jax._continuous.descents.slopes import Evaluation, Slopes
from gsa_jax._core.chains import Points
from gsa_jax._host.descents import Descending, begin_descents, end_descents, moved_on
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.requester import Coroutine, Request
from gsa_jax._host.steps import Closed, Place, Setting, Stepper
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class State(NamedTuple):
    trial: AnyArray

    @property
    def is_done(self) -> np.ndarray:
        return np.ones(1, bool)

    @property
    def has_slope(self) -> np.ndarray:
        return np.zeros(1, bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OutsideOptimizer(Optimizer):
    """Stands for the caller's optimizer, so one iteration is a whole descent.

    The caller answers a "descend" request with one flat array: the point reached, its value, and the number
    of evaluations made.
    """

    def start(self, problem: Problem, position: AnyArray) -> State:
        return State(position)

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        return State(jnp.where(is_chosen, position, state.trial))

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        return state

    def update(
        self,
        problem: Problem,
        state: State,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> State:
        return state


def _arrive(setting: Setting, state: Descending, reached: Points) -> FlatTree:
    """End the descent at the point reached, and choose where the next begins."""
    solver, descents, _ = setting
    iterate, context = state
    evaluation = Evaluation(Slopes(reached.score.value, gradient=None), reached)
    slid = descents.slide(solver.problem, iterate.memory, evaluation, context)
    iterate = moved_on(solver, descents, iterate, context, slid)
    return FlatTree.of(Descending(iterate, context))


def _memory(state: FlatTree) -> Memory:
    return state.open().iterate.memory


class OutsideStepper(Stepper):
    def prepare(self, block: FlatTree) -> None:
        problem = self._solver.problem
        origin = np.zeros((problem.box.dim, 1), problem.box.dtype)
        self._unscored = Points(origin, problem.worst(1))
        self._acceptance = np.ones(1, np.float32)
        self._begin = self._compile(begin_descents, block)
        state, _ = self._begin.output_types
        self._arrive = self._compile(_arrive, state, self._unscored)
        self._end = self._compile(
            end_descents, block, state, self._acceptance, np.int32(0), has_history=self._has_history
        )

    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]:
        state, _ = self._call(self._begin, block)
        memory = _memory(state)
        if memory.requests.is_waiting.item() or self._is_last_polish:
            # End the pending descent unevaluated, so that the island's request or the last polish is next.
            unmoved = self._unscored._replace(position=memory.descent.state.trial)
            state = self._call(self._arrive, state, unmoved)
            memory = _memory(state)
        if not memory.is_finished.item():
            *point, value, n_evals = yield Request(memory.descent.state.trial, "descend")
            self._requester.n_evaluated += int(n_evals)
            score = Score(np.array([value]), violation=None)
            reached = Points(np.array(point)[:, None], score)
            state = self._call(self._arrive, state, reached)
        return self._call(self._end, block, state, self._acceptance, place.step)
