"""Functions that JAX cannot trace, run on the host."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, ClassVar

import jax
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._host.workers import Map, Workers
from gsa_jax._problem.traits import Traits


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
    is_count = isinstance(workers, numbers.Integral) and (workers >= 1 or workers == -1)
    if not (callable(workers) or is_count):
        raise ValueError(f"workers must be a positive count, -1 or a map-like callable, got {workers!r}.")
    if vectorized and workers != 1:
        raise ValueError("A vectorized function gets all points in one call, so workers must be 1.")
    return HostFunction(f, bool(vectorized), workers if callable(workers) else int(workers))


class EscapedStop(Exception):
    """Carries the function's StopIteration past iterators, which would take it for their own end."""


class unwrapped_stop:
    """A context that turns an `EscapedStop` back into the function's own StopIteration.

    It is a class because a `contextmanager` is a generator, which cannot raise StopIteration.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, EscapedStop):
            raise error.args[0] from None


def _call(function: Callable[..., Any], args: tuple, convert: Callable[[Any], Any] | None, x: PyTree) -> Any:
    try:
        answer = function(x, *args)
    except StopIteration as error:
        raise EscapedStop(error) from error
    return answer if convert is None else convert(answer)


def as_rows(name: str, answer: Any, count: int, shape: tuple[int, ...]) -> np.ndarray:
    """What came back for `count` points, checked, with a row for each."""
    values = np.asarray(answer)
    size = count * math.prod(shape)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, but returned {answer!r}.")
    if values.size != size:
        wanted = "a scalar" if size == 1 else f"{size} values"
        hint = " With vectorized=True each row of its input is a point." if count > 1 else ""
        raise ValueError(f"{name} must return {wanted}, but returned shape {values.shape}.{hint}")
    return values.reshape(count, -1)


@dataclasses.dataclass
class HostCall:
    """A host function with its arguments, for the length of one run."""

    name: str
    host: HostFunction
    args: tuple
    unflatten: Callable[[np.ndarray], PyTree]
    dtype: np.dtype
    convert: Callable[[Any], Any] | None = None  # Picks the numbers out of what the function returns.
    shape: tuple[int, ...] = ()  # Of the function's numbers at one point.
    workers: Workers | None = None  # Once they have started.

    traits: ClassVar[Traits] = Traits()

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    @property
    def task(self) -> Callable[[PyTree], Any]:
        return functools.partial(_call, self.host.function, self.args, self.convert)

    def learn_shape(self, flat: np.ndarray) -> None:
        """Set `shape` by calling the function at one point, given as (1, D)."""
        if self.host.vectorized:
            self.shape = np.shape(self.task(self.unflatten(flat)))[1:]
        else:
            self.shape = np.shape(self.task(self.unflatten(flat[0])))

    def answers(self, flat: np.ndarray) -> Iterator[np.ndarray]:
        """The outputs at points (n, D), in order, as they come. No point is begun after the reader stops."""
        if self.host.vectorized:
            yield as_rows(self.name, self.task(self.unflatten(flat)), len(flat), self.shape)
            return
        points = [self.unflatten(row) for row in flat]
        if callable(self.host.workers):
            answers = list(self.host.workers(self.task, points))
            if len(answers) != len(points):
                raise ValueError(f"workers returned {len(answers)} results for {len(points)} points.")
            yield np.concatenate([as_rows(self.name, answer, 1, self.shape) for answer in answers])
            return
        lazy_map = map if self.workers is None else self.workers.map
        for answer in lazy_map(self.task, points):
            yield as_rows(self.name, answer, 1, self.shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The outputs at all the points."""
        with unwrapped_stop():
            return np.concatenate(list(self.answers(points)))

    def whole_output(self, flat: np.ndarray) -> PyTree:
        """All that the function returns at one point."""
        if not self.host.vectorized:
            return self.host(self.unflatten(flat), *self.args)
        batch = self.host(self.unflatten(flat[None]), *self.args)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch)
