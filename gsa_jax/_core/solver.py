"""Everything that stays fixed during a run, and the state that a run begins in."""

import dataclasses

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.count import Count
from gsa_jax._core.method import ChainLayout, Method, Sizes
from gsa_jax._core.records import Record
from gsa_jax._core.state import Block, Incumbent, Report, Run
from gsa_jax._core.status import RUNNING
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

# The label of the stream that places the starts. Steps take the labels from 0 up, and a search with its own
# clock takes those below this one.
PLACING = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    problem: Problem
    method: Method
    seed: AnyArray
    sizes: Sizes = static_field()
    layout: ChainLayout = static_field()

    @property
    def width(self) -> int:
        return self.layout.width

    @property
    def n_blocks(self) -> int:
        return self.layout.n_blocks

    @property
    def n_counted(self) -> int:
        """How many chains count as doing work.

        The spares that fill up the last block only repeat the last chain, unless they search in rounds.
        """
        return self.n_blocks * self.width if self.sizes.has_rounds else self.layout.n_chains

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

    def report(self, block: Block) -> Report:
        return Report(
            best=block.chains.best.score,
            best_step=block.best_step,
            temperature=block.temperature,
            acceptance=block.acceptance,
            summary=self.method.summarize(block),
        )

    def _first_positions(self, starts: AnyArray | None, numbers: AnyArray) -> AnyArray:
        xp = namespace(self, starts, numbers)
        stream = self.stream(numbers, PLACING)
        if starts is None:
            return self.method.place(self.problem, stream, None)
        if starts.shape[1] == self.layout.n_chains:
            return xp.asarray(starts)[:, xp.minimum(stream.lanes, self.layout.n_chains - 1)]
        # Each block that searches in rounds gets x0, since it would never hear of it from another.
        lanes = stream.lanes % self.width if self.sizes.has_rounds else stream.lanes
        return xp.where(lanes == 0, starts, self.method.place(self.problem, stream, starts))

    @np.errstate(all="ignore")  # Infinite bounds.
    def first_blocks(self, starts: AnyArray | None, numbers: AnyArray) -> Block:
        """Some blocks, along a leading axis. Their scores are the worst, so step 0 is their evaluation."""
        problem = self.problem
        xp = namespace(self, starts, numbers)
        shape = len(numbers), self.width
        position = self._first_positions(starts, numbers).reshape(-1, *shape).swapaxes(0, 1)
        points = Points(position, problem.worst(*shape))
        minima = Points(
            position=xp.zeros((len(numbers), problem.box.dim, self.method.n_minima), problem.box.dtype),
            score=problem.worst(len(numbers), self.method.n_minima),
        )
        known = None if starts is None else starts[:, :1]
        return Block(
            number=numbers,
            chains=Chains(current=points, best=points),
            best_step=xp.zeros(shape, np.int32),
            minima=minima,
            memory=self.method.first_memory(problem, position, known),
            temperature=xp.zeros(len(numbers), problem.value_dtype),
            acceptance=xp.zeros(shape, np.float32),
        )

    def first_run(self, blocks: Block | list[Block], history_length: int | None) -> Run:
        polish = self.method.polish_search
        return Run(
            blocks=blocks,
            step=np.int32(-1),
            incumbent=Incumbent(self.problem.worst(), step=np.int32(0), chain=np.int32(0)),
            evals=Count.of(0),
            grads=Count.of(0),
            turn=self.method.first_turn(self),
            status=np.int32(RUNNING),
            polish_steps_left=np.int32(0 if polish is None else self.method.searches[polish].polish_steps),
            history=None if history_length is None else Record.filled(self.problem, history_length, np.nan),
        )
