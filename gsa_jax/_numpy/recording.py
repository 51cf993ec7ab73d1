"""One traced call of a NumPy function: its count of operations, and the first thing that it could not do."""

import contextlib
import contextvars
import dataclasses
import linecache
import sys
import traceback
import weakref
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import NoReturn

from gsa_jax._limits import MOST_NUMPY_OPERATIONS

JAX_PACKAGES = {"jax", "jaxlib", "gsa_jax"}
NUMPY_PACKAGES = {"numpy", "scipy"}
_LIBRARIES = {*JAX_PACKAGES, *NUMPY_PACKAGES, "pandas", *sys.stdlib_module_names}


class Refusal(TypeError):
    """The function does something that a compiled program cannot. The message completes "it ..."."""


@dataclasses.dataclass
class Recording:
    n_operations: int = 0
    refusal: Refusal | None = None  # Kept here, since the function may catch it and go on.
    values: list[weakref.ref] = dataclasses.field(
        default_factory=list
    )  # Each value that depends on the input.

    @property
    def has_survivors(self) -> bool:
        """Whether anything still holds a traced value."""
        return any(value() is not None for value in self.values)


_active: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)


def package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


def is_library(module: str | None) -> bool:
    return package_of(module) in _LIBRARIES


def _users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The first of the frames that is the user's, as a traceback would show it."""
    for frame, number in frames:
        if not is_library(frame.f_globals.get("__name__")):
            path = frame.f_code.co_filename
            source = linecache.getline(path, number).strip()
            return f'\n  File "{path}", line {number}, in {frame.f_code.co_name}\n    {source}'.rstrip()
    return ""


def refusal_for(error: Exception) -> Refusal:
    """The refusal that reports an error that the function raised while it was traced."""
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    summary = str(error).strip().partition("\n")[0]
    return Refusal(f"fails on traced values, with {type(error).__name__}: {summary}{_users_line(frames)}")


def refuse(construct: str) -> NoReturn:
    line = _users_line(traceback.walk_stack(sys._getframe()))
    refusal = Refusal(f"{construct}.{line}")
    recording = _active.get()
    if recording is not None and recording.refusal is None:
        recording.refusal = refusal
    raise refusal


def record_value(value: object) -> None:
    """Note a new value that depends on the input."""
    recording = _active.get()
    if recording is None:
        return
    recording.values.append(weakref.ref(value))
    recording.n_operations += 1
    if recording.n_operations > MOST_NUMPY_OPERATIONS:
        refuse(
            f"passes the limit of {MOST_NUMPY_OPERATIONS:,} operations, beyond which compiling takes too "
            "long. A Python loop counts in every turn, and an operation on a whole array counts once"
        )


@contextlib.contextmanager
def recorded() -> Iterator[Recording]:
    """Record one call. Its first refusal is raised at the end, even if the function caught it."""
    recording = Recording()
    token = _active.set(recording)
    try:
        yield recording
    except Exception:
        if recording.refusal is None:
            raise
    finally:
        _active.reset(token)
    if recording.refusal is not None:
        raise recording.refusal
