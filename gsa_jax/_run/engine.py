"""The compiled scans of a run, and the threads that call them."""

import abc
import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Protocol

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._core.rules import count_steps
from gsa_jax._core.state import Block, Outcome, Run, Stage
from gsa_jax._problem.score import Score
from gsa_jax._programs import jitted, program_for
from gsa_jax._run.job import Job
from gsa_jax._run.plan import plan_from_host
from gsa_jax._run.sizing import check_history_fits
from gsa_jax._run.storage import Arrays
from gsa_jax._run.threads import Item, Output, Program, Threads, wait_for

_GRACE_SECONDS = 0.7  # After Ctrl-C, for a call under way to end.


class Prepared(Protocol):
    """One kernel, compiled or being compiled."""

    step_seconds: float

    @property
    def is_ready(self) -> bool: ...

    def wait(self) -> None: ...


class Engine(abc.ABC):
    """What the driver needs of whatever takes its stages. It may hold the blocks in any form."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.solver = dataclasses.replace(job.solver, seed=np.asarray(job.solver.seed))
        self.plan = plan_from_host(self.solver, job.hardware)
        self.has_history = job.options.history
        if self.has_history and job.options.has_fixed_length:
            check_history_fits(self.solver, count_steps(self.solver, job.options))
        self.is_interrupted = False
        self.is_cut = False  # Evaluations were left out, so the blocks hold the best point but no true state.

    @abc.abstractmethod
    def prepare(self, kernel: int, blocks: PyTree, stage: Stage) -> Prepared:
        """Begin to compile a kernel for blocks and stages of these types, unless that has been done."""

    @abc.abstractmethod
    def gather(self, blocks: PyTree, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        """Some fields of all blocks, as NumPy arrays."""

    @abc.abstractmethod
    def scatter(self, take: Callable[[np.ndarray], Block]) -> PyTree:
        """All blocks, in the form that this engine holds. `take` gives those with the given numbers."""

    @property
    def is_first_host(self) -> bool:
        return jax.process_index() == self.plan.hardware.devices[0].process_index

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over the hosts, so that all take the same decisions."""
        if not self.plan.hardware.spans_hosts:
            return list(values)
        from jax.experimental import multihost_utils

        by_host = multihost_utils.process_allgather(np.array(values, np.float32))
        return np.max(by_host, axis=0).tolist()

    def remembered(self, run: Run) -> Arrays:
        """What the engine itself must keep, for the run to go on from this state."""
        return {}

    def recall(self, arrays: Arrays) -> None:  # noqa: B027
        """Take over what `remembered` gave."""

    def close(self) -> None:  # noqa: B027
        """Let go of any threads."""


class ScanEngine(Engine):
    """Takes a stage as compiled scans. It holds the blocks as a list, with an entry for each call."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._placed_solver = self._place(self.solver, split=False)
        self._programs: dict[int, Program] = {}
        self._threads = Threads(min(self.plan.n_calls, self.plan.hardware.n_threads))

    def _place(self, tree: PyTree, *, split: bool) -> PyTree:
        sharding = self.plan.sharding(split=split)
        if not self.plan.hardware.spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, leaf.__getitem__),
            jax.device_get(tree),
        )

    def prepare(self, kernel: int, blocks: list[Block], stage: Stage) -> Program:
        plan = self.plan
        arguments = (self._placed_solver, blocks[0], stage)
        chosen = self.solver.kernels[kernel]
        has_history = self.has_history and chosen.has_records

        def build() -> Program:
            advance = functools.partial(
                plan.advance,
                kernel=kernel,
                length=plan.scan_length,
                is_whole=False,
                has_history=has_history,
            )
            whole = plan.sharding(split=False)
            function = jax.jit(advance, out_shardings=(plan.sharding(split=True), whole, whole))
            return Program(function, arguments, plan, self.solver.problem, chosen.program_width)

        if kernel not in self._programs:
            self._programs[kernel] = program_for((plan, kernel, has_history), arguments, build)
        return self._programs[kernel]

    def _share_out(self, task: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        calls = self._threads.start(task, items)
        try:
            wait_for(calls)
        except KeyboardInterrupt:
            self.is_interrupted = True
            # Hosts must stay in step, so there a call is never abandoned.
            grace = None if self.plan.hardware.spans_hosts else _GRACE_SECONDS
            if concurrent.futures.wait(calls, grace).not_done:
                raise
        return [call.result() for call in calls]

    def _join(self, parts: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *fields: np.concatenate(fields)[: self.solver.n_blocks], *parts)

    def advance(self, stage: Stage, blocks: list[Block]) -> Outcome:
        program = self._programs[int(stage.kernel)]

        def call(part: Block) -> tuple[Block, PyTree]:
            part, *outputs = program(self._placed_solver, part, stage)
            # Waiting first makes a failed allocation raise. Reading the outputs would hang.
            return part, jax.tree.map(np.asarray, jax.block_until_ready(outputs))

        called = self._share_out(call, blocks)
        advanced = [part for part, _ in called]
        report, accounts = self._join([outputs for _, outputs in called])
        spent, records = jax.tree.map(lambda field: field[:, : stage.n_steps], accounts)
        return Outcome(advanced, report, spent, records, stage.n_steps)

    def evaluate(self, position: AnyArray) -> Score:
        """Scores outside the search, which are not counted."""
        device = self.plan.hardware.local_devices[0]
        problem, position = jax.device_put((self.solver.problem, position), device)
        return jax.device_get(jitted(type(problem).evaluate, problem, position))

    def gather(self, blocks: list[Block], pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        if self.plan.hardware.is_cpu and len(self.plan.hardware.devices) == 1:
            blocks = jax.device_get(blocks)  # These are views, and so is whatever is picked from them.
        parts = [pick(part) for part in blocks]
        if self.plan.hardware.spans_hosts:
            from jax.experimental import multihost_utils

            parts = multihost_utils.process_allgather(parts, tiled=True)
        return self._join(parts)

    def scatter(self, take: Callable[[np.ndarray], Block]) -> list[Block]:
        parts = self._share_out(take, self.plan.block_numbers(self.solver))
        return [self._place(part, split=True) for part in parts]

    def close(self) -> None:
        self._threads.close()
