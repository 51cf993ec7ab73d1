"""The chains of a run: their problem, their number, their blocks and their random numbers."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, namespace, power_of_two_below
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

# The label of the stream that places the starts. Steps take the labels from 0 up, and a kernel with its own
# clock takes those below this one.
PLACING = -1

_CHEAP_FOOTPRINT = 256  # Bytes in the largest array of a cheap objective.
_WORK_BETWEEN_PAUSES = 2**24  # Cheap evaluations: enough to hide the cost of a pause.
_SHORTEST_HUGE_GAP = 8  # Each pause moves every chain through memory, so even a huge run takes a few steps.
_HUGE = 64  # A run with more blocks than this is huge.


class Sizes(NamedTuple):
    """A method's fixed figures for one problem."""

    default_chains: int  # The fewest. Hardware that has room gets more.
    default_steps: int
    block_width: int
    evals_per_step: int = 1  # The most that one chain can spend.
    # Whether a block's chains search together, in rounds. Then they can use any budget, and may converge.
    has_rounds: bool = False
    fewest_chains: int = 1  # Even a small budget should get this many.
    steps_wanted: int = 128  # A budget pays for this many steps before it pays for more chains.
    longest_gap: int = 256  # The most steps in a turn, or between two looks at the callback and the target.
    first_target_step: int = 1  # Before this step, a target is not worth a pause.
    # The time of an evaluation, in cheap ones. By default it goes by the objective's largest array.
    evaluation_weight: float | None = None
    # If set, chains form one block, by default of a multiple of this many.
    chains_multiple: int | None = None
    # If set, a block's chains queue for at most this many lanes. Then `n_steps` and `patience` are limits for
    # each chain, and the kernel says when the run is over.
    most_lanes: int | None = None

    @property
    def is_queued(self) -> bool:
        return self.most_lanes is not None


@dataclasses.dataclass(frozen=True)
class Ensemble:
    problem: Problem
    seed: AnyArray
    sizes: Sizes = jax.tree.static()
    n_chains: int = jax.tree.static()
    width: int = jax.tree.static()  # Chains in a block. The last block is filled up with spares.
    n_lanes: int = jax.tree.static()  # Those of them that move at once: all, unless they queue.
    # Points are evaluated one by one, so a step takes far longer than a pause or a review.
    is_serial: bool = jax.tree.static()
    # The loop runs on the host, so a step can end after any move, and a point that is known costs nothing.
    is_on_host: bool = jax.tree.static()

    @property
    def n_blocks(self) -> int:
        return ceil_div(self.n_chains, self.width)

    @property
    def n_counted(self) -> int:
        """How many chains count as doing work.

        The spares that fill up the last block only repeat the last chain, unless they search in rounds.
        """
        return self.n_blocks * self.width if self.sizes.has_rounds else self.n_chains

    @property
    def n_moving(self) -> int:
        """How many of those move in a step."""
        return min(self.n_counted, self.n_blocks * self.n_lanes)

    @property
    def _is_full(self) -> bool:
        return self.n_counted == self.n_blocks * self.width

    def counted_in(self, number: AnyArray) -> AnyArray:
        """How many chains of one block count."""
        if self._is_full:
            return self.width
        return namespace(number).minimum(self.n_counted - number * self.width, self.width)

    def stream(self, numbers: AnyArray, label: AnyArray) -> Stream:
        """Random numbers for the chains of the block with this number, or of several blocks in a row."""
        xp = namespace(numbers)
        lanes = (numbers[..., None] * self.width + xp.arange(self.width, dtype=np.int32)).ravel()
        if not self._is_full:
            lanes = xp.minimum(lanes, self.n_counted - 1)
        return Stream.at(self.seed, label, lanes)

    def steps_in(self, work: int) -> int:
        """About how many steps take as long as `work` cheap evaluations."""
        weight = self.sizes.evaluation_weight or max(self.problem.traits.footprint // _CHEAP_FOOTPRINT, 1)
        return power_of_two_below(work / (self.n_moving * self.sizes.evals_per_step * weight))

    @property
    def longest_gap(self) -> int:
        """The most steps between two pauses, whatever the rules."""
        gap = self.steps_in(_WORK_BETWEEN_PAUSES)
        if self.n_blocks > _HUGE:
            gap = max(gap, _SHORTEST_HUGE_GAP)
        return min(gap, self.sizes.longest_gap)
