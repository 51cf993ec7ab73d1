"""Calls from a running program back to the thread that started it.

JAX runs callbacks on threads of its own. A relay hands each one to the caller's thread, which would
otherwise only wait. So the user's code sees its usual thread-local settings, Ctrl-C and debugger,
and its exceptions stay out of XLA. A program names its relay by a traced number, so one compiled
program serves every host function of the same shape.
"""

import functools
import itertools
import queue
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

Service = Callable[[np.ndarray], np.ndarray]

_relays: "weakref.WeakValueDictionary[int, Relay]" = weakref.WeakValueDictionary()
_handles = itertools.count(1)
_POLL_SECONDS = 0.05


class StopRun(Exception):
    """Raised on the host to end the run at once, as a callback would."""


class Relay:
    def __init__(self) -> None:
        self.handle = np.int32(next(_handles))
        self.services: dict[str, Service] = {}
        self.error: BaseException | None = None  # The first one that a service raised.
        self.deadline = np.inf  # On `time.monotonic`. Calls after it are skipped.
        self.has_skipped = False  # Skipped calls answer NaN, so the program's state is then no true one.
        self.is_closed = False
        self._requests: queue.SimpleQueue[tuple[str, np.ndarray, queue.SimpleQueue] | None] = (
            queue.SimpleQueue()
        )
        _relays[int(self.handle)] = self

    def halt(self, error: BaseException | None = None) -> None:
        self.error, self.deadline = self.error or error, -np.inf

    def may_call(self) -> bool:
        if time.monotonic() >= self.deadline:
            self.has_skipped = True
        return not self.has_skipped

    def serve(self, programs: Sequence[Future], seconds: float = np.inf) -> bool:
        """Answer calls until the programs end or the time is up. Returns whether they ended."""
        until = time.monotonic() + seconds
        for program in programs:
            program.add_done_callback(lambda _: self._requests.put(None))
        while not all(program.done() for program in programs):
            if time.monotonic() > until:
                return False
            try:
                request = self._requests.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if request is not None:
                name, values, reply = request
                answer = None
                try:
                    answer = self.services[name](values)
                finally:
                    reply.put(answer)
        return True

    def ask(self, name: str, values: np.ndarray) -> np.ndarray | None:
        """Called on JAX's thread. None if the caller has stopped answering."""
        reply: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        self._requests.put((name, values, reply))
        while True:
            try:
                return reply.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if self.is_closed:
                    return None

    def close(self) -> None:
        self.halt()
        self.is_closed = True


def _answer(name: str, context: Any, out: Any, handle: Any, values: Any) -> None:
    relay = _relays.get(int(np.asarray(handle)))
    answer = None if relay is None or relay.is_closed else relay.ask(name, np.asarray(values).copy())
    with np.errstate(over="ignore"):
        np.asarray(out)[...] = np.nan if answer is None else answer


def call_host(handle: jax.Array, name: str, values: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The answer of a relay's service, with this shape and the dtype of `values`. For CPU programs only."""
    # Unlike pure_callback, this builds no JAX arrays, which is slow and on JAX's threads rounds float64.
    answer = jax.ShapeDtypeStruct(shape, values.dtype)
    return buffer_callback(functools.partial(_answer, name), answer, vmap_method="sequential")(handle, values)
