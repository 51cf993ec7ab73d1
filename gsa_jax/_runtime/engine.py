"""The compiled programs of a search, and the threads that call them."""

import abc
import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._limits import available_cores
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._runtime import block
from gsa_jax._runtime.block import Block, Polished, Search, Stepped
from gsa_jax._runtime.compiler import Compiler, cpu_options, jitted, program_for
from gsa_jax._runtime.plan import Plan
from gsa_jax._runtime.run import Report
from gsa_jax._runtime.schedule import longest_gap
from gsa_jax._settings import applied, current_settings

_SHORT_SCAN = 8
_GRACE_SECONDS = 0.7  # After Ctrl-C, for a call under way to end.


class Request(NamedTuple):
    """Points whose outputs a run is waiting for."""

    position: np.ndarray  # (D, n)
    purpose: str  # "walk", "polish", "descend" or "probe".


_Value = TypeVar("_Value")
# Work that may stop to ask the host. It is sent a row of outputs for each point, or for the first few.
Asking = Generator[Request, np.ndarray, _Value]


@dataclasses.dataclass
class Programs:
    compiled: dict[Hashable, Any]
    step_seconds: float = math.inf  # As last measured, to size the next run's first scan.


class Engine(abc.ABC):
    """Takes steps and polishes for the driver. It may hold the blocks in any form."""

    programs: Programs

    def __init__(self, plan: Plan, search: Search, has_history: bool) -> None:
        self.plan, self.search, self.has_history = plan, search, has_history
        self.is_interrupted = False
        self.n_evaluated = 0  # On the host, in this call.
        self.is_cut = False  # Evaluations were left out, so the blocks hold the best point but no true state.

    @property
    def scan_length(self) -> int:
        """An accelerator pays in full for a skipped step, so its scans are short."""
        return longest_gap(self.search) if self.plan.is_serial else _SHORT_SCAN

    @abc.abstractmethod
    def advance(
        self, blocks: Any, first: int, last: int, horizon: int
    ) -> Asking[tuple[Any, Report, Stepped]]:
        """Take steps. What they did has an entry for each whole one."""

    @abc.abstractmethod
    def polish(
        self, blocks: Any, step: int, budget: int, is_last: bool
    ) -> Asking[tuple[Any, Report, Polished]]: ...

    @abc.abstractmethod
    def evaluate(self, position: AnyArray) -> Asking[Score]:
        """Scores outside the search, which are not counted."""

    @abc.abstractmethod
    def gather(self, blocks: Any, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        """Some fields of all blocks, as NumPy arrays."""

    @abc.abstractmethod
    def scatter(self, take: Callable[[np.ndarray], Block]) -> Any:
        """The blocks, from a function of their numbers."""

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over the hosts, so that all take the same decisions."""
        if not self.plan.spans_hosts:
            return list(values)
        from jax.experimental import multihost_utils

        return np.max(multihost_utils.process_allgather(np.array(values, np.float32)), axis=0).tolist()

    def close(self) -> None:  # noqa: B027
        """Let go of any threads."""


class ScanEngine(Engine):
    """For JAX functions: each group of blocks is one call of a jitted scan."""

    def __init__(self, plan: Plan, search: Search, has_history: bool) -> None:
        super().__init__(plan, search, has_history)
        self._settings, self._placed = current_settings(), self._place(search, split=False)
        self._pool = concurrent.futures.ThreadPoolExecutor(min(plan.n_groups, available_cores()), "gsa_jax")
        self.programs: Programs

    def _compile(self, group: Block) -> Programs:
        plan, compiler = self.plan, Compiler(cpu_options(self.plan, self.search.problem))
        whole, split, number = plan.sharding(split=False), plan.sharding(split=True), np.int32(0)

        def submit(name: str, function: Callable[..., Any], *arguments: Any) -> None:
            program = jax.jit(
                functools.partial(plan.over_blocks, function), out_shardings=(split, whole, whole)
            )
            compiler.submit(name, program, self._placed, group, *arguments)

        advance = functools.partial(block.advance, length=self.scan_length, has_history=self.has_history)
        submit("advance", advance, number, number, number)
        if self.search.polisher is not None:
            submit("polish", block.polish, number, number, np.False_)
        return Programs(compiler.programs())

    def _place(self, tree: PyTree, *, split: bool) -> PyTree:
        sharding = self.plan.sharding(split=split)
        if not self.plan.spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, leaf.__getitem__),
            jax.device_get(tree),
        )

    def _share_out(self, task: Callable[[Any], Any], items: Any) -> list[Any]:
        def with_settings(item: Any) -> Any:
            with applied(self._settings):  # They belong to a thread.
                return task(item)

        calls = [self._pool.submit(with_settings, item) for item in items]
        try:
            while concurrent.futures.wait(calls, timeout=0.05).not_done:
                pass
        except KeyboardInterrupt:
            self.is_interrupted = True
            # Hosts must stay in step, so there a call is never abandoned.
            if concurrent.futures.wait(calls, None if self.plan.spans_hosts else _GRACE_SECONDS).not_done:
                raise
        return [call.result() for call in calls]

    def _join(self, groups: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *fields: np.concatenate(fields)[: self.search.n_blocks], *groups)

    def _apply(self, name: str, groups: list[Block], *shared: Any) -> tuple[list[Block], Report, Any]:
        def call(group: Block) -> tuple[Block, Any]:
            # Waiting first makes a failed allocation raise. Reading the outputs would hang.
            group, *outputs = jax.block_until_ready(
                self.programs.compiled[name](self._placed, group, *shared)
            )
            return group, jax.tree.map(np.asarray, outputs)

        called = self._share_out(call, groups)
        report, output = self._join([outputs for _, outputs in called])
        return [group for group, _ in called], report, output

    def advance(
        self, blocks: Any, first: int, last: int, horizon: int
    ) -> Asking[tuple[Any, Report, Stepped]]:
        blocks, report, stepped = self._apply("advance", blocks, *np.array([first, last, horizon], np.int32))
        yield from ()
        return blocks, report, jax.tree.map(lambda field: field[:, : last - first + 1], stepped)

    def polish(
        self, blocks: Any, step: int, budget: int, is_last: bool
    ) -> Asking[tuple[Any, Report, Polished]]:
        yield from ()
        return self._apply("polish", blocks, np.int32(step), np.int32(budget), np.bool(is_last))

    def evaluate(self, position: AnyArray) -> Asking[Score]:
        yield from ()
        device = next(device for device in self.plan.devices if device.process_index == jax.process_index())
        return jax.device_get(
            jitted(Problem.evaluate, *jax.device_put((self.search.problem, position), device))
        )

    def gather(self, blocks: Any, pick: Callable[[Block], PyTree] = lambda block: block) -> PyTree:
        groups = [pick(group) for group in blocks]
        if self.plan.spans_hosts:
            from jax.experimental import multihost_utils

            groups = multihost_utils.process_allgather(groups, tiled=True)
        return self._join(groups)

    def scatter(self, take: Callable[[np.ndarray], Block]) -> list[Block]:
        groups = self._share_out(take, self.plan.groups(self.search))
        groups = [self._place(group, split=True) for group in groups]
        name = self.plan, self.has_history
        self.programs = program_for(name, (self._placed, groups[0]), lambda: self._compile(groups[0]))
        return groups

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
