"""Compiling and calling programs side by side.

Both release the interpreter's lock, so threads use every core. No setting of the process is changed.
"""

import concurrent.futures
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

from gsa_jax._arrays import PyTree
from gsa_jax._hardware import Width
from gsa_jax._problem.problem import Problem
from gsa_jax._programs import UNWANTED_BARRIER
from gsa_jax._run.plan import Plan
from gsa_jax._settings import applied, current_settings

Item = TypeVar("Item")
Output = TypeVar("Output")

_POLL_SECONDS = 0.05  # On some systems, a wait with no limit cannot be interrupted.


def wait_for(futures: list[concurrent.futures.Future]) -> None:
    while concurrent.futures.wait(futures, timeout=_POLL_SECONDS).not_done:
        pass


class Threads:
    """A pool whose tasks run under the JAX settings of the thread that made it. Settings are per thread."""

    def __init__(self, count: int) -> None:
        self._settings = current_settings()
        self._pool = concurrent.futures.ThreadPoolExecutor(count, thread_name_prefix="gsa_jax")

    def start(
        self, task: Callable[[Item], Output], items: Iterable[Item]
    ) -> list[concurrent.futures.Future[Output]]:
        def with_settings(item: Item) -> Output:
            with applied(self._settings):
                return task(item)

        return [self._pool.submit(with_settings, item) for item in items]

    def close(self) -> None:
        """Drop the tasks that have not begun, and do not wait for the others."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def options_for(plan: Plan, problem: Problem, width: Width) -> dict[str, Any]:
    return plan.hardware.compiler_options(
        n_calls=plan.n_calls,
        footprint=problem.traits.footprint,
        itemsize=problem.value_dtype.itemsize,
        is_arithmetic=problem.traits.is_arithmetic,
        width=width,
    )


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile, leaving out any option that XLA rejects."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA does not promise to keep its options, and these only add speed.
        known = {name: value for name, value in options.items() if name not in str(error)}
        if UNWANTED_BARRIER in str(error):
            known.pop("xla_disable_hlo_passes", None)
        if known == options:
            raise
        return compile_with(lowered, known)


class Program:
    """A jitted function, traced now and compiled in the background. A call waits for the compiler."""

    def __init__(
        self, function: jax.stages.Wrapped, arguments: PyTree, plan: Plan, problem: Problem, width: Width
    ) -> None:
        options = options_for(plan, problem, width)
        lowered = function.lower(*arguments)
        self.output_types = lowered.out_info
        self.step_seconds = math.inf  # As last measured, to size the first stage of the next run.
        pool = concurrent.futures.ThreadPoolExecutor(max_workers=1)
        self._compiled = pool.submit(compile_with, lowered, options)
        pool.shutdown(wait=False)

    @property
    def is_ready(self) -> bool:
        return self._compiled.done()

    def wait(self) -> None:
        wait_for([self._compiled])

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._compiled.result()(*arguments)
