"""A function's outputs and Jacobian near the answer: JAX's where it has one, and else by differences."""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._continuous.descents import differences
from gsa_jax._continuous.descents.slopes import with_jacobian
from gsa_jax._fits.ranges import Ranges
from gsa_jax._problem.task import Evaluator
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import compile_ahead, jitted_with_barriers
from gsa_jax._settings import solver_settings

N_STEP_SIZES = 16  # To try for each parameter's differences.
_LONGEST_STEP = 0.02  # Of a parameter's range. Longer steps would meet both bounds, and so be the same step.
_SHORTEST_STEP = 16  # In roundings of the parameter.
_WIDEST_RATIO = 100.0  # Between one step and the next.
_NEGLIGIBLE = 1e-9  # Of a parameter's scale. A smaller parameter is rounded as if it were this large.
_LEAST_SIZE = 1e-2  # The same, for the guess at a good step.
_MOST_ERROR = 1e-3  # A column of differences that is less sure says nothing of the others.
_USELESS_ERROR = 0.2  # A column that is less sure is taken for 0, so that its parameter is undetermined.


class Linearized(NamedTuple):
    """A function's outputs and Jacobian at each of n points. A slope that is not finite is 0."""

    rows: AnyArray  # (n, outputs)
    jacobian: AnyArray  # (n, outputs, D)

    def at(self, index: int) -> "Linearized":
        return Linearized(self.rows[index], self.jacobian[index])


def _finite(jacobian: AnyArray) -> AnyArray:
    xp = namespace(jacobian)
    return xp.where(xp.isfinite(jacobian), jacobian, 0)


def _exactly(function: Function, points: jax.Array) -> Linearized:
    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return with_jacobian(
            lambda x: function(x).astype(x.dtype).ravel(),
            point,
            function.output.size,
            forward=lambda x: function.guarded()(x).astype(x.dtype).ravel(),
        )

    rows, jacobian = jax.vmap(at)(points)
    return Linearized(rows, _finite(jacobian))


def compile_jacobian(function: Function, x: np.ndarray) -> None:
    """Ahead of its use at one point like this."""
    with solver_settings():
        compile_ahead(_exactly, function, x[None])


def _differences(
    function: Evaluator, ranges: Ranges, points: AnyArray, steps: AnyArray, rows: AnyArray
) -> AnyArray:
    """Central differences inside the bounds, (n, outputs, D), at points (n, D) whose outputs are `rows`."""
    xp = namespace(ranges, points, steps, rows)
    count, dim = points.shape
    offsets = xp.where(ranges.is_free, steps, 0)
    probes = differences.probes(points.T, ranges.clip(points + offsets).T, ranges.clip(points - offsets).T)
    around = _evaluate(function, probes[:, 1:].reshape(dim, -1).T).reshape(2 * dim, count, -1)
    outputs = xp.concatenate([xp.broadcast_to(rows, around[:1].shape), around])
    return differences.quotients(probes, outputs.transpose(2, 0, 1)).transpose(2, 0, 1)


def _evaluate(function: Evaluator, points: AnyArray) -> AnyArray:
    outputs = function.at(points)
    return namespace(outputs).asarray(outputs, points.dtype).reshape(len(points), -1)


def _step_sizes(ranges: Ranges, x: AnyArray, count: int) -> AnyArray:
    """(count, D), from the longest down.

    They span all that the range and the rounding allow, since a parameter's size depends on where its zero
    lies. Only if they are too few for that do they keep near a guess.
    """
    xp = namespace(ranges, x)
    eps = float(np.finfo(x.dtype).eps)
    width = ranges.upper - ranges.lower
    reach = xp.where((width > 0) & (width < np.inf), width, xp.maximum(ranges.scale, abs(x)))
    shortest = _SHORTEST_STEP * eps * xp.maximum(abs(x), _NEGLIGIBLE * ranges.scale)
    longest = xp.maximum(_LONGEST_STEP * reach, shortest)

    guess = eps ** (1 / 3) * xp.minimum(reach, xp.maximum(abs(x), _LEAST_SIZE * ranges.scale))
    guess = xp.clip(guess, shortest, longest)
    spread = _WIDEST_RATIO ** ((count - 1) / 2)
    longest = xp.minimum(longest, guess * spread)
    shortest = xp.maximum(shortest, guess / spread)
    return longest * (shortest / longest) ** np.linspace(0, 1, count, dtype=x.dtype)[:, None]


def _steadiest(slopes: AnyArray, steps: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Each parameter's step whose differences agree best with those of the next shorter one.

    From slopes (count, outputs, D) and steps (count, D): the steps, their Jacobian, and its relative error.
    """
    xp = namespace(slopes, steps)
    errors = xp.linalg.norm(slopes[:-1] - slopes[1:], axis=1) / xp.linalg.norm(slopes[1:], axis=1)
    errors = xp.where(xp.isnan(errors), np.inf, errors)
    best = errors.argmin(axis=0)
    least_errors = errors.min(axis=0)
    error = xp.where(least_errors < _MOST_ERROR, least_errors, 0).max()
    columns = np.arange(steps.shape[1])
    jacobian = xp.where(least_errors < _USELESS_ERROR, slopes[best, :, columns].T, 0)
    return xp.asarray(steps)[best, columns], jacobian, error


class Differentiator(NamedTuple):
    """Called with points (n, D), it linearizes the function at each."""

    function: Evaluator
    ranges: Ranges
    steps: AnyArray | None  # For differences. None if JAX gives the Jacobian.
    error: AnyArray  # The Jacobian's relative error.

    @classmethod
    @np.errstate(all="ignore")
    def at_answer(
        cls, function: Evaluator, ranges: Ranges, x: AnyArray, n_step_sizes: int
    ) -> tuple["Differentiator", Linearized]:
        """A differentiator for points near `x`, and the function linearized at `x`.

        Steps for differences are chosen by trial. So they follow a parameter's effect, and not its size,
        which for a time stamp says nothing.
        """
        if function.traits.is_differentiable:
            exact = cls(function, ranges, steps=None, error=x.dtype.type(0))
            return exact, exact(x[None]).at(0)

        steps = _step_sizes(ranges, x, n_step_sizes)
        rows = _evaluate(function, x[None])[0]
        slopes = _differences(function, ranges, namespace(x).tile(x, (n_step_sizes, 1)), steps, rows)
        if n_step_sizes == 1:
            chosen = steps[0]
            jacobian = slopes[0]
            error = x.dtype.type(np.finfo(x.dtype).eps ** 0.5)
        else:
            chosen, jacobian, error = _steadiest(slopes, steps)
        return cls(function, ranges, chosen, error), Linearized(rows, _finite(jacobian))

    @np.errstate(all="ignore")
    def __call__(self, points: AnyArray) -> Linearized:
        if self.steps is None:
            with solver_settings():
                found = jitted_with_barriers(_exactly, self.function, points)
                return found if is_traced(found) else jax.device_get(found)
        rows = _evaluate(self.function, points)
        return Linearized(rows, _finite(_differences(self.function, self.ranges, points, self.steps, rows)))


def evals_per_jacobian(function: Evaluator, dim: int, n_step_sizes: int = 1) -> int:
    return 1 if function.traits.is_differentiable else 1 + 2 * dim * n_step_sizes
