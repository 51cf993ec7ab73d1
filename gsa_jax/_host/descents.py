"""Descents on the host, where every evaluation counts.

A trial gets its differences only if the optimizer has a use for them. A descent that ends at a record goes on
with central differences. A step lasts until every chain has ended a descent.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._continuous.descents.descent import Descent, Optimizer
from gsa_jax._continuous.descents.search import Context, Descents, Iterate
from gsa_jax._continuous.descents.slopes import by_differences, probes_around
from gsa_jax._core.chains import Refined
from gsa_jax._core.polish import POLISH_ITERATIONS, Polish
from gsa_jax._core.records import Record
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._host.steps import Asking, Stepper, as_outputs, closed
from gsa_jax._problem.problem import Problem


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
    state: PyTree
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
    @abc.abstractmethod
    def _iterate(
        self, state: PyTree, probes: jax.Array, table: np.ndarray, to_beat: AnyArray
    ) -> Iterated: ...

    def _shifted(self, probes: np.ndarray, n_sides: int) -> np.ndarray:
        """The flat indices of the probes that differ from their trial, along a real coordinate."""
        box = self._solver.problem.box
        is_real = np.ones(box.dim, bool) if box.coding is None else ~box.coding.integer[:, 0]
        is_wanted = np.concatenate([[False], is_real, is_real & (n_sides == 2)])
        return np.flatnonzero(is_wanted[:, None] & (probes != probes[:, :1]).any(axis=0))

    def _slide(
        self, state: PyTree, probes: jax.Array, *, n_iterations: int, budget: int, to_beat: AnyArray
    ) -> Asking[tuple[PyTree, AnyArray]]:
        """Also returns the share of each descent's trials that were lower."""
        asker = self._asker
        dim, n_probes, count = probes.shape
        allowed = asker.n_evaluated + budget
        n_sides = 1
        has_ended = np.zeros(count, bool)
        lower = [np.zeros(count, bool)]
        for _ in range(n_iterations):
            if has_ended.all() or asker.is_cut or asker.n_evaluated + (1 + n_sides * dim) * count > allowed:
                break
            points = np.asarray(probes)
            table = asker.blank(n_probes * count)
            table[:count] = yield from asker.ask(points[:, 0], "polish")
            iterated = self._iterate(state, probes, table, to_beat)
            if Signals(*np.asarray(iterated.signals)).needs_slopes.any():
                shifted = self._shifted(points, n_sides)
                table[shifted] = yield from asker.ask(points.reshape(dim, -1)[:, shifted], "polish")
                iterated = self._iterate(state, probes, table, to_beat)

            state, probes = iterated.state, iterated.probes
            signals = Signals(*np.asarray(iterated.signals))
            has_ended |= signals.has_ended
            lower.append(signals.is_lower)
            if signals.has_resumed.any():
                n_sides = 2
                to_beat = np.full_like(to_beat, -np.inf)
        return state, np.sum(lower, axis=0, dtype=np.float32) / np.float32(max(len(lower) - 1, 1))

    def _table_for(self, probes: jax.Array) -> np.ndarray:
        return self._asker.blank(probes.size // probes.shape[0])


def _record(block: Block) -> np.ndarray:
    return np.asarray(np.asarray(block.chains.best.score.value).min())


def begin_descents(
    problem: Problem, descents: Descents, block: Block, stage: Stage
) -> tuple[Iterate, Context, jax.Array]:
    iterate, context = descents.begin_step(block, stage)
    return iterate, context, _probes(problem, iterate.memory.descent)


def moved_on(
    solver: Solver, descents: Descents, iterate: Iterate, context: Context, slid: Descent
) -> Iterate:
    """Here every iteration is a beat, so the jumps are drawn afresh whenever one has been made."""
    memory = iterate.memory._replace(descent=slid)
    lanes = np.arange(descents.n_chains, dtype=np.int32)
    jumps = descents.draw(solver, memory, lanes, clock=memory.n_descents.sum(dtype=np.int32))
    return descents.move_on(solver.problem, iterate._replace(memory=memory), context, jumps)


def _iterate_descents(
    solver: Solver,
    descents: Descents,
    iterate: Iterate,
    context: Context,
    probes: jax.Array,
    table: jax.Array,
    to_beat: jax.Array,
) -> Iterated:
    problem = solver.problem
    before = iterate.memory
    evaluation = by_differences(problem, probes, as_outputs(problem, table), before.descent.unit)
    slid = descents.slide(problem, before, evaluation, context)
    slid, resumes = _resumed_below(descents.optimizer, slid, to_beat)
    iterate = moved_on(solver, descents, iterate, context, slid)
    has_ended = (iterate.memory.n_descents > before.n_descents) | iterate.memory.is_finished
    signals = _signals(descents.optimizer, before.descent, slid, resumes, has_ended)
    return Iterated(iterate, _probes(problem, iterate.memory.descent), signals)


def end_descents(
    solver: Solver, descents: Descents, block: Block, iterate: Iterate, acceptance: jax.Array, step: jax.Array
) -> tuple[Block, Record | None]:
    return closed(solver, block, descents.end_step(solver, block, iterate, 0, acceptance), step)


class DescentsStepper(_Sliding):
    def prepare(self, block: Block, stage: Stage) -> None:
        solver, descents = self._solver, self._search
        number = np.int32(0)
        self._begin = self._compile(begin_descents, solver.problem, descents, block, stage)
        iterate, context, probes = self._begin.output_types
        self._iteration = self._compile(
            _iterate_descents,
            solver,
            descents,
            iterate,
            context,
            probes,
            self._table_for(probes),
            _record(block),
        )
        acceptance = np.zeros(descents.n_chains, np.float32)
        self._end = self._compile(end_descents, solver, descents, block, iterate, acceptance, number)

    def _iterate(self, state: Iterate, probes: jax.Array, table: np.ndarray, to_beat: AnyArray) -> Iterated:
        return self._iteration(self._solver, self._search, state, self._context, probes, table, to_beat)

    def step(self, block: Block, stage: Stage, step: np.int32) -> Asking[tuple[Block, Record]]:
        descents = self._search
        iterate, self._context, probes = self._begin(self._solver.problem, descents, block, stage)
        # With several chains, all would pay for the central differences of one.
        to_beat = _record(block) if descents.n_chains == 1 else np.full_like(_record(block), -np.inf)
        iterate, acceptance = yield from self._slide(
            iterate, probes, n_iterations=descents.n_iterations, budget=int(stage.budget), to_beat=to_beat
        )
        return self._end(self._solver, descents, block, iterate, acceptance, step)


def _begin_polish(
    problem: Problem, polish: Polish, optimizer: Optimizer, block: Block
) -> tuple[jax.Array, Descent, jax.Array]:
    sources = polish.sources(problem, block)
    descent = Descent.start(problem, optimizer, block.chains.best.position[:, sources])
    return sources, descent, _probes(problem, descent)


def _iterate_polish(
    problem: Problem,
    optimizer: Optimizer,
    descent: Descent,
    probes: jax.Array,
    table: jax.Array,
    to_beat: jax.Array,
) -> Iterated:
    evaluation = by_differences(problem, probes, as_outputs(problem, table), descent.unit)
    slid, resumes = _resumed_below(optimizer, descent.slide(problem, optimizer, evaluation), to_beat)
    return Iterated(
        slid, _probes(problem, slid), _signals(optimizer, descent, slid, resumes, slid.state.is_done)
    )


def _end_polish(
    solver: Solver, polish: Polish, block: Block, sources: jax.Array, descent: Descent, step: jax.Array
) -> tuple[Block, Record | None]:
    refined = Refined(descent.lowest, descent.is_at_minimum, evals=0, grads=0)
    return closed(solver, block, polish.end_step(block, sources, refined), step)


class PolishStepper(_Sliding):
    def prepare(self, block: Block, stage: Stage) -> None:
        solver, polish = self._solver, self._search
        self._optimizer = polish.polisher.optimizer
        self._begin = self._compile(_begin_polish, solver.problem, polish, self._optimizer, block)
        sources, descent, probes = self._begin.output_types
        self._iteration = self._compile(
            _iterate_polish,
            solver.problem,
            self._optimizer,
            descent,
            probes,
            self._table_for(probes),
            _record(block),
        )
        self._end = self._compile(_end_polish, solver, polish, block, sources, descent, np.int32(0))

    def _iterate(self, state: Descent, probes: jax.Array, table: np.ndarray, to_beat: AnyArray) -> Iterated:
        return self._iteration(self._solver.problem, self._optimizer, state, probes, table, to_beat)

    def step(self, block: Block, stage: Stage, step: np.int32) -> Asking[tuple[Block, Record]]:
        sources, descent, probes = self._begin(self._solver.problem, self._search, self._optimizer, block)
        descent, _ = yield from self._slide(
            descent, probes, n_iterations=POLISH_ITERATIONS, budget=int(stage.budget), to_beat=_record(block)
        )
        return self._end(self._solver, self._search, block, sources, descent, step)
