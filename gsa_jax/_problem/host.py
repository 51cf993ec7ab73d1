"""Functions that JAX cannot trace, run on the host."""

import contextlib
import dataclasses
import functools
import math
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._problem.relay import Relay
from gsa_jax._problem.space import Space

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclasses.dataclass(frozen=True)
class HostFunction:
    function: Callable[..., Any]
    vectorized: bool
    workers: int | Map

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return self.function(x, *args)


def host_function(f: Callable[..., Any], vectorized: bool = False, workers: int | Map = 1) -> HostFunction:
    """Mark an objective or constraint as ordinary Python, to be called with NumPy arrays.

    Pass the result straight to `minimize` or `Constraint`. Such calls are dear, so `minimize` then
    defaults to few chains and a small budget, and polishes with finite differences.

    Args:
        f: Called as `f(x, *args)`, once for each counted evaluation.
        vectorized: `f` takes n points along a leading axis, shape (n, D), and returns n values.
        workers: How many points to evaluate at once (-1 for all cores), or a map-like callable such
            as `Pool.map`. A count starts processes, so a script needs its `__main__` guard. If `f`
            cannot be sent to a process, as a lambda cannot, threads are used.

    >>> result = gsa.minimize(gsa.host_function(lambda x: math.cos(x[0])), [(0, 6)])
    >>> print(f"{result.x[0]:.2f}")
    3.14
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {f!r}.")
    if not callable(workers) and (not isinstance(workers, int) or (workers < 1 and workers != -1)):
        raise ValueError(f"workers must be a positive count, -1 or a map-like callable, got {workers!r}.")
    if vectorized and workers != 1:
        raise ValueError("A vectorized function gets all points in one call, so workers must be 1.")
    return HostFunction(f, bool(vectorized), workers)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _call(function: Callable[..., Any], args: tuple, x: PyTree) -> Any:
    return function(x, *args)


def _can_reach_a_process(task: Callable[..., Any]) -> bool:
    try:
        pickled = pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    # A new process cannot import what a notebook or a prompt defined.
    return b"__main__" not in pickled or os.path.isfile(getattr(sys.modules["__main__"], "__file__", ""))


@contextlib.contextmanager
def _open_map(workers: int | Map, task: Callable[..., Any]) -> Iterator[Map]:
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    count = available_cores() if workers == -1 else workers
    # Forking is unsafe beside JAX's threads. Ctrl-C is for the caller to handle, not the workers.
    pool = (
        ProcessPoolExecutor(
            count, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )
        if _can_reach_a_process(task)
        else ThreadPoolExecutor(count)
    )
    try:
        yield pool.map
    except BrokenProcessPool as error:
        error.add_note('A worker died. In a script, call minimize under `if __name__ == "__main__":`.')
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class HostEvaluator:
    """Evaluates one host function on batches of positions, for the length of one run."""

    def __init__(self, name: str, host: HostFunction, args: tuple, space: Space, relay: Relay) -> None:
        self.name, self._host, self._space, self._relay = name, host, space, relay
        self._task = functools.partial(_call, host.function, args)
        self._map: Map = map
        self.shape: tuple[int, ...] = ()
        self.skipped = 0

    def discover_shape(self, position: np.ndarray) -> None:
        """Learn what a constraint returns, from one call at a position (D, 1)."""
        flat = self._space.box.decode(position).T
        answer = np.asarray(
            self._task(self._space.layout.unflatten(flat if self._host.vectorized else flat[0]))
        )
        self.shape = answer.shape[1:] if self._host.vectorized else answer.shape

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with _open_map(self._host.workers, self._task) as self._map:
            self._relay.services[self.name] = self._evaluate
            yield

    def _checked(self, answer: Any, count: int) -> np.ndarray:
        values, size = np.asarray(answer), count * math.prod(self.shape)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return real numbers, but returned {answer!r}.")
        if values.size != size:
            wanted = "a scalar" if size == 1 else f"{size} values"
            hint = " With vectorized=True each row of its input is a point." * self._host.vectorized
            raise ValueError(f"{self.name} must return {wanted}, but returned shape {values.shape}.{hint}")
        return values.reshape(count, -1)

    def _evaluate(self, positions: np.ndarray) -> np.ndarray:
        """Outputs (size, n) at positions (D, n). Once the run is halted, the rest are NaN."""
        flat, unflatten = self._space.box.decode(positions).T.copy(), self._space.layout.unflatten
        count, done = len(flat), 0
        outputs = np.full((count, math.prod(self.shape)), np.nan)
        try:
            if self._relay.may_call() and self._host.vectorized:
                outputs[:], done = self._checked(self._task(unflatten(flat)), count), count
            elif self._relay.may_call():
                for answer in self._map(self._task, [unflatten(row) for row in flat]):
                    outputs[done] = self._checked(answer, 1)
                    done += 1
                    # A batch from the user's own map is already paid for.
                    if done < count and not callable(self._host.workers) and not self._relay.may_call():
                        break
        except BaseException as error:
            self._relay.halt(error)
            self._relay.has_skipped = True
        self.skipped += count - done
        return outputs.T
