"""The one shape that every search has, and the compiled loop that runs it.

A kernel is a pytree with pure methods: its numbers are traced, and its choices are static. A step draws its
moves, walks them, and learns from them. Between turns, the kernel reviews what all the blocks have found.
`_continuous/gsa.py` is the simplest example, and `_host/engine.py` is the same loop for a host function.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace, select
from gsa_jax._branches import branch
from gsa_jax._core.chains import Walked
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.history import HistoryRow, history_row
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Findings, Report, Run, Stage, Survey
from gsa_jax._hardware import Width
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.box import anywhere
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream, Use


class Step(NamedTuple):
    """All that stays fixed during one step of one block."""

    ensemble: Ensemble
    block: Block  # As the step found it.
    stage: Stage
    number: AnyArray  # Step 0 evaluates the starts.
    drawn: PyTree = None  # The first part of what the kernel's `draw` returned.

    @property
    def problem(self) -> Any:
        return self.ensemble.problem

    def stream(self) -> Stream:
        """The step's random numbers, with a lane for each chain."""
        return self.ensemble.stream(self.block.number, self.number)

    def or_starts(self, trials: jax.Array) -> jax.Array:
        """The trials, but in step 0 the chains' own positions. Every kernel must evaluate those first."""
        return jnp.where(self.number == 0, self.block.chains.current.position, trials)

    def ended(self, walked: Walked, temperature: AnyArray = 0.0) -> "Stepped":
        """The outcome of a step that has moved the block's chains."""
        block = self.block._replace(
            chains=walked.chains, temperature=temperature, acceptance=walked.acceptance
        )
        evals = walked.evals * self.ensemble.counted_in(block.number)
        return Stepped(block, walked.chains.current.score.value, evals)


class Stepped(NamedTuple):
    """What one step did to one block."""

    block: Block
    energies: AnyArray  # Each chain's value, for the history.
    evals: AnyArray
    grads: AnyArray = 0  # How many of the evaluations came with a gradient.


class Review(NamedTuple):
    """What a kernel makes of the run so far."""

    n_steps: AnyArray = np.int32(MOST_STEPS)  # The most that it takes before the next review. 0 ends the run.
    notes: PyTree = None
    n_agreeing: AnyArray = np.int32(0)  # Independent rounds that have reached the best value.
    has_converged: AnyArray = np.False_
    needs_polish: AnyArray = np.True_
    # What a helper asks for: a share of the work, or to run alone and have its steps counted.
    share: AnyArray = np.float32(0)
    runs_alone: AnyArray = np.False_


class Kernel(abc.ABC):
    """A registered dataclass. Only a step must be written: the defaults suit independent chains in a box.

    `place`, `init` and the review run on NumPy too, so that starting and reviewing a run compile nothing.
    """

    name: ClassVar[str] = "walk"  # The key of its memory, its summaries and its notes.
    program_width: ClassVar[Width] = Width.WIDE
    has_records: ClassVar[bool] = True  # Its steps can enter the history.
    # An accelerator masks a step that is not wanted, and does not branch. This pays if step 0 is short.
    masks_steps: ClassVar[bool] = False

    # The start.

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position."""
        box = problem.box
        uniform = stream.uniform(box.dim, box.dtype, Use.PLACE)
        return anywhere(box, uniform, known, is_nearby=stream.lanes % 2 == 1)

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> PyTree:
        """What blocks remember beside their chains, whose positions are (blocks, D, width)."""
        return None

    # A step.

    @abc.abstractmethod
    def draw(self, step: Step) -> tuple[PyTree, PyTree]:
        """What stays fixed during the walk, such as its trials and thresholds, and the walk's first state."""

    @abc.abstractmethod
    def walk(self, step: Step, state: Any) -> PyTree:
        """The state after all the step's moves."""

    @abc.abstractmethod
    def learn(self, step: Step, state: Any) -> Stepped:
        """The block after the walk. Every reduction over its chains belongs here."""

    def step_cost(self, ensemble: Ensemble) -> int:
        """The most evaluations in a step, over all blocks."""
        return ensemble.n_moving * ensemble.sizes.evals_per_step

    def least_cost(self, ensemble: Ensemble) -> int:
        """The evaluations that must be left for a step to begin."""
        return self.step_cost(ensemble)

    def kept_bytes(self, ensemble: Ensemble) -> int:
        """Roughly the size of its memory in one block."""
        return 0

    def working_bytes(self, ensemble: Ensemble) -> int:
        """Roughly what one block's step needs beside its chains and its memory."""
        return ensemble.problem.evaluation_bytes(ensemble.width)

    def energies(self, block: Block) -> AnyArray:
        """Each chain's current value, in one block or several."""
        return block.chains.current.score.value

    # Between stages. A turn can be cut into any stages, and these must give the same result however it is.

    def begin_stage(self, ensemble: Ensemble, block: Block, stage: Stage) -> Block:
        return block

    def end_stage(self, ensemble: Ensemble, block: Block) -> Block:
        return block

    # Between turns.

    def summarize(self, block: Block) -> PyTree:
        """What a review needs to know of one block."""
        return None

    def first_review(self, problem: Problem) -> Review:
        """Before step 0."""
        return Review()

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Review:
        return Review()

    def surveyed(self, run: Run, report: Report) -> Survey:
        """The run's survey after one more stage. The first stage evaluates the starts and no more."""
        return select(run.step < 0, Survey.of_starts(report.best.value), run.survey)

    def share_done(self, run: Run) -> float:
        """For the progress bar, if the kernel knows better than the run's limits."""
        return 0.0

    def findings(self, block: Block) -> Findings:
        """In one block or several."""
        return Findings(block.chains.best, block.minima)

    # As the last polish.

    @property
    def n_minima(self) -> int:
        """How many minima it lists in each block."""
        return 0

    @property
    def polish_steps(self) -> int:
        """The most that it takes."""
        return 1

    def polish_reserve(self, ensemble: Ensemble, max_evals: int) -> int:
        """The evaluations to keep back for it."""
        return 0

    def polish_slowdown(self, ensemble: Ensemble) -> float:
        """About how many times longer its evaluations take than those of the search."""
        return 1.0

    def is_polished(self, block: Block) -> AnyArray:
        """Whether it has nothing left to do in this block."""
        return np.False_


class Proposer(Kernel):
    """A kernel that proposes whole points and never calls the objective. So the host can run it too.

    A simple one needs `draw`, `propose`, `observe` and `learn`, and must propose its starts in step 0.
    """

    @abc.abstractmethod
    def propose(self, step: Step, state: Any, move: AnyArray) -> tuple[PyTree, jax.Array]:
        """The state, and the points (D, n) to evaluate in the move with this index."""

    @abc.abstractmethod
    def observe(self, step: Step, state: Any, move: AnyArray, found: Any) -> PyTree:
        """The state, once those points have been evaluated."""

    def goes_on(self, step: Step, state: Any, move: AnyArray) -> AnyArray:
        """Whether the move with this index is made. By default a step has one."""
        return move == 0

    def evaluate(self, step: Step, state: Any, points: jax.Array) -> PyTree:
        """If the objective is noisy, all that a block evaluates in a step shares one key."""
        problem = step.problem
        if problem.is_noisy:
            problem = problem.with_key(step.stream().key_words(Use.NOISE))
        return problem.evaluate(points)

    def make_move(self, step: Step, state: PyTree, move: AnyArray) -> PyTree:
        state, points = self.propose(step, state, move)
        return self.observe(step, state, move, self.evaluate(step, state, points))

    def walk(self, step: Step, state: Any) -> PyTree:
        return self.make_move(step, state, np.int32(0))


def for_each_block(memory: PyTree, n_blocks: int) -> PyTree:
    """The same memory for every block, along a new leading axis."""
    return jax.tree.map(lambda field: namespace(field).broadcast_to(field, (n_blocks, *field.shape)), memory)


class Account(NamedTuple):
    """What is kept of a step."""

    spent: AnyArray  # Evaluations, and how many of them came with a gradient.
    record: HistoryRow | None


def close_step(step: Step, stepped: Stepped, *, has_history: bool) -> tuple[Block, Account]:
    """The block with what every kernel keeps up to date, and the step's account."""
    before = step.block
    best = stepped.block.chains.best.score
    block = stepped.block._replace(
        best_step=jnp.where(best.beats(before.chains.best.score), step.number, before.best_step),
        temperature=jnp.asarray(stepped.block.temperature, before.temperature.dtype),
    )
    spent = jnp.array([stepped.evals, stepped.grads], jnp.int32)
    if not has_history:
        return block, Account(spent, record=None)
    n_counted = step.ensemble.counted_in(block.number)
    entry = history_row(
        stepped.energies,
        best,
        temperature=block.temperature,
        acceptance=block.acceptance,
        n_counted=n_counted,
    )
    return block, Account(spent, entry)


def advance(
    kernel: Kernel,
    ensemble: Ensemble,
    block: Block,
    stage: Stage,
    *,
    length: int,
    is_whole: bool,
    has_history: bool,
) -> tuple[Block, Account]:
    """A scan of `length` steps.

    Unless `is_whole`, steps past the stage's end are skipped, so that one program serves every stage.
    """
    no_record = HistoryRow.filled(ensemble.problem, shape=(), value=0) if has_history else None
    nothing_done = Account(spent=np.zeros(2, np.int32), record=no_record)

    def take(step: Step) -> tuple[Block, Account]:
        drawn, state = kernel.draw(step)
        step = step._replace(drawn=drawn)
        state = kernel.walk(step, state)
        return close_step(step, kernel.learn(step, state), has_history=has_history)

    def take_if_wanted(block: Block, index: AnyArray) -> tuple[Block, Account]:
        step = Step(ensemble, block, stage, number=stage.first_step + index * stage.is_counted)
        if is_whole:
            return take(step)
        is_wanted = (index < stage.n_steps) & ~(stage.is_last_polish & kernel.is_polished(block))
        if not kernel.masks_steps:
            return branch(is_wanted, lambda: take(step), (block, nothing_done))
        step = step._replace(number=jnp.where(is_wanted, step.number, 0))
        return ensemble.problem.control_flow.when(is_wanted, lambda: take(step), (block, nothing_done))

    block = kernel.begin_stage(ensemble, block, stage)
    block, accounts = jax.lax.scan(take_if_wanted, block, np.arange(length, dtype=np.int32))
    return kernel.end_stage(ensemble, block), accounts
