"""The state of a block of chains and of a whole run, and the stages that change them.

A block is the chains that one step sees. Within a stage blocks exchange nothing, so they can run in any
order, anywhere, and give the same result.
"""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.count import Count
from gsa_jax._core.history import HistoryRow
from gsa_jax._core.status import RUNNING
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.narrowing import TINY
from gsa_jax._problem.score import Score


class Block(NamedTuple):
    number: AnyArray
    chains: Chains
    best_step: AnyArray  # When each chain found its best.
    minima: Points  # Where descents have ended. Unused places have the worst score.
    memory: dict[str, PyTree]  # Each kernel's, by its name.
    temperature: AnyArray  # At the last step.
    acceptance: AnyArray  # The share of its trials that each chain accepted in the last step.

    def with_memory(self, name: str, memory: PyTree) -> "Block":
        return self._replace(memory=self.memory | {name: memory})


class Findings(NamedTuple):
    """What a result needs of the blocks."""

    best: Points
    minima: Points
    # If each chain is one descent.
    is_converged: AnyArray = None
    n_updates: AnyArray = None  # -1 for one that has not begun.


class Report(NamedTuple):
    """What the rules, the reviews and the user's watchers need of the blocks, along a leading axis."""

    best: Score
    best_step: AnyArray
    temperature: AnyArray
    acceptance: AnyArray
    summaries: dict[str, PyTree]  # Of each kernel's memory.
    is_polished: AnyArray  # A last polish has nothing left to do.


class Incumbent(NamedTuple):
    """The best point of the run."""

    score: Score
    step: AnyArray  # When it was found.
    chain: AnyArray  # The first to find it.

    @classmethod
    def of(cls, report: Report) -> "Incumbent":
        scores = jax.tree.map(lambda field: field.reshape(-1), report.best)
        steps = report.best_step.reshape(-1)
        is_beaten = scores.lowest().beats(scores)
        steps_of_best = namespace(report).where(is_beaten, MOST_STEPS, steps)
        chain = steps_of_best.argmin().astype(np.int32)
        return cls(scores.at(chain), steps[chain], chain)


class Survey(NamedTuple):
    """What the objective was like where a search began afresh."""

    n_starts: AnyArray = np.int32(0)
    n_undefined: AnyArray = np.int32(0)
    has_size: AnyArray = np.False_  # A value was far above float32's underflow.

    @classmethod
    def of_starts(cls, values: AnyArray) -> "Survey":
        is_undefined = values == np.inf
        has_size = (~is_undefined & (abs(values) >= TINY)).any()
        return cls(np.int32(values.size), is_undefined.sum(dtype=np.int32), has_size)

    def merged(self) -> "Survey":
        """Of all blocks."""
        n_starts, n_undefined, has_size = self
        return Survey(n_starts.sum(dtype=np.int32), n_undefined.sum(dtype=np.int32), has_size.any())


class Work(NamedTuple):
    """Arithmetic on one block, by which two kernels share a run. A clock would not be repeatable."""

    evals: Count = Count.of(0)  # The run's, at the last review.
    done: AnyArray = np.float32(0)
    balance: AnyArray = np.float32(0)  # What the helper is owed.


class Turn(NamedTuple):
    """What the last review decided: which kernel runs until the next one."""

    kernel: AnyArray  # An index into the solver's kernels.
    n_steps: AnyArray
    notes: dict[str, PyTree]  # From each kernel's review, for its steps and its next review.
    work: Work | None  # If there is a helper.
    # Whether the turn's steps count as steps of the run. If not, they come between two steps, like a polish.
    is_counted: AnyArray = np.True_
    n_agreeing: AnyArray = np.int32(0)  # Independent rounds that have reached the best value.
    has_converged: AnyArray = np.False_
    needs_polish: AnyArray = np.True_  # If the run ends in this turn.
    n_taken: AnyArray = np.int32(0)


class Measurement(NamedTuple):
    """The answer of a noisy run."""

    point: Points  # As a batch of one, with the mean of its values.
    stderr: AnyArray
    n_values: AnyArray
    n_undefined: AnyArray


class Run(NamedTuple):
    blocks: PyTree  # A `Block` with a leading axis, or as an engine holds them.
    step: AnyArray  # The last one taken: -1 before the starts are evaluated.
    incumbent: Incumbent
    evals: Count
    grads: Count
    turn: Turn
    status: AnyArray  # Once a rule has set this, only the last polish is left.
    polish_steps_left: AnyArray
    history: HistoryRow | None  # One entry for each step.
    survey: Survey = Survey()
    measurement: Measurement | None = None  # Once a noisy run has ended.


class Stage(NamedTuple):
    """Some steps of one kernel, or with no steps, the end of the run."""

    kernel: AnyArray
    n_steps: AnyArray
    first_step: AnyArray
    is_counted: AnyArray
    begins_turn: AnyArray
    budget: AnyArray  # The evaluations that each block has left.
    horizon: AnyArray  # The step at which the run is expected to end.
    notes: dict[str, PyTree]  # The turn's.
    status: AnyArray  # `RUNNING`, or why the run ends.

    @property
    def is_stop(self) -> AnyArray:
        return self.n_steps == 0

    @property
    def is_last_polish(self) -> AnyArray:
        return self.status != RUNNING


class Outcome(NamedTuple):
    """What a stage did."""

    blocks: PyTree
    report: Report
    spent: AnyArray  # (blocks, steps, 2): evaluations, and how many of them came with a gradient.
    records: HistoryRow | None  # (blocks, steps)
    n_steps: AnyArray
