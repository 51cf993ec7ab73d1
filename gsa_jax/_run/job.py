"""The one description of a run: its task, its options, its hardware, and the solver that these lead to."""

import dataclasses
import functools
from collections.abc import Callable

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.finals import Finals
from gsa_jax._core.options import Method, Options
from gsa_jax._core.rules import Rules, build_rules
from gsa_jax._core.solver import Solver
from gsa_jax._hardware import Hardware
from gsa_jax._limits import MOST_CHAINS
from gsa_jax._problem.description import Description
from gsa_jax._problem.task import Task
from gsa_jax._run import sizing
from gsa_jax._run.checkpoint import Checkpoint
from gsa_jax._tsallis.stream import seed_from_key


@dataclasses.dataclass(frozen=True)
class Job:
    task: Task
    options: Options  # Its `max_evals` leaves out the evaluations kept back to describe the answer.
    method: Method  # The user's, or the default for the task.
    build_solver: Callable[["Job"], Solver]
    hardware: Hardware
    checkpoint: Checkpoint | None
    description: Description
    output_at: Callable[[AnyArray], PyTree] | None  # If the description needs it.
    while_compiling: Callable[[], None]  # Work for the time in which the first kernel compiles.
    is_traced: bool
    enable_x64: bool  # As it was for the set-up.
    finals: Finals | None = None  # If the objective is noisy.
    most_chains: int = MOST_CHAINS  # If the user chose no number.

    @functools.cached_property
    def solver(self) -> Solver:
        """With fewer chains than the default, if memory is short."""
        solver = self.build_solver(self)
        while not sizing.has_room_to_spare(solver, self.hardware):
            smaller = self.build_solver(dataclasses.replace(self, most_chains=solver.n_chains // 2))
            if smaller.n_chains == solver.n_chains:
                sizing.check_solver_fits(solver, self.hardware)
                break
            solver = smaller
        return solver

    @property
    def starts(self) -> AnyArray | None:
        return self.task.space.starts

    def rules(self) -> Rules:
        polish = self.solver.polish
        reserve = 0 if polish is None else polish.polish_reserve(self.solver, self.options.budget)
        return build_rules(self.solver, self.options, polish_reserve=reserve)

    def _chosen_chains(self) -> int | None:
        """The number that the user chose, by `n_chains` or by `starts`."""
        n_chains = self.options.n_chains
        if self.options.starts is None or self.starts is None:
            return n_chains
        n_starts = self.starts.shape[1]
        if n_chains not in (None, n_starts):
            raise ValueError(f"n_chains is {n_chains}, but starts holds {n_starts} points.")
        return n_starts

    def _layout(self, sizes: Sizes) -> tuple[int, int, int]:
        """The number of chains, and a block's width and lanes. A checkpoint's outrank today's defaults."""
        problem = self.task.problem
        chosen = self._chosen_chains()
        saved = None if self.checkpoint is None else self.checkpoint.layout
        if saved is not None and chosen in (None, saved[0]):
            return saved
        if chosen is not None:
            sizing.check_chains_fit(chosen, problem, self.hardware)
        most = max(self.most_chains, sizes.fewest_chains)
        default = min(sizing.default_chains(sizes, problem, self.hardware), most)
        n_chains = sizing.count_chains(
            sizes, chosen=chosen, default=default, max_evals=self.options.max_evals
        )
        return n_chains, *sizing.block_shape(sizes, n_chains, self.hardware)

    def ensemble(self, sizes: Sizes) -> Ensemble:
        """The chains for a method of these sizes."""
        task = self.task
        if task.n_workers is not None:
            fewest = max(sizes.fewest_chains, task.n_workers)
            sizes = sizes._replace(fewest_chains=fewest, chains_multiple=task.n_workers)
        seed = seed_from_key(self.options.key)
        ensemble = Ensemble(task.problem, seed, sizes, *self._layout(sizes), task.is_serial, task.is_on_host)
        if ensemble.n_counted > self.options.budget:
            given = self.options.budget + self.description.reserve(task)
            given += 0 if self.finals is None else self.finals.most_evals
            count = ensemble.n_counted
            raise ValueError(f"max_evals is {given}, too few to evaluate the starts of {count} chains.")
        return ensemble
