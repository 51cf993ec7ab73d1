"""One traced call of a NumPy function: its operations, where it may fail, and what it could not do."""

import contextlib
import contextvars
import dataclasses
import itertools
import linecache
import sys
import traceback
import weakref
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import NamedTuple, NoReturn

import jax

from gsa_jax._limits import MOST_NUMPY_OPERATIONS

JAX_PACKAGES = {"jax", "jaxlib", "gsa_jax"}
NUMPY_PACKAGES = {"numpy", "scipy", "uarray"}  # SciPy's Fourier transforms are objects of the last.
_LIBRARIES = {*JAX_PACKAGES, *NUMPY_PACKAGES, "pandas", *sys.stdlib_module_names}


class Refusal(TypeError):
    """The function does something that a compiled program cannot. The message completes "it ..."."""


class Hazard(NamedTuple):
    """An operation at which NumPy raises an error for some inputs."""

    has_failed: jax.Array
    handlers: tuple[tuple[object, int], ...]  # The user's calls that lead to it, if their code has a `try`.
    line: str


@dataclasses.dataclass
class Recording:
    doomed: tuple[int, ...] = ()  # The indices of the hazards that are made to raise in this call.
    hazards: list[Hazard] = dataclasses.field(default_factory=list)
    refusal: Refusal | None = None  # Kept here, since the function may catch it and go on.
    # One for each operation on the input.
    values: list[weakref.ref] = dataclasses.field(default_factory=list)

    @property
    def has_survivors(self) -> bool:
        """Whether anything still holds a traced value."""
        return any(value() is not None for value in self.values)


_active: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)


def package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


def is_library(module: str | None) -> bool:
    package = package_of(module)
    return package in _LIBRARIES or package.startswith("_cython")  # The type of a compiled function.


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


def _scipy_call(frames: Iterable[tuple[FrameType, int]]) -> str | None:
    """The function of SciPy that the user's innermost line called, if any."""
    name = None
    for frame, _ in frames:
        module = frame.f_globals.get("__name__")
        if not is_library(module):
            break
        if package_of(module) == "scipy":
            name = frame.f_code.co_qualname
    return name


def refuse(construct: str) -> NoReturn:
    stack = list(traceback.walk_stack(sys._getframe()))
    if (name := _scipy_call(stack)) is not None:
        construct = f"calls SciPy's {name}, whose own code {construct}"
    refusal = Refusal(f"{construct}.{_users_line(stack)}")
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
    if len(recording.values) > MOST_NUMPY_OPERATIONS:
        refuse(
            f"passes the limit of {MOST_NUMPY_OPERATIONS:,} operations, beyond which compiling takes too "
            "long. A Python loop counts in every turn, and an operation on a whole array counts once"
        )


def _is_inside_call(entry: tuple[FrameType, int]) -> bool:
    frame, _ = entry
    return frame.f_globals.get("__name__") != "gsa_jax._numpy.branches"


def record_hazard(has_failed: jax.Array, error: Exception) -> None:
    """Note that NumPy would raise `error` here if the operation `has_failed`."""
    recording = _active.get()
    if recording is None:
        return
    stack = list(itertools.takewhile(_is_inside_call, traceback.walk_stack(sys._getframe())))
    frames = [frame for frame, _ in stack if not is_library(frame.f_globals.get("__name__"))]
    handlers = tuple((frame.f_code, frame.f_lasti) for frame in frames if frame.f_code.co_exceptiontable)
    is_doomed = len(recording.hazards) in recording.doomed
    recording.hazards.append(Hazard(has_failed, handlers, _users_line(stack)))
    if is_doomed:
        raise error


@contextlib.contextmanager
def recorded(doomed: tuple[int, ...] = ()) -> Iterator[Recording]:
    """Record one call. Its first refusal is raised at the end, even if the function caught it."""
    recording = Recording(doomed)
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
