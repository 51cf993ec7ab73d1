"""Processes or threads that evaluate a host function under the caller's settings, and end with the run.

A process runs the user's script up to its `__main__` guard, so it must be told of the globals that were
set after. Sending the function by value would do that too, but would lose whatever else the script sets
up, such as an open connection.
"""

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
import types
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

from gsa_jax._limits import available_cores
from gsa_jax._settings import Settings, applied, current_settings

Task = Callable[[Any], Any]
Map = Callable[[Task, Iterable[Any]], Iterable[Any]]
Wait = Callable[[], Any]  # Waits for the answer at one point, and returns it.

_PENDING_PER_WORKER = 2  # Points under way or queued. Few, so that a stopped run wastes little.

_worker: dict[str, Any] = {}  # In a worker process: the "barrier" that all share, and the task to "run".


def _is_script_a_file() -> bool:
    return os.path.isfile(getattr(sys.modules["__main__"], "__file__", ""))


def _can_be_spawned() -> bool:
    """A script that was read from standard input has a name but no file, so no worker could start."""
    main = sys.modules["__main__"]
    return _is_script_a_file() or not hasattr(main, "__file__") or main.__spec__ is not None


def _functions() -> Iterator[types.FunctionType]:
    """Those that the script defines, with the methods of its classes."""
    main = sys.modules["__main__"]
    for value in list(vars(main).values()):
        members = vars(value).values() if isinstance(value, type) else [value]
        for member in members:
            if isinstance(member, types.FunctionType) and member.__globals__.get("__name__") == main.__name__:
                yield member


def _names_in(code: types.CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)


def _is_data(value: object) -> bool:
    return not isinstance(value, types.ModuleType | types.FunctionType | type)


def _pickled_globals() -> dict[str, bytes]:
    """The data that the script's functions name, as far as it can be pickled."""
    if not _is_script_a_file():
        return {}
    names = vars(sys.modules["__main__"])
    used: set[str] = set()
    for function in _functions():
        used |= _names_in(function.__code__)
    pickled = {}
    for name in used & names.keys():
        if _is_data(names[name]) and not name.startswith("__"):
            with contextlib.suppress(Exception):
                pickled[name] = pickle.dumps(names[name])
    return pickled


def _restore_globals(pickled: dict[str, bytes]) -> None:
    """Set the script's globals in a worker.

    They are reached through a function, since a worker's `__main__` module holds only a copy of them.
    """
    function = next(_functions(), None)
    if function is None:
        return
    for name, content in pickled.items():
        with contextlib.suppress(Exception):
            function.__globals__[name] = pickle.loads(content)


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


def _begin_worker(lifeline: Connection, barrier: threading.Barrier) -> None:
    def end_with_the_run() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()  # Returns when the caller closes its end, or dies.
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller to handle.
    threading.Thread(target=end_with_the_run, daemon=True).start()
    _worker["barrier"] = barrier


def _load(pickled: bytes, script_globals: dict[str, bytes], settings: Settings) -> bool:
    """Whether the task could be read. Each worker waits for the others, so each takes one of these calls."""
    with contextlib.suppress(AttributeError, ImportError), applied(settings):
        _restore_globals(script_globals)
        _worker["run"] = functools.partial(_run, settings, pickle.loads(pickled))
    _worker["barrier"].wait()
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
    is_importable = b"__main__" not in pickled or _is_script_a_file()
    return pickled if is_importable and _can_be_spawned() else None


def _in_order(submit: Callable[[Any], Wait], count: int, _: Task, points: Iterable[Any]) -> Iterator[Any]:
    """A `Map` over `count` workers, once `submit` and `count` are bound. They already have the task."""
    pending: collections.deque[Wait] = collections.deque()
    for point in points:
        pending.append(submit(point))
        if len(pending) == _PENDING_PER_WORKER * count:
            wait = pending.popleft()
            yield wait()
    yield from (wait() for wait in pending)


def _outcome(future: Future) -> Any:
    answer = future.result()
    if isinstance(answer, _Failure):
        raise answer.rebuilt()
    return answer


def _load_all(pool: ProcessPoolExecutor, count: int, pickled: bytes, settings: Settings) -> bool:
    """Whether every worker could read the task."""
    try:
        loads = [pool.submit(_load, pickled, _pickled_globals(), settings) for _ in range(count)]
        are_loaded = [load.result() for load in loads]  # Waits for all, even after one has failed.
    except BrokenProcessPool as error:
        error.add_note('No worker started. In a script, call minimize under `if __name__ == "__main__":`.')
        raise
    return all(are_loaded)


@contextlib.contextmanager
def _processes(count: int, pickled: bytes, settings: Settings) -> Iterator[Map | None]:
    """Gives None if the workers cannot read the task."""
    context = multiprocessing.get_context("spawn")  # Forking is unsafe beside JAX's threads.
    lifeline, our_end = context.Pipe(duplex=False)
    barrier = context.Barrier(count)
    pool = ProcessPoolExecutor(count, context, initializer=_begin_worker, initargs=(lifeline, barrier))
    try:
        is_loaded = _load_all(pool, count, pickled, settings)

        def submit(point: Any) -> Wait:
            return functools.partial(_outcome, pool.submit(_work, point))

        yield functools.partial(_in_order, submit, count) if is_loaded else None
    finally:
        our_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def count_workers(workers: int | Map) -> int:
    if callable(workers):
        return 1
    return available_cores() if workers == -1 else workers


def _fill(future: Future, work: Callable[[], Any]) -> None:
    """Catches even SystemExit, at which a `ThreadPool` would lose the thread and never answer."""
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


@contextlib.contextmanager
def _threads(count: int, task: Task, settings: Settings) -> Iterator[Map]:
    # These are daemon threads, so a long evaluation does not hold up the interpreter's exit.
    with ThreadPool(count) as pool:

        def submit(point: Any) -> Wait:
            future: Future = Future()
            pool.apply_async(_fill, (future, functools.partial(_run, settings, task, point)))
            return future.result

        yield functools.partial(_in_order, submit, count)


class Workers(NamedTuple):
    map: Map
    are_processes: bool


@contextlib.contextmanager
def open_workers(count: int, task: Task) -> Iterator[Workers]:
    """Processes that are ready to work, or threads if the task cannot reach a process."""
    settings = current_settings()
    pickled = _pickled(task)
    if pickled is not None:
        with _processes(count, pickled, settings) as in_processes:
            if in_processes is not None:
                yield Workers(in_processes, are_processes=True)
                return
    with _threads(count, task, settings) as in_threads:
        yield Workers(in_threads, are_processes=False)
