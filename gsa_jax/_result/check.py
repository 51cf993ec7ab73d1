"""Before a plain call returns: is the answer the user's own function's, outside every cache?"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._problem.comparison import Comparison, Outputs, Verdict, call_plainly, call_widely, worst_row
from gsa_jax._problem.narrowing import TINY, warn_of_underflow
from gsa_jax._problem.source import Source
from gsa_jax._problem.space import Space
from gsa_jax._problem.task import Task
from gsa_jax._problem.tracing import Function
from gsa_jax._settings import X64_ADVICE, warn

# From a flat point and its value to what is wrong with them.
Check = Callable[[np.ndarray, float], str | None]

# From the function's outputs to the nearest that the result allows.
Claim = Callable[[np.ndarray], np.ndarray]

# A way to evaluate a function afresh, and its outputs at the answer.
Reading = tuple[Outputs, np.ndarray]

_ADVICE = (
    "So it does something that a compiled program cannot, or what it reads changed during the run, or "
    "float32 is too coarse for it. Use gsa_jax.host_function, or turn on x64."
)
_NUMPY_ADVICE = (
    "That is with x as a NumPy array. With JAX's arrays they agree, so the function may hold data that 32 "
    f"bits cannot. {X64_ADVICE}"
)


def total_of(source: Source, output: PyTree) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(source.loss.total(source.rows(output)), float).ravel()


def _by_plain_calls(source: Source, space: Space, x: np.ndarray) -> Iterator[Reading]:
    """NumPy's arrays come first, since JAX compiles each operation that it meets outside a program."""

    def outputs(point: np.ndarray, *, with_jax: bool = False) -> np.ndarray:
        return total_of(source, call_plainly(source, space, point, with_jax=with_jax))

    if source.is_numpy:
        yield outputs, outputs(x)
        return
    with contextlib.suppress(Exception):  # It may need what only JAX's arrays have, such as `.at`.
        yield outputs, outputs(x)
    yield functools.partial(outputs, with_jax=True), outputs(x, with_jax=True)


def _by_new_traces(source: Source, function: Function, space: Space, x: np.ndarray) -> Iterator[Reading]:
    """For a function that a plain call would compile again. It is evaluated only if its trace has changed."""

    def traced() -> Function:
        return source.trace(space, needs_slopes=False).function

    def outputs(point: np.ndarray) -> np.ndarray:
        rows = np.asarray(traced().at(point[None]), float).ravel()
        return np.asarray(source.loss.total(rows), float).ravel()

    if not traced().is_same(function):
        yield outputs, outputs(x)


def _fault(
    source: Source, function: Function, space: Space, x: np.ndarray, claim: Claim, *, has_run_python: bool
) -> str | None:
    """How the function differs from the claim, if it does so in every reading."""
    if source.is_numpy or source.keeps_inputs or function.traits.is_small:
        readings = _by_plain_calls(source, space, x)
    elif has_run_python or function.traits.calls_host:
        readings = _by_new_traces(source, function, space, x)
    else:
        return None  # It was traced in this call, and none of the user's code has run since.

    difference = None
    for own, outputs in readings:
        verdict = Comparison(own, space, function.traits.eps).verdict(x, outputs, claim(outputs))
        if verdict is Verdict.IS_NOISY:
            warn(
                f"{source.name} is noisy: it gives another value in each call. The compiled program holds "
                "one draw of the noise. For a new draw in each evaluation, use gsa_jax.host_function "
                "with noisy=True.",
                RuntimeWarning,
            )
        if verdict is not Verdict.DIFFERS:
            if difference is not None:
                warn(f"{difference} {_NUMPY_ADVICE}", RuntimeWarning)
            return None
        difference = describe(source.name, outputs, claim(outputs))
    return None if difference is None else f"{difference} {_ADVICE}"


def describe(name: str, own: np.ndarray, claimed: np.ndarray) -> str:
    row = worst_row(own, claimed)
    if name == "fun":
        return f"Called at x, fun gives {own[row]:.9g}, where the search had {claimed[row]:.9g}."
    return f"Called at x, {name} gives {own[row]:.9g}, which is outside its limits."


def claims(task: Task, fun: float) -> list[Claim]:
    """For each of the task's functions. A constraint is claimed only to be within its limits."""
    found: list[Claim] = [lambda _: np.array([fun])]
    limits = task.problem.limits
    first_row = 0
    for function in task.functions[1:]:
        assert limits is not None
        rows = slice(first_row, first_row + function.output.size)
        lowest = np.ravel(limits.lower - limits.below)[rows]
        highest = np.ravel(limits.upper + limits.above)[rows]
        found.append(functools.partial(_within, lowest, highest))
        first_row = rows.stop
    return found


def _within(lowest: np.ndarray, highest: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(outputs), lowest, highest)


def check_underflow(task: Task) -> None:
    """For an objective that was all but 0 at every start. Calls in float64 tell whether it is meant to be."""
    if task.problem.value_dtype != np.float32 or not task.sources or not task.is_compiled:
        return
    source = task.sources[0]
    if source.is_numpy:  # Its answer is checked in float64 anyway.
        return
    with jax.enable_x64(True), contextlib.suppress(TypeError):  # Its dtypes may then not match.
        calls = (call_widely(source, task.space, point) for point in task.space.samples())
        sizes = np.abs([total_of(source, output) for output in calls])
        if 0 < sizes.max(where=sizes < np.inf, initial=0) < TINY:
            warn_of_underflow()


def first_fault(task: Task, x: np.ndarray, fun: float, *, has_run_python: bool) -> str | None:
    """How a function disagrees with a feasible answer, if one does."""
    for source, function, claim in zip(task.sources, task.functions, claims(task, fun), strict=False):
        if isinstance(function, Function) and task.is_repeatable(source):
            fault = _fault(source, function, task.space, x, claim, has_run_python=has_run_python)
            if fault is not None:
                return fault
    return task.own_fault(x, fun)


def broken_constraints(task: Task, x: np.ndarray) -> str | None:
    """Which of the compiled constraints an infeasible answer breaks."""
    _objective, *constraints = zip(task.sources, task.functions, claims(task, fun=np.nan), strict=False)
    sentences = []
    for source, function, claim in constraints:
        if not isinstance(function, Function):
            continue
        outputs = np.asarray(function.at(x[None]), float).ravel()
        allowed = claim(outputs)
        if (allowed != outputs).any():
            sentences.append(describe(source.name, outputs, allowed))
    return " ".join(sentences) or None


def rehearse_check(task: Task) -> None:
    """Compile the single operations that the plain calls of small JAX functions will need."""
    for source, function in zip(task.sources, task.functions, strict=True):
        if function.traits.is_small and not source.is_numpy and task.is_repeatable(source):
            next(_by_plain_calls(source, task.space, task.space.samples()[0]))
