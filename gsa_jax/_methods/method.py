"""What a method must supply to be run."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._chains.walk import Chains, Refined, Walked
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream


class Sizes(NamedTuple):
    """A method's fixed figures for one problem."""

    default_chains: int
    default_steps: int
    block_width: int
    evals_per_step: int  # The most that one chain can spend.
    fewest_chains: int = 1  # That a small budget should still get.
    steps_wanted: int = 128  # That a budget should pay for, before it pays for more chains.
    polish_gap: int = 0  # Steps between polishes during the run, or 0 for none.
    polish_share: float = 0.2  # Iterations that those may take, for each evaluation of one chain.


class Clock(NamedTuple):
    step: AnyArray  # Step 0 evaluates the starts.
    horizon: AnyArray  # The step at which the run is expected to end.


class Drawn(NamedTuple):
    moves: Any  # `Moves`
    temperature: jax.Array
    notes: PyTree = None  # For `learn`.


class Method(Protocol):
    """A pytree: its numbers are traced, and its choices static. It acts on one block of chains.

    A step is `draw`, the walk of the moves that it drew, and `learn`. Only the walk calls the objective.
    """

    # Whether the chains of a block form an island, which restarts and so can use any budget.
    is_shared: ClassVar[bool]

    def sizes(self, problem: Problem) -> Sizes: ...

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position. Runs on NumPy too."""

    def first_memory(self, problem: Problem, known: AnyArray | None) -> PyTree:
        """What a block remembers beside its chains. If it has `votes`, the run can converge."""

    def draw(self, problem: Problem, chains: Chains, memory: PyTree, stream: Stream, clock: Clock) -> Drawn:
        """Every random number, trial and acceptance threshold of the step."""

    def learn(
        self, problem: Problem, walked: Walked, memory: PyTree, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, PyTree]:
        """Every reduction over the island."""

    def polish_starts(
        self, problem: Problem, chains: Chains, memory: PyTree, stream: Stream, count: int, is_last: jax.Array
    ) -> tuple[jax.Array, Any]:
        """Positions to polish, and the chain that gets the result from each."""

    def after_polish(
        self, problem: Problem, origins: jax.Array, chains: Chains, memory: PyTree, refined: Refined
    ) -> tuple[Chains, PyTree]: ...
