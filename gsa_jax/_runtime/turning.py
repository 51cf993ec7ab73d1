"""The same step and polish, turned from Python one move at a time, for functions that run on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._chains.coordinates import CoordinateMoves
from gsa_jax._chains.walk import Points, Refined
from gsa_jax._methods.method import Clock, Drawn
from gsa_jax._polish.descent import Descents
from gsa_jax._polish.slopes import by_differences, probes_around
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.score import Score
from gsa_jax._runtime import block
from gsa_jax._runtime.block import Block, Polished, Search, Stepped
from gsa_jax._runtime.compiler import Compiler, cpu_options, jitted, program_for
from gsa_jax._runtime.engine import Asking, Engine, Programs, Request
from gsa_jax._runtime.run import Report


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OutsideDescent:
    """A polisher that the caller runs. It is sent the point that was reached, followed by its value."""

    def cost(self, problem: Problem) -> int:
        return problem.box.dim + 1


def _outputs(problem: Problem, table: jax.Array) -> Outputs:
    return Outputs(table.T[: problem.n_rows], table.T[problem.n_rows :] if problem.n_constraints else None)


def _score(problem: Problem, table: jax.Array) -> Score:
    return problem.score(_outputs(problem, table))


# The stages, cut wherever they need the user's function.


def _begin_step(search: Search, state: Block, clock: Clock) -> tuple[Drawn, Any, jax.Array]:
    drawn = block.draw(search, state, clock)
    if not isinstance(drawn.moves, CoordinateMoves):
        return drawn, *_begin_descent(search.problem, drawn.moves.optimizer, drawn.moves.trials)
    return drawn, *drawn.moves.propose(
        search.problem, drawn.moves.begin(search.problem, state.chains), jnp.int32(0)
    )


def _move(
    problem: Problem, moves: CoordinateMoves, progress: Any, index: jax.Array, table: jax.Array
) -> tuple:
    """Judge one move. Returns the walk as it then stands, and with the next move proposed."""
    judged = moves.judge(problem, progress, index, _score(problem, table))
    return judged, *moves.propose(problem, judged, index + 1)


def _end_step(search: Search, state: Block, drawn: Drawn, outcome: Any, clock: Clock) -> tuple:
    walked = drawn.moves.end(state.chains, outcome)
    state = block.learn(search, state, drawn, walked, clock)
    return state, block.observe(search, state, walked)


def _begin_descent(problem: Problem, optimizer: Any, position: jax.Array) -> tuple[Descents, jax.Array]:
    descents = optimizer.begin(problem, position)
    return descents, probes_around(problem.box, position.T, descents.unit, both_sides=True)


def _iterate(
    problem: Problem,
    optimizer: Any,
    descents: Descents,
    probes: jax.Array,
    table: jax.Array,
    resumes: jax.Array,
) -> tuple:
    """One iteration. Returns the descents, their next probes, and whether they needed slopes and are done."""
    descents = optimizer.iterate(
        problem, descents, *by_differences(problem, probes, _outputs(problem, table), descents.unit)
    )
    flags = jnp.stack([optimizer.needs_slopes(descents.states).any(), descents.states.is_done.all()])
    resumed = jax.vmap(optimizer.resumed)(descents.states)
    descents = descents._replace(
        states=jax.tree.map(lambda a, b: jnp.where(resumes & flags[1], a, b), resumed, descents.states)
    )
    return descents, probes_around(problem.box, descents.states.trial, descents.unit, both_sides=True), flags


def _begin_polish(search: Search, state: Block, step: jax.Array, is_last: jax.Array) -> tuple:
    position, sources = block.polish_starts(search, state, step, is_last)
    if isinstance(search.polisher, OutsideDescent):
        return (position, sources), None, position
    return (position, sources), *_begin_descent(search.problem, search.polisher, position)


class TurningEngine(Engine):
    """One block, on a CPU. Its programs see only outputs, so they serve every function of the same shape."""

    def _compile(self, state: Block) -> Programs:
        search, problem, number = self._placed, self._placed.problem, np.int32(0)
        compiler, clock = Compiler(cpu_options(self.plan, problem)), Clock(number, number)

        def submit(function: Callable[..., Any], *arguments: Any, name: str = "") -> Any:
            return compiler.submit(name or function, jax.jit(lambda *given: function(*given)), *arguments)

        def submit_descent(name: str, optimizer: Any, descents: Descents, probes: Any) -> None:
            submit(
                _iterate,
                problem,
                optimizer,
                descents,
                probes,
                self._blank(probes.size // len(probes)),
                np.False_,
                name=name,
            )

        drawn, progress, probes = submit(_begin_step, search, state, clock)
        if isinstance(drawn.moves, CoordinateMoves):
            submit(_move, problem, drawn.moves, progress, number, self._blank(search.width))
        else:
            submit_descent("slide", drawn.moves.optimizer, progress, probes)
            submit(_score, problem, self._blank(search.width))
            progress = _unfinished(progress.best)
        submit(_end_step, search, state, drawn, progress, clock)
        if search.polisher is not None:
            sources, descents, probes = submit(_begin_polish, search, state, number, np.False_)
            if descents is not None:
                submit_descent("polish", search.polisher, descents, probes)
            start = Points(np.zeros((problem.box.dim, 1), problem.box.dtype), problem.worst(1))
            submit(block.take_polished, search, state, *sources, _unfinished(start), number)
        return Programs(compiler.programs())

    def _blank(self, count: int) -> np.ndarray:
        problem = self.search.problem
        return np.full((count, problem.n_rows + problem.n_constraints), np.nan, problem.value_dtype)

    def _ask(self, position: AnyArray, purpose: str) -> Asking[np.ndarray]:
        """The outputs at these positions. Once the caller has left one out, the rest are NaN."""
        table = self._blank(position.shape[1])
        if not self.is_cut:
            answers = yield Request(np.asarray(position), purpose)
            with np.errstate(over="ignore"):
                table[: len(answers)] = answers
            self.n_evaluated += len(answers)
            self.is_cut = len(answers) < len(table)
        return table

    def _walk(self, moves: CoordinateMoves, progress: Any, trial: jax.Array) -> Asking[Any]:
        for index in np.arange(int(np.asarray(moves.n_made)), dtype=np.int32):
            table = yield from self._ask(trial, "walk")
            judged, progress, trial = self._run[_move](self._placed.problem, moves, progress, index, table)
        return judged

    def _descend(
        self, name: str, optimizer: Any, descents: Descents, probes: Any, budget: int, to_beat: float
    ) -> Asking[Refined]:
        """A rejected trial gets no slopes.

        A descent that ends below `to_beat` goes on with central differences.
        """
        (dim, n_probes, count), problem = probes.shape, self._placed.problem
        allowed, n_sides, is_done = self.n_evaluated + budget * count, 1, False
        while not (is_done or self.is_cut) and self.n_evaluated + (1 + n_sides * dim) * count <= allowed:
            table, flat = self._blank(n_probes * count), np.asarray(probes).reshape(dim, -1)
            resumes = np.bool(n_sides == 1 and np.asarray(descents.best.score.value)[0] <= to_beat)
            table[:count] = yield from self._ask(flat[:, :count], "polish")
            outcome = self._run[name](problem, optimizer, descents, probes, table, resumes)
            if np.asarray(outcome[2])[0]:
                shifted = np.flatnonzero(
                    (flat != np.tile(flat[:, :count], n_probes)).any(axis=0)[: (1 + n_sides * dim) * count]
                    & self._is_smooth(n_probes, count)[: (1 + n_sides * dim) * count]
                )
                if len(shifted):
                    table[shifted] = yield from self._ask(flat[:, shifted], "polish")
                outcome = self._run[name](problem, optimizer, descents, probes, table, resumes)
            descents, probes, flags = outcome
            is_done = np.asarray(flags)[1]
            if is_done and resumes:
                n_sides, is_done = 2, False
        refined = jax.device_get(descents).refined(problem)
        return _unfinished(refined.points)._replace(
            is_done=refined.is_done, is_minimum=refined.is_minimum & (not self.is_cut)
        )

    def _is_smooth(self, n_probes: int, count: int) -> np.ndarray:
        box = self.search.problem.box
        along = np.ones(box.dim, bool) if box.coding is None else ~box.coding.integer[:, 0]
        return np.repeat(np.concatenate([[False], along, along]), count)

    def _slide(self, moves: Any, descents: Descents, probes: Any) -> Asking[Refined]:
        if moves.budget > 0:
            return (
                yield from self._descend(
                    "slide", moves.optimizer, descents, probes, int(moves.budget), -np.inf
                )
            )
        table = yield from self._ask(moves.trials, "walk")
        return _unfinished(Points(moves.trials, self._run[_score](self._placed.problem, table)))

    def _report(self, state: Block) -> Report:
        return self.gather(state, Report.of)

    def _spent_since(self, count: int) -> np.ndarray:
        return np.array([[self.n_evaluated - count, 0]])

    def advance(
        self, blocks: Any, first: int, last: int, horizon: int
    ) -> Asking[tuple[Any, Report, Stepped]]:
        before, records = self.n_evaluated, []
        for step in range(first, last + 1):
            clock = Clock(np.int32(step), np.int32(horizon))
            drawn, *begun = self._run[_begin_step](self._placed, blocks, clock)
            turn = self._walk if isinstance(drawn.moves, CoordinateMoves) else self._slide
            outcome = yield from turn(drawn.moves, *begun)
            blocks, record = self._run[_end_step](self._placed, blocks, drawn, outcome, clock)
            records.append(record)
            if self.is_cut:
                break
        spent = np.zeros((1, len(records), 2), np.int64)
        spent[:, 0] = self._spent_since(before)
        stacked = jax.tree.map(lambda *fields: np.array([fields]), *records) if self.has_history else None
        return blocks, self._report(blocks), Stepped(spent, stacked)

    def polish(
        self, blocks: Any, step: int, budget: int, is_last: bool
    ) -> Asking[tuple[Any, Report, Polished]]:
        search, before = self._placed, self.n_evaluated
        sources, descents, probes = self._run[_begin_polish](search, blocks, np.int32(step), np.bool(is_last))
        if descents is None:
            *point, value, count = yield Request(np.asarray(probes), "descend")
            refined = _unfinished(Points(np.array(point)[:, None], Score(np.array([value]), None)))
            refined, self.n_evaluated = refined._replace(is_done=np.ones(1, bool)), before + int(count)
        else:
            to_beat = np.asarray(blocks.chains.best.score.value).min()
            refined = yield from self._descend("polish", search.polisher, descents, probes, budget, to_beat)
        blocks = self._run[block.take_polished](search, blocks, *sources, refined, np.int32(step))
        found = jax.tree.map(lambda field: np.asarray(field)[None], (refined.points, refined.is_minimum))
        return blocks, self._report(blocks), Polished(self._spent_since(before), *found)

    def evaluate(self, position: AnyArray) -> Asking[Score]:
        table = yield from self._ask(position, "probe")
        return jax.device_get(jitted(_score, self._placed.problem, table))

    def gather(self, blocks: Any, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        return jax.tree.map(lambda field: np.asarray(field)[None], pick(blocks))

    def scatter(self, take: Callable[[np.ndarray], Block]) -> Block:
        state = jax.tree.map(lambda field: field[0], take(np.zeros(1, np.int32)))
        self._placed, state = jax.device_put((self.search, state), self.plan.devices[0])
        # One host function's speed says nothing of another's, so only the programs are shared.
        self._run = program_for(self.plan, (self._placed, state), lambda: self._compile(state)).compiled
        self.programs = Programs(self._run)
        return state


def _unfinished(points: Points) -> Refined:
    no = np.zeros(points.position.shape[1], bool)
    return Refined(points, no, no, np.int32(0), np.int32(0))
