"""Processes or threads that evaluate a host function under the caller's settings, and end with the run."""

import collections
import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

from gsa_jax._limits import available_cores
from gsa_jax._settings import Settings, applied, current_settings

Task = Callable[[Any], Any]
Map = Callable[[Task, Iterable[Any]], Iterable[Any]]

_worker: dict[str, Any] = {}  # In a worker process: its task and settings.


class _Failure(NamedTuple):
    """An exception in parts, since pickle rebuilds one by calling its class, which often fails."""

    parts: bytes | None
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        text = "".join(traceback.format_exception(error))
        try:
            return cls(pickle.dumps((type(error), error.args, vars(error), error.__reduce__())), text)
        except Exception:
            return cls(None, text)

    def rebuilt(self) -> BaseException:
        try:
            kind, args, attributes, (build, arguments, *_) = pickle.loads(self.parts or b"")
        except Exception:
            return RuntimeError(f"The function failed in a worker process:\n{self.text}")
        try:
            error = build(*arguments)
        except Exception:
            error = kind.__new__(kind)
        error.args = args
        vars(error).update(attributes)
        error.__cause__ = RuntimeError(f"In a worker process:\n{self.text}")
        return error


def _run(settings: Settings, task: Task, point: Any) -> Any:
    with applied(settings):
        return task(point)


def _begin_worker(lifeline: Any, everyone: Any) -> None:
    def end_with_the_run() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()  # Returns when the caller closes its end, or dies.
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller to handle.
    threading.Thread(target=end_with_the_run, daemon=True).start()
    _worker["everyone"] = everyone


def _load(pickled: bytes, settings: Settings) -> bool:
    """Whether the task could be read. Each worker waits for the others, so each takes one of these calls."""
    with contextlib.suppress(AttributeError, ImportError), applied(settings):
        _worker["run"] = functools.partial(_run, settings, pickle.loads(pickled))
    _worker["everyone"].wait()
    return "run" in _worker


def _work(point: Any) -> Any:
    try:
        return _worker["run"](point)
    except BaseException as error:
        return _Failure.of(error)


def _pickled(task: Task) -> bytes | None:
    try:
        pickled = pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    # A new process cannot import what a notebook or a prompt defined.
    is_importable = b"__main__" not in pickled or os.path.isfile(
        getattr(sys.modules["__main__"], "__file__", "")
    )
    return pickled if is_importable else None


def _in_order(
    submit: Callable[[Any], Callable[[], Any]], count: int, _: Task, points: Iterable[Any]
) -> Iterator[Any]:
    """Keeps few points waiting, so that little is begun that a stopped run would not count."""
    pending: collections.deque[Callable[[], Any]] = collections.deque()
    for point in points:
        pending.append(submit(point))
        if len(pending) == 2 * count:
            yield pending.popleft()()
    yield from (wait() for wait in pending)


def _outcome(future: Any) -> Any:
    answer = future.result()
    if isinstance(answer, _Failure):
        raise answer.rebuilt()
    return answer


@contextlib.contextmanager
def _processes(count: int, pickled: bytes, settings: Settings) -> Iterator[Map | None]:
    context = multiprocessing.get_context("spawn")  # Forking is unsafe beside JAX's threads.
    lifeline, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, _begin_worker, (lifeline, context.Barrier(count)))
    try:
        try:
            is_loaded = all(list(pool.map(_load, [pickled] * count, [settings] * count)))
        except BrokenProcessPool as error:
            error.add_note(
                'No worker started. In a script, call minimize under `if __name__ == "__main__":`.'
            )
            raise

        def submit(point: Any) -> Callable[[], Any]:
            return functools.partial(_outcome, pool.submit(_work, point))

        yield functools.partial(_in_order, submit, count) if is_loaded else None
    finally:
        our_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def count_workers(workers: int | Map) -> int:
    return 1 if callable(workers) else available_cores() if workers == -1 else workers


@contextlib.contextmanager
def open_workers(count: int, task: Task) -> Iterator[Map]:
    """Processes that are ready to work, or threads if the task cannot reach a process."""
    settings, pickled = current_settings(), _pickled(task)
    if pickled is not None:
        with _processes(count, pickled, settings) as in_processes:
            if in_processes is not None:
                yield in_processes
                return
    # These are daemon threads, so a long evaluation does not hold up the interpreter's exit.
    with ThreadPool(count) as pool:
        yield functools.partial(_in_order, lambda x: pool.apply_async(_run, (settings, task, x)).get, count)
