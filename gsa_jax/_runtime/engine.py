"""Compiled programs for a search, and the threads that call them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.inspection import RecentCache
from gsa_jax._problem.packing import signature
from gsa_jax._problem.problem import HostSide, Problem
from gsa_jax._problem.score import Score
from gsa_jax._runtime.compiler import compile_with, cpu_options
from gsa_jax._runtime.plan import Plan
from gsa_jax._search import block
from gsa_jax._search.block import Record, Search
from gsa_jax._search.tally import Tally, merge_tallies

_GRACE_SECONDS = 0.7  # After Ctrl-C, for a call under way to end.


@dataclasses.dataclass
class Programs:
    compiled: dict[Callable[..., Any], Any]
    seconds_per_tick: float | None = None  # As last measured, to size the next run's first call.


_programs = RecentCache(32)


def _compile(plan: Plan, search: Search, indices: jax.Array) -> Programs:
    """Each program compiles on a thread while the next one is traced."""
    whole, split = plan.sharding(split=False), plan.sharding(split=True)
    options = cpu_options(plan, search.problem)
    number, flag = (jax.ShapeDtypeStruct((), dtype, sharding=whole) for dtype in (np.int32, np.bool))
    pending = {}
    with ThreadPoolExecutor(3) as pool:

        def submit(function: Callable[..., Any], *arguments: Any) -> PyTree:
            program = jax.jit(functools.partial(plan.over_blocks, function), out_shardings=(split, whole))
            lowered = program.lower(search, *arguments)
            pending[function] = pool.submit(compile_with, lowered, options)
            return jax.tree.map(
                lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype, sharding=split), lowered.out_info[0]
            )

        blocks = submit(block.start, indices)
        submit(block.advance, blocks, number, number, number)
        if search.polisher is not None:
            submit(block.polish, blocks, number, number, flag)
    return Programs({function: future.result() for function, future in pending.items()})


class Engine:
    """Applies the functions of `block` to all parts of one run."""

    def __init__(self, plan: Plan, search: Search, host: HostSide, pool: ThreadPoolExecutor) -> None:
        self.plan, self.search, self.relay, self._pool = plan, search, host.relay, pool
        self._placed = self._place(search, split=False)
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self.indices = [self._place(part, split=True) for part in plan.indices(search)]
        key = plan, signature(self._placed)
        self.programs: Programs = _programs.get(key, lambda: _compile(plan, self._placed, self.indices[0]))

    def _place(self, tree: PyTree, *, split: bool) -> PyTree:
        sharding = self.plan.sharding(split=split)
        if not self.plan.spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, leaf.__getitem__),
            jax.device_get(tree),
        )

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future:
        def with_settings() -> Any:
            with jax.enable_x64(self._x64):  # The setting belongs to a thread.
                return task(*arguments)

        return self._pool.submit(with_settings)

    def _call(self, function: Callable[..., Any], part: PyTree, shared: tuple) -> tuple:
        blocks, report = self.programs.compiled[function](self._placed, part, *shared)
        return blocks, jax.tree.map(np.asarray, report)

    def _join(self, parts: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *fields: np.concatenate(fields)[: self.search.n_blocks], *parts)

    def _wait(self, calls: list[Future]) -> None:
        try:
            self.relay.serve(calls)
        except KeyboardInterrupt as interrupt:
            self.relay.halt(interrupt)
            # Hosts must stay in step, so there a call is never abandoned.
            if not self.relay.serve(calls, np.inf if self.plan.spans_hosts else _GRACE_SECONDS):
                raise

    def apply(
        self, function: Callable[..., Any], parts: list[PyTree], *shared: Any
    ) -> tuple[list[PyTree], Tally, Record]:
        calls = [self._submit(self._call, function, part, shared) for part in parts]
        self._wait(calls)
        parts, reports = map(list, zip(*(call.result() for call in calls), strict=True))
        tallies, records = self._join(reports)
        return parts, merge_tallies(self.search, tallies), records

    def evaluate(self, position: AnyArray) -> Score:
        """Scores outside the search, which are not counted."""
        call = self._submit(lambda: jax.device_get(jax.jit(Problem.evaluate)(self.search.problem, position)))
        self._wait([call])
        if self.relay.error is not None:
            raise self.relay.error
        return call.result()

    def gather(self, parts: list[PyTree]) -> PyTree:
        """All blocks, as NumPy arrays."""
        if self.plan.spans_hosts:
            parts = multihost_utils.process_allgather(parts, tiled=True)
        return self._join(jax.tree.map(np.asarray, parts))

    def scatter(self, blocks: PyTree) -> list[PyTree]:
        return [
            self._place(jax.tree.map(lambda field, part=part: field[part], blocks), split=True)
            for part in self.plan.indices(self.search)
        ]

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over the hosts, so that all take the same decisions."""
        if not self.plan.spans_hosts:
            return list(values)
        return np.max(multihost_utils.process_allgather(np.array(values, np.float32)), axis=0).tolist()


@contextlib.contextmanager
def open_engine(plan: Plan, search: Search, host: HostSide) -> Iterator[Engine]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.set_mesh(None))  # The plan has a mesh of its own.
        pool = ThreadPoolExecutor(plan.n_parts, "gsa_jax")
        stack.callback(pool.shutdown, wait=False)
        stack.callback(host.relay.close)
        for evaluator in host.evaluators:
            stack.enter_context(evaluator.open())
        yield Engine(plan, search, host, pool)
