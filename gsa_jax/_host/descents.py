"""Descents on the host, where every evaluation counts.

A trial gets its finite differences only if the optimizer has a use for them. A descent that ends at the best
value so far goes on with central differences. A step lasts until every chain has ended a descent.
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
from gsa_jax._host.requester import Coroutine
from gsa_jax._host.steps import Closed, Place, Setting, Stepper, as_outputs, closed
from gsa_jax._problem.problem import Problem
from gsa_jax._run.compiler import Program

_CLEAR_GAIN = 1e-2  # A trial that lowers the value by this share of it is sure to need its slopes.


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


class Descending(NamedTuple):
    """The state of a step of the descents, between iterations."""

    iterate: Iterate
    context: Context


class _Polishing(NamedTuple):
    """The state of a step of the last polish, between iterations."""

    descent: Descent
    sources: jax.Array  # The chain from whose best point each descent began.


class Iterated(NamedTuple):
    state: FlatTree
    probes: jax.Array  # For the next iteration.
    signals: jax.Array  # Stacked, since each array is a transfer.


def _probes(problem: Problem, descent: Descent) -> jax.Array:
    return probes_around(problem.box, descent.state.trial, descent.unit, both_sides=True)


def _resumed_below(optimizer: Optimizer, descent: Descent, to_beat: jax.Array) -> tuple[Descent, jax.Array]:
    """Resume the descents that have ended at a minimum no higher than `to_beat`, and say which they are."""
    resumes = descent.is_at_minimum & (descent.lowest.score.value <= to_beat)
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


class _DifferencingStepper(Stepper):
    """Descends by finite differences. Probes are (D, 1 + 2 D, descents): the trial, then its two sides."""

    _iteration: Program

    def _shifted(self, probes: np.ndarray, n_sides: int) -> np.ndarray:
        """The flat indices of the probes that differ from their trial, along a real coordinate."""
        box = self._solver.problem.box
        is_real = np.ones(box.dim, bool) if box.coding is None else ~box.coding.integer[:, 0]
        is_wanted = np.concatenate([[False], is_real, is_real & (n_sides == 2)])
        differs = (probes != probes[:, :1]).any(axis=0)
        return np.flatnonzero(is_wanted[:, None] & differs)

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
        """Iterate until all descents end. Returns the state, and the share of each one's trials that fell."""
        requester = self._requester
        dim, n_probes, n_descents = probes.shape
        allowed = requester.n_evaluated + budget
        n_sides = 1
        has_ended = np.zeros(n_descents, bool)
        lowest = np.full(n_descents, np.nan)
        n_lower = np.zeros(n_descents, np.float32)
        n_trials = 0
        for _ in range(n_iterations):
            cost = (1 + n_sides * dim) * n_descents
            if has_ended.all() or requester.is_cut or requester.n_evaluated + cost > allowed:
                break
            points = np.asarray(probes)
            table = requester.blank(n_probes * n_descents)
            table[:n_descents] = yield from requester.ask(points[:, 0], "polish")
            values = self._values(table[:n_descents])
            is_clearly_lower = values < lowest * (1 - _CLEAR_GAIN * np.sign(lowest))
            lowest = np.fmin(lowest, values)

            # Try the iteration without slopes, unless a trial is sure to need them. Redo it if any does.
            iterated = None
            if not is_clearly_lower.any():
                iterated = self._call(self._iteration, state, probes, table, to_beat)
            if iterated is None or Signals(*np.asarray(iterated.signals)).needs_slopes.any():
                shifted = self._shifted(points, n_sides)
                table[shifted] = yield from requester.ask(points.reshape(dim, -1)[:, shifted], "polish")
                iterated = self._call(self._iteration, state, probes, table, to_beat)

            state = iterated.state
            probes = iterated.probes
            signals = Signals(*np.asarray(iterated.signals))
            has_ended |= signals.has_ended
            n_lower += signals.is_lower
            n_trials += 1
            if signals.has_resumed.any():
                n_sides = 2
                to_beat = np.full_like(to_beat, -np.inf)
        return state, n_lower / np.float32(max(n_trials, 1))

    def _compile_iteration(self, function: Callable[..., Iterated], begin: Program) -> None:
        state, probes = begin.output_types
        _, n_probes, n_descents = probes.shape
        table = self._requester.blank(n_probes * n_descents)
        to_beat = self._solver.problem.worst().value
        self._iteration = self._compile(function, state, probes, table, to_beat)


def _best_value(block: FlatTree) -> np.ndarray:
    return np.asarray(block.open().chains.best.score.value.min())


def begin_descents(setting: Setting, block: Block) -> tuple[FlatTree, jax.Array]:
    iterate, context = setting.search.begin_step(block, setting.stage)
    state = FlatTree.of(Descending(iterate, context))
    return state, _probes(setting.solver.problem, iterate.memory.descent)


def moved_on(
    solver: Solver, descents: Descents, iterate: Iterate, context: Context, slid: Descent
) -> Iterate:
    """Make the jumps of the chains whose descents have ended.

    On the host a chain may jump after any iteration, so the jumps are drawn afresh whenever one is made.
    """
    memory = iterate.memory._replace(descent=slid)
    lanes = np.arange(descents.n_chains, dtype=np.int32)
    jumps = descents.draw(solver, memory, lanes, clock=memory.n_descents.sum(dtype=np.int32))
    return descents.move_on(solver.problem, iterate._replace(memory=memory), context, jumps)


def _iterate_descents(
    setting: Setting, state: Descending, probes: jax.Array, table: jax.Array, to_beat: jax.Array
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
    next_state = FlatTree.of(Descending(iterate, context))
    return Iterated(next_state, _probes(problem, iterate.memory.descent), signals)


def end_descents(
    setting: Setting,
    block: Block,
    state: Descending,
    acceptance: jax.Array,
    step: jax.Array,
    *,
    has_history: bool,
) -> Closed:
    # The requester counts the evaluations.
    stepped = setting.search.end_step(setting.solver, block, *state, evals=0, acceptance=acceptance)
    return closed(setting, block, stepped, step, has_history)


class DescentsStepper(_DifferencingStepper):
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
        to_beat = _best_value(block)
        if descents.n_chains != 1:  # All chains would pay for the central differences of one.
            to_beat = np.full_like(to_beat, -np.inf)
        state, acceptance = yield from self._slide(
            state, probes, n_iterations=descents.n_iterations, budget=place.budget, to_beat=to_beat
        )
        return self._call(self._end, block, state, acceptance, place.step)


def _begin_polish(setting: Setting, block: Block) -> tuple[FlatTree, jax.Array]:
    problem = setting.solver.problem
    polish = setting.search
    sources = polish.sources(problem, block)
    descent = Descent.start(problem, polish.polisher.optimizer, block.chains.best.position[:, sources])
    return FlatTree.of(_Polishing(descent, sources)), _probes(problem, descent)


def _iterate_polish(
    setting: Setting, state: _Polishing, probes: jax.Array, table: jax.Array, to_beat: jax.Array
) -> Iterated:
    problem = setting.solver.problem
    optimizer = setting.search.polisher.optimizer
    descent, sources = state
    evaluation = by_differences(problem, probes, as_outputs(problem, table), descent.unit)
    slid = descent.slide(problem, optimizer, evaluation)
    slid, resumes = _resumed_below(optimizer, slid, to_beat)
    signals = _signals(optimizer, descent, slid, resumes, has_ended=slid.state.is_done)
    return Iterated(FlatTree.of(_Polishing(slid, sources)), _probes(problem, slid), signals)


def _end_polish(
    setting: Setting, block: Block, state: _Polishing, step: jax.Array, *, has_history: bool
) -> Closed:
    descent, sources = state
    refined = Refined(descent.lowest, descent.is_at_minimum, evals=0, grads=0)
    stepped = setting.search.end_step(block, sources, refined)
    return closed(setting, block, stepped, step, has_history)


class PolishStepper(_DifferencingStepper):
    def prepare(self, block: FlatTree) -> None:
        self._begin = self._compile(_begin_polish, block)
        self._compile_iteration(_iterate_polish, self._begin)
        state, _ = self._begin.output_types
        self._end = self._compile(_end_polish, block, state, np.int32(0), has_history=self._has_history)

    def step(self, block: FlatTree, place: Place) -> Coroutine[Closed]:
        state, probes = self._call(self._begin, block)
        state, _ = yield from self._slide(
            state, probes, n_iterations=POLISH_ITERATIONS, budget=place.budget, to_beat=_best_value(block)
        )
        return self._call(self._end, block, state, place.step)
