"""What a method must supply to be run."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from gsa_jax._arrays import PyTree
from gsa_jax._problem.problem import Problem
from gsa_jax._search.kernel import Chains
from gsa_jax._tsallis.stream import Stream


class Sizes(NamedTuple):
    """A method's fixed figures for one problem. A tick is a step, or a slice of a long sweep."""

    default_chains: int
    default_steps: int
    block_width: int
    ticks_per_step: int
    evals_per_tick: int  # The most that one chain can spend.
    is_dear: bool  # Whether a tick costs so much that a target or callback is attended to after each step.
    wants_polish: bool = False  # During the run, as well as after it.


class Outcome(NamedTuple):
    chains: Chains
    memory: PyTree
    temperature: jax.Array
    accepted: jax.Array  # For each chain.
    proposals: Any  # The same for each chain.
    evals: Any  # This and the next are one number for every chain, or on an island one for each.
    grads: Any = 0


class Strategy(Protocol):
    """A method as a pytree: its numbers are traced, and its choices static."""

    # Whether the chains of a block share what they find. Such a search never freezes, so it can
    # use any budget.
    is_shared: ClassVar[bool]

    def sizes(self, problem: Problem) -> Sizes: ...

    def begin(self, problem: Problem, chains: Chains, stream: Stream) -> PyTree:
        """What a block remembers beside its chains."""

    def tick(
        self, problem: Problem, chains: Chains, memory: PyTree, stream: Stream, tick: jax.Array
    ) -> Outcome:
        """Advance a block's chains. Ticks count from 0."""
