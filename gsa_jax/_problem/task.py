"""From the user's functions to a `Problem`, with what is needed to state its answer in the user's terms."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, float_dtype, is_traced, is_under_trace
from gsa_jax._problem.comparison import call_plainly
from gsa_jax._problem.constraints import Constraint, ConstraintLimits, build_limits
from gsa_jax._problem.narrowing import check_narrowing
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.source import Objective, PreparedSource, Source
from gsa_jax._problem.space import Space
from gsa_jax._problem.tracing import Function
from gsa_jax._problem.traits import Traits
from gsa_jax._programs import jitted_with_barriers
from gsa_jax._settings import solver_settings


class Evaluator(Protocol):
    """A function of a flat point, ready to be called."""

    @property
    def output(self) -> jax.ShapeDtypeStruct: ...

    @property
    def traits(self) -> Traits: ...

    def at(self, points: AnyArray) -> AnyArray:
        """Its outputs at points (n, D), outside the search."""


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    space: Space
    objective: Objective
    sources: list[Source]  # The objective, then each constraint.
    functions: list[Any]  # An `Evaluator` for each source.
    data: PyTree  # The arguments of each source.
    stated_limits: ConstraintLimits | None = None  # Before their tolerances were put in the outputs' units.

    has_exact_values: ClassVar[bool] = False  # `reported` gives values free of the search's rounding.
    never_finite_advice: ClassVar[str | None] = None
    is_on_host: ClassVar[bool] = False  # The search's own loop runs there, and not only a function.

    @property
    def n_workers(self) -> int | None:
        """If points are evaluated one by one, how many at a time. Then only evaluations take time."""
        return None

    @property
    def is_serial(self) -> bool:
        return self.n_workers is not None

    @property
    def n_early_evals(self) -> int:
        """Calls of the objective that were made to set up the problem."""
        return 0

    @property
    def is_compiled(self) -> bool:
        """Whether the objective runs inside the compiled program."""
        return True

    def is_repeatable(self, source: Source) -> bool:
        """Whether a second call should give the same outputs. Only the objective may be noisy."""
        return not (self.problem.is_noisy and source is self.sources[0])

    def own_fault(self, x: np.ndarray, fun: float) -> str | None:
        """How a function that is not compiled disagrees with a feasible answer, if one does."""
        return None

    def decode(self, position: AnyArray) -> AnyArray:
        """The user's values at positions (D, n), to the bit as the objective saw them."""
        return self.space.box.decode(position)

    def reported(self, values: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Points (n, D) and their values, as the user should see them."""
        return values, fun

    def with_derivatives(self, x: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The answer as a function of all that defines the problem."""
        return x, fun

    def whole_output(self) -> Callable[[AnyArray], PyTree]:
        """A function from a flat point to all that the user's function returns there."""
        function, shapes = self.sources[0].trace_whole(
            self.space, pick=lambda output: output, needs_slopes=False
        )

        def output_at(x: AnyArray) -> PyTree:
            with solver_settings():
                leaves = jitted_with_barriers(Function.outputs, function, x)
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        return output_at


SomeTask = TypeVar("SomeTask", bound=Task)


def _usual_sizes(source: Source, function: Evaluator, space: Space, constraint: Constraint) -> np.ndarray:
    """The largest of each output at a few fixed points, or NaN where learning it would take a compilation."""
    sizes = np.full(math.prod(function.output.shape), np.nan)
    is_cheap = source.is_numpy or function.traits.is_small or not isinstance(function, Function)
    if constraint.tol is not None or not is_cheap or is_traced(space, function) or is_under_trace():
        return sizes
    for point in space.samples():
        with contextlib.suppress(Exception):  # The search will meet the error too, if it matters.
            outputs = _outputs_at(source, function, space, point)
            sizes = np.fmax(sizes, np.where(np.isfinite(outputs), np.abs(outputs), np.nan))
    return sizes


def _outputs_at(source: Source, function: Evaluator, space: Space, point: np.ndarray) -> np.ndarray:
    if isinstance(function, Function):
        return source.rows(call_plainly(source, space, point))
    return np.ravel(function.at(point[None]))


def build_task(
    kind: type[SomeTask],
    objective: Objective,
    constraints: list[Constraint],
    space: Space,
    prepare: Callable[[Source, Space], PreparedSource],
) -> SomeTask:
    if not callable(objective.fun):
        raise TypeError(f"fun must be callable, got {objective.fun!r}.")
    prepared = [prepare(source, space) for source in Source.of(objective, constraints)]
    functions = [function for _, function in prepared]
    for source, function in prepared:
        if isinstance(function, Function):
            check_narrowing(source.name, (source.fun, source.arguments), function)

    dtypes = space.box.dtype, *(function.output.dtype for function in functions)
    value_dtype = float_dtype(*(np.zeros((), dtype) for dtype in dtypes))
    objective_shape, *constraint_shapes = (function.output.shape for function in functions)
    stated_limits = None
    limits = None
    if constraints:
        stated_limits = build_limits(constraints, constraint_shapes, value_dtype)
        pairs = zip(prepared[1:], constraints, strict=True)
        sizes = [_usual_sizes(*prepared_source, space, constraint) for prepared_source, constraint in pairs]
        limits = stated_limits.in_units_of(np.concatenate(sizes))
    problem = Problem(
        box=space.box,
        functions=[function for function in functions if isinstance(function, Function)],
        limits=limits,
        loss=objective.loss,
        value_dtype=value_dtype,
        n_rows=math.prod(objective_shape),
        traits=functools.reduce(Traits.joined, (function.traits for function in functions)),
    )
    sources = [source for source, _ in prepared]
    data = [source.arguments for source in sources]
    return kind(problem, space, objective, sources, functions, data, stated_limits)
