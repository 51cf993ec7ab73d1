"""A method as kernels put together, and the state that its run begins in."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace, select
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.count import Count
from gsa_jax._core.ensemble import PLACING, Ensemble
from gsa_jax._core.history import HistoryRow
from gsa_jax._core.kernel import Kernel
from gsa_jax._core.state import Block, Incumbent, Report, Run, Turn, Work
from gsa_jax._core.status import RUNNING

# Indices into a solver's kernels.
MAIN = np.int32(0)
HELPER = np.int32(1)


class Helper(NamedTuple):
    """A kernel that takes turns with the main one, and the operations in one evaluation by each."""

    kernel: Kernel
    cost: float
    main_cost: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(Ensemble):
    """Everything that stays fixed during a run. `compose` makes one."""

    kernels: tuple[Kernel, ...]
    polish_index: int | None = jax.tree.static()
    # Of the main kernel and the helper, if there is one.
    costs: tuple[float, float] | None = jax.tree.static()

    @property
    def main(self) -> Kernel:
        return self.kernels[MAIN]

    @property
    def helper(self) -> Kernel | None:
        return None if self.costs is None else self.kernels[HELPER]

    @property
    def polish(self) -> Kernel | None:
        return None if self.polish_index is None else self.kernels[self.polish_index]

    @property
    def searches(self) -> tuple[Kernel, ...]:
        """The kernels that take turns."""
        return (self.main,) if self.helper is None else (self.main, self.helper)

    def report(self, block: Block) -> Report:
        return Report(
            best=block.chains.best.score,
            best_step=block.best_step,
            temperature=block.temperature,
            acceptance=block.acceptance,
            summaries={kernel.name: kernel.summarize(block) for kernel in self.searches},
            is_polished=np.False_ if self.polish is None else self.polish.is_polished(block),
        )

    @np.errstate(all="ignore")  # Infinite bounds.
    def first_memory(self, position: AnyArray, starts: AnyArray | None) -> dict[str, PyTree]:
        known = None if starts is None else starts[:, :1]
        return {kernel.name: kernel.init(self.problem, position, known) for kernel in self.searches}

    def first_turn(self) -> Turn:
        """The turn of step 0, which evaluates the starts."""
        reviews = {kernel.name: kernel.first_review(self.problem) for kernel in self.searches}
        last = reviews[self.searches[-1].name]
        return Turn(
            kernel=select(last.runs_alone, HELPER, MAIN),
            n_steps=np.int32(1),
            notes={name: review.notes for name, review in reviews.items()},
            work=None if self.helper is None else Work(),
        )

    def _first_positions(self, starts: AnyArray | None, numbers: AnyArray) -> AnyArray:
        xp = namespace(self, starts, numbers)
        stream = self.stream(numbers, PLACING)
        if starts is None:
            return self.main.place(self.problem, stream, None)
        if starts.shape[1] == self.n_chains:
            return xp.asarray(starts)[:, xp.minimum(stream.lanes, self.n_chains - 1)]
        # Each block that searches in rounds gets x0, since it would never hear of it from another.
        lanes = stream.lanes % self.width if self.sizes.has_rounds else stream.lanes
        return xp.where(lanes == 0, starts, self.main.place(self.problem, stream, starts))

    @np.errstate(all="ignore")  # Infinite bounds.
    def first_blocks(self, starts: AnyArray | None, numbers: AnyArray) -> Block:
        """Some blocks, along a leading axis. Their scores are the worst, so step 0 is their evaluation."""
        problem = self.problem
        xp = namespace(self, starts, numbers)
        shape = len(numbers), self.n_lanes
        position = self._first_positions(starts, numbers).reshape(-1, len(numbers), self.width).swapaxes(0, 1)
        points = Points(position[..., : self.n_lanes], problem.worst(*shape))
        n_minima = max(kernel.n_minima for kernel in self.kernels)
        minima = Points(
            position=xp.zeros((len(numbers), problem.box.dim, n_minima), problem.box.dtype),
            score=problem.worst(len(numbers), n_minima),
        )
        return Block(
            number=numbers,
            chains=Chains(current=points, best=points),
            best_step=xp.zeros(shape, np.int32),
            minima=minima,
            memory=self.first_memory(position, starts),
            temperature=xp.zeros(len(numbers), problem.value_dtype),
            acceptance=xp.zeros(shape, np.float32),
        )

    def first_run(self, blocks: Block | list[Block], history_length: int | None) -> Run:
        return Run(
            blocks=blocks,
            step=np.int32(-1),
            incumbent=Incumbent(self.problem.worst(), step=np.int32(0), chain=np.int32(0)),
            evals=Count.of(0),
            grads=Count.of(0),
            turn=self.first_turn(),
            status=np.int32(RUNNING),
            polish_steps_left=np.int32(0 if self.polish is None else self.polish.polish_steps),
            history=None
            if history_length is None
            else HistoryRow.filled(self.problem, history_length, np.nan),
        )


def compose(
    ensemble: Ensemble, main: Kernel, *, helper: Helper | None = None, polish: Kernel | None = None
) -> Solver:
    """The solver that runs `main`, in turns with any `helper`, and then any `polish`.

    The polish may be one of the other two, which then finishes what it is doing.
    """
    roles = main, None if helper is None else helper.kernel, polish
    kernels = {id(kernel): kernel for kernel in roles if kernel is not None}
    return Solver(
        **vars(ensemble),
        kernels=tuple(kernels.values()),
        polish_index=None if polish is None else list(kernels).index(id(polish)),
        costs=None if helper is None else (helper.main_cost, helper.cost),
    )
