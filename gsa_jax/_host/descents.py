"""Descents on the host, where every evaluation counts.

A trial gets its differences only if the optimizer has a use for them. A descent that ends at a record goes on
with central differences. A step lasts until every chain has ended a descent.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._continuous.descents.descent import Descent, Optimizer
from gsa_jax._continuous.descents.search import Context, Descents, Iterate
from gsa_jax._continuous.descents.slopes import by_differences, probes_around
from gsa_jax._core.chains import Refined
from gsa_jax._core.polish import POLISH_ITERATIONS
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block
from gsa_jax._host.flat_tree import FlatTree
from gsa_jax._host.steps import Closed, Coroutine, Place, Setting, Stepper, as_outputs, closed
from gsa_jax._problem.problem import Problem
from gsa_jax._run.compiler import Program

_CLEAR_GAIN = 1e-2  # Of the value.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostDescents(Descents):
    def step_cost(self, solver: Solver) -> int:
        """That of one iteration, since a step can end after any."""
        return self.n_chains * self.optimizer.cost(solver.problem)


class Signals(NamedTuple):
    """What an iteration tells the loop that drives it, for each descent."""

    needs_slopes: AnyArray
    is_lower: AnyArray
    has_resumed: AnyArray
    has_ended: AnyArray


class Iterated(NamedTuple):
    state: FlatTree
    probes: jax.Array  # For the next iteration.
    signals: jax.Array  # Stacked, since each array is a transfer.


def _probes(problem: Problem, descent: Descent) -> jax.Array:
    return probes_around(problem.box, descent.state.trial, descent.unit, both_sides=True)


def _resumed_below(optimizer: Optimizer, descent: Descent, to_beat: jax.Array) -> tuple[Descent, jax.Array]:
    resumes = descent.state.is_done & (descent.lowest.score.value <= to_beat)
    return descent._replace(state=optimizer.resume(descent.state, resumes)), resumes


def _signals(
    optimizer: Optimizer, before: Descent, slid: Descent, resumes: jax.Array, has_ended: jax.Array
) -> jax.Array:
    signals = Signals(
        needs_slopes=optimizer.used_slopes(slid.state) & ~resumes & ~has_ended,
        is_lower=slid.lowest.score.beats(before.lowest.score),
        has_resumed=resumes,
        has_ended=has_ended,
    )
    return jnp.stack(signals)


class _Sliding(Stepper):
    _iteration: Program

    def _shifted(self, probes: np.ndarray, n_sides: int) -> np.ndarray:
        """The flat indices of the probes that differ from their trial, along a real coordinate."""
        box = self._solver.problem.box
        is_real = np.ones(box.dim, bool) if box.coding is None else ~box.coding.integer[:, 0]
        is_wanted = np.concatenate([[False], is_real, is_real & (n_sides == 2)])
        return np.flatnonzero(is_wanted[:, None] & (probes != probes[:, :1]).any(axis=0))

    @np.errstate(all="ignore")
    def _values(self, table: np.ndarray) -> np.ndarray:
        """NaN if there are constraints, since then the value alone does not say which point is better."""
        problem = self._solver.problem
        if problem.limits is not None or self._requester.is_cut:
            return np.full(len(table), np.nan)
        return np.asarray(problem.loss.total(table.T))

    def _slide(
        self, state: FlatTree, probes: jax.Array, *, n_iterations: int, budget: int, to_beat: AnyArray
    ) -> Coroutine[tuple[FlatTree, AnyArray]]:
        """Also returns the share of each descent's trials that were lower."""
        requester = self._requester
        dim, n_probes, count = probes.shape
        allowed = requester.n_evaluated + budget
        n_sides = 1
        has_ended = np.zeros(count, bool)
        lowest = np.full(count, np.nan)
        lower = [np.zeros(count, bool)]
        for _ in range(n_iterations):
            if (
                has_ended.all()
                or requester.is_cut
                or requester.n_evaluated + (1 + n_sides * dim) * count > allowed
            ):
                break
            points = np.asarray(probes)
            table = requester.blank(n_probes * count)
            table[:count] = yield from requester.ask(points[:, 0], "polish")
            # A trial that is clearly lower will need its slopes, so the program need not be asked.
            values = self._values(table[:count])
            iterated = None
            if not (values < lowest * (1 - _CLEAR_GAIN * np.sign(lowest))).any():
                iterated = self._call(self._iteration, state, probes, table, to_beat)
            lowest = np.fmin(lowest, values)
            if iterated is None or Signals(*np.asarray(iterated.signals)).needs_slopes.any():
                shifted = self._shifted(points, n_sides)
                table[shifted] = yield from requester.ask(points.reshape(dim, -1)[:, shifted], "polish")
                iterated = self._call(self._iteration, state, probes, table, to_beat)

            state, probes = iterated.state, iterated.probes
            signals = Signals(*np.asarray(iterated.signals))
            has_ended |= signals.has_ended
            lower.append(signals.is_lower)
            if signals.has_resumed.any():
                n_sides = 2
                to_beat = np.full_like(to_beat, -np.inf)
        return state, np.sum(lower, axis=0, dtype=np.float32) / np.float32(max(len(lower) - 1, 1))

    def _compile_iteration(self, function: Callable[..., Iterated], begin: Program) -> None:
        state, probes = begin.output_types
        table = self._requester.blank(probes.size // probes.shape[0])
        self._iteration = self._compile(function, state, probes, table, self._solver.problem.worst().value)


def _record(block: FlatTree) -> np.ndarray:
    return np.asarray(block.open().chains.best.score.value.min())


def begin_descents(setting: Setting, block: Block) -> tuple[FlatTree, jax.Array]:
    iterate, context = setting.search.begin_step(block, setting.stage)
    return FlatTree.of((iterate, context)), _probes(setting.solver.problem, iterate.memory.descent)


def moved_on(
    solver: Solver, descents: Descents, iterate: Iterate, context: Context, slid: Descent
) -> Iterate:
    """Here every iteration is a beat, so the jumps are drawn afresh whenever one has been made."""
    memory = iterate.memory._replace(descent=slid)
    lanes = np.arange(descents.n_chains, dtype=np.int32)
    jumps = descents.draw(solver, memory, lanes, clock=memory.n_descents.sum(dtype=np.int32))
    return descents.move_on(solver.problem, iterate._replace(memory=memory), context, jumps)


def _iterate_descents(
    setting: Setting, state: tuple[Iterate, Context], probes: jax.Array, table: jax.Array, to_beat: jax.Array
) -> Iterated:
    solver, descents, _ = setting
    problem = solver.problem
    iterate, context = state
    before = iterate.memory
    evaluation = by_differences(problem, probes, as_outputs(problem, table), before.descent.unit)
    slid = descents.slide(problem, before, evaluation, context)
    slid, resumes = _resumed_below(descents.optimizer, slid, to_beat)
    iterate = moved_on(solver, descents, iterate, context, slid)
    has_ended = (iterate.memory.n_descents > before.n_descents) | iterate.memory.is_finished
    signals = _signals(descents.optimizer, before.descent, slid, resumes, has_ended)
    return Iterated(FlatTree.of((iterate, context)), _probes(problem, iterate.memory.descent), signals)


def end_descents(
    setting: Setting,
    block: Block,
    state: tuple[Iterate, Context],
    acceptance: jax.Array,
    step: jax.Array,
    *,
    has_history: bool,
) -> Closed:
    stepped = setting.search.end_step(setting.solver, block, state[0], 0, acceptance)
    return closed(setting, block, stepped, step, has_history)


class DescentsStepper(_Sliding):
    def prepare(self, block: FlatTree) -> None:
        self._begin = self._compile(begin_descents, block)
        self._compile_iteration(_iterate_descents, self._begin)
        state, _ = self._begin.output_types
        acceptance = np.zeros(self._search.n_chains, np.float32)
        self._end = self._compile(
            end_descents, block, state, acceptance, np.int32(0), has_history=self._has_history
        )

    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]:
        descents = self._search
        state, probes = self._call(self._begin, block)
        # With several chains, all would pay for the central differences of one.
        to_beat = _record(block) if descents.n_chains == 1 else np.full_like(_record(block), -np.inf)
        state, acceptance = yield from self._slide(
            state, probes, n_iterations=descents.n_iterations, budget=place.budget, to_beat=to_beat
        )
        return self._call(self._end, block, state, acceptance, place.step)


def _begin_polish(setting: Setting, block: Block) -> tuple[FlatTree, jax.Array]:
    problem = setting.solver.problem
    polish = setting.search
    sources = polish.sources(problem, block)
    descent = Descent.start(problem, polish.polisher.optimizer, block.chains.best.position[:, sources])
    return FlatTree.of((descent, sources)), _probes(problem, descent)


def _iterate_polish(
    setting: Setting,
    state: tuple[Descent, jax.Array],
    probes: jax.Array,
    table: jax.Array,
    to_beat: jax.Array,
) -> Iterated:
    problem = setting.solver.problem
    optimizer = setting.search.polisher.optimizer
    descent, sources = state
    evaluation = by_differences(problem, probes, as_outputs(problem, table), descent.unit)
    slid, resumes = _resumed_below(optimizer, descent.slide(problem, optimizer, evaluation), to_beat)
    signals = _signals(optimizer, descent, slid, resumes, slid.state.is_done)
    return Iterated(FlatTree.of((slid, sources)), _probes(problem, slid), signals)


def _end_polish(
    setting: Setting, block: Block, state: tuple[Descent, jax.Array], step: jax.Array, *, has_history: bool
) -> Closed:
    descent, sources = state
    refined = Refined(descent.lowest, descent.is_at_minimum, evals=0, grads=0)
    return closed(setting, block, setting.search.end_step(block, sources, refined), step, has_history)


class PolishStepper(_Sliding):
    def prepare(self, block: FlatTree) -> None:
        self._begin = self._compile(_begin_polish, block)
        self._compile_iteration(_iterate_polish, self._begin)
        state, _ = self._begin.output_types
        self._end = self._compile(_end_polish, block, state, np.int32(0), has_history=self._has_history)

    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]:
        state, probes = self._call(self._begin, block)
        state, _ = yield from self._slide(
            state, probes, n_iterations=POLISH_ITERATIONS, budget=place.budget, to_beat=_record(block)
        )
        return self._call(self._end, block, state, place.step)
