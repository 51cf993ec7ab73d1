"""What a method must supply: its sizes, its searches, and the turns that they take."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, ceil_div, select
from gsa_jax._core.limits import Limits
from gsa_jax._core.state import Block, Report, Run, Survey, Turn
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

if TYPE_CHECKING:
    from gsa_jax._core.rules import Rules
    from gsa_jax._core.search import Search
    from gsa_jax._core.solver import Solver

_CHEAP_FOOTPRINT = 256  # Bytes in the largest array of a cheap objective.


class Sizes(NamedTuple):
    """A method's fixed figures for one problem."""

    default_chains: int  # The fewest. Hardware that has room gets more.
    default_steps: int
    block_width: int
    narrowest_block: int  # A run with few chains is split into blocks no narrower than this.
    fewest_blocks: int  # A run with few chains is split into this many blocks, so that cores can share it.
    evals_per_step: int  # The most that one chain can spend.
    # Whether a block's chains search together, in rounds. Then they can use any budget, and may converge.
    has_rounds: bool
    evaluation_weight: float = 1.0  # The time of an evaluation, in units of a cheap one's.
    fewest_chains: int = 1  # Even a small budget should get this many.
    steps_wanted: int = 128  # A budget pays for this many steps before it pays for more chains.
    longest_gap: int = 256  # Steps between pauses, at which the callback and the target are attended to.
    longest_watched_gap: int = 256  # Steps between pauses when there is a callback.
    has_slow_steps: bool = False  # A step takes far longer than a pause or review, so those may be frequent.
    is_on_host: bool = False  # A step can end after any move, and a point that is known costs nothing.
    first_target_step: int = 1  # Before this step, a target is not worth a pause.
    memory_per_chain: float = 0  # Numbers that the method keeps beside the chains, in all their copies.
    # If set, chains form one block, by default of a multiple of this many.
    chains_multiple: int | None = None


def evaluation_weight(problem: Problem) -> float:
    """The time of an evaluation in units of a cheap one's, judged by the objective's largest array."""
    return max(problem.traits.footprint // _CHEAP_FOOTPRINT, 1)


class ChainLayout(NamedTuple):
    n_chains: int
    width: int  # Chains in a block. The last block is filled up with spares.

    @property
    def n_blocks(self) -> int:
        return ceil_div(self.n_chains, self.width)


class Method(abc.ABC):
    """A pytree: its numbers are traced, and its choices static.

    All but `summarize` run on NumPy too, so that starting and reviewing a run compile nothing.
    """

    @property
    @abc.abstractmethod
    def searches(self) -> tuple["Search", ...]: ...

    @property
    @abc.abstractmethod
    def polish_search(self) -> int | None:
        """The index of the search that gives the last polish."""

    @property
    @abc.abstractmethod
    def n_minima(self) -> int:
        """How many minima each block can keep."""

    @abc.abstractmethod
    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position."""

    @abc.abstractmethod
    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> PyTree:
        """What blocks remember beside their chains, whose positions are (blocks, D, width)."""

    @abc.abstractmethod
    def summarize(self, block: Block) -> PyTree:
        """What a review needs to know of one block."""

    @abc.abstractmethod
    def first_turn(self, solver: "Solver") -> Turn:
        """The turn of step 0, which evaluates the starts."""

    @abc.abstractmethod
    def next_turn(self, solver: "Solver", rules: "Rules", run: Run, summary: PyTree) -> Turn:
        """Review the run: say whether it has converged, and what is to run next."""

    @abc.abstractmethod
    def polish_reserve(self, solver: "Solver", max_evals: int) -> int:
        """The evaluations to keep back for the last polish."""

    def surveyed(self, run: Run, report: Report) -> Survey:
        """The run's survey after one more stage. A walk's first stage evaluates its starts and no more."""
        return select(run.step < 0, Survey.of_starts(report.best.value), run.survey)

    def needs_polish(self, turn: Turn) -> AnyArray:
        """Whether a run that ends in this turn has anything to gain from a last polish."""
        return np.True_

    def is_polished(self, summary: PyTree) -> AnyArray:
        """Whether a last polish that is under way has nothing left to do."""
        return np.False_

    @property
    def is_reviewed(self) -> bool:
        """Whether the run has reviews. Without them, all steps after the first are one turn."""
        return True


class Design(NamedTuple):
    """A method before its chains have been counted."""

    sizes: Sizes
    build: Callable[[ChainLayout, Limits], Method]
