"""A last polish of each block's best few chains, and the method that is one search followed by it."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, power_of_two_below, select
from gsa_jax._core.chains import Points, Refined
from gsa_jax._core.distinct import best_distinct
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout, Method
from gsa_jax._core.records import Observation
from gsa_jax._core.rules import Rules
from gsa_jax._core.search import Search, Stepped
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Run, Stage, Turn
from gsa_jax._core.walk import Walk
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

POLISH_ITERATIONS = 1000  # The most that a last polish takes.
MOST_STARTS = 16  # In each block. On a cheap objective, several take no longer than one.
_FEW_STARTS = 4  # In each block, if the objective is costly or the blocks are many.
_CHAINS_PER_START = 4  # A block polishes at most one in this many of its chains.
_CHEAP = 2**14  # The most operations in one evaluation of a cheap objective.
_FEW_BLOCKS = 16  # With more blocks than this, each gets only a few starts.
_ITERATIONS_WANTED = 200  # A budget pays for this many iterations before it pays for more starts.
_SLOWDOWN = 8  # An evaluation of a few points, with slopes, against one of a whole block.


class Polisher(Protocol):
    """A local descent, as a pytree. Each kind takes its own kind of problem."""

    def cost(self, problem: Any) -> int:
        """The fewest evaluations that are of use to one start."""

    def refine(self, problem: Any, position: jax.Array, budget: jax.Array) -> Refined:
        """Descend from positions (D, n), with at most `budget` evaluations for each."""


def count_starts(layout: ChainLayout, limits: Limits, *, iteration_cost: int, operations: int) -> int:
    """How many points each block polishes, if an iteration takes so many evaluations and operations."""
    is_cheap = operations <= _CHEAP and layout.n_blocks <= _FEW_BLOCKS
    count = min(layout.width // _CHAINS_PER_START, MOST_STARTS if is_cheap else _FEW_STARTS)
    if limits.max_evals is not None:
        count = min(count, limits.max_evals // (_ITERATIONS_WANTED * layout.n_blocks * iteration_cost))
    return power_of_two_below(count)


def _keep_better(points: Points, places: jax.Array | slice, offered: Points) -> Points:
    """Replace the points at these places wherever those offered are better."""
    kept = points.at(places).or_better(offered)
    return jax.tree.map(lambda field, part: field.at[..., places].set(part), points, kept)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Polish(Search):
    """A search whose one step is the whole polish."""

    polisher: Polisher
    n_starts: int = static_field()
    iteration_cost: int = static_field()

    @property
    def has_records(self) -> bool:
        return False

    def step_cost(self, solver: Solver) -> int:
        return solver.n_blocks * self.n_starts * self.polisher.cost(solver.problem)

    def polish_slowdown(self, solver: Solver) -> float:
        return min(_SLOWDOWN, solver.width / self.n_starts)

    def reserve(self, solver: Solver, max_evals: int) -> int:
        """The evaluations to keep back: a twentieth of the budget, or up to half of a small one."""
        whole_polish = POLISH_ITERATIONS * self.iteration_cost * self.n_starts * solver.n_blocks
        brief_polish = min(max_evals // 2, whole_polish // 50)
        return min(whole_polish, max(max_evals // 20, brief_polish))

    def budget(self, stage: Stage) -> jax.Array:
        """The evaluations that each start may spend."""
        most = min(POLISH_ITERATIONS * self.iteration_cost, 2**30)  # It must fit an int32.
        return jnp.minimum(stage.budget // self.n_starts, most)

    def sources(self, problem: Problem, block: Block) -> jax.Array:
        """The chains whose best points are polished."""
        return best_distinct(problem.box, block.chains.best, self.n_starts)

    def end_step(self, block: Block, sources: jax.Array, refined: Refined) -> Stepped:
        """Each polished point goes to the chain that it came from."""
        best = _keep_better(block.chains.best, sources, refined.points)
        found = refined.points.score
        ends = Points(refined.points.position, select(refined.is_minimum, found, found.worst()))
        minima = _keep_better(block.minima, slice(self.n_starts), ends)
        return Stepped(
            block=block._replace(chains=block.chains._replace(best=best), minima=minima),
            evals=refined.evals,
            grads=refined.grads,
            observation=Observation(block.chains.current.score.value, block.temperature, block.acceptance),
        )

    def step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Stepped:
        sources = self.sources(solver.problem, block)
        starts = block.chains.best.position[:, sources]
        refined = self.polisher.refine(solver.problem, starts, self.budget(stage))
        return self.end_step(block, sources, refined)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneSearch(Method):
    """A walk that runs alone and reviews itself, and then any polish."""

    search: Walk
    polish: Polish | None
    has_rounds: bool = static_field()

    @property
    def searches(self) -> tuple[Search, ...]:
        return (self.search,) if self.polish is None else (self.search, self.polish)

    @property
    def polish_search(self) -> int | None:
        return None if self.polish is None else 1

    @property
    def n_minima(self) -> int:
        return 0 if self.polish is None else MOST_STARTS

    @property
    def is_reviewed(self) -> bool:
        return self.has_rounds

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.search.place(problem, stream, known)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> PyTree:
        return self.search.first_memory(problem, position, known)

    def summarize(self, block: Block) -> PyTree:
        return self.search.summarize(block)

    def first_turn(self, solver: Solver) -> Turn:
        return Turn(search=np.int32(0), n_steps=np.int32(1), notes=self.search.first_notes(solver))

    def next_turn(self, solver: Solver, rules: Rules, run: Run, summary: PyTree) -> Turn:
        return self.search.review(solver, run, summary)

    def polish_reserve(self, solver: Solver, max_evals: int) -> int:
        return 0 if self.polish is None else self.polish.reserve(solver, max_evals)
