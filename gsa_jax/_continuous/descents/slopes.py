"""Outputs with their derivatives: JAX's where it has them, else finite differences inside the box."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, computed_once, namespace
from gsa_jax._continuous.descents import differences
from gsa_jax._core.chains import Points
from gsa_jax._limits import MOST_DIFFERENCES
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.tracing import Function

Vector = Callable[[jax.Array], jax.Array]

_LONGEST_OPEN_UNIT = 1e6  # Along a coordinate with no bound, in lengths of the box.
_FEWEST_ROWS_AT_ONCE = 64  # Of a Jacobian in reverse mode.
_UNIT_PER_MAGNITUDE = 4  # A descent's unit, over the magnitude of its start.

# The step of a finite difference is the root of eps times the coordinate's magnitude, within these limits.
_LEAST_MAGNITUDE = 1 / 64  # In units.
_MOST_MAGNITUDE = 16  # In units.
_LEAST_OWN_SHARE = 1e-3  # The magnitude is never cut to less than this share of itself.


class Slopes(NamedTuple):
    """At n points. Derivatives are per unit, and 0 where they are not finite or cannot be followed."""

    value: AnyArray  # (n,)
    gradient: AnyArray  # (D, n)
    hessian: AnyArray | None = None  # (D, D, n), if the loss gives an estimate.
    constraints: AnyArray = None  # (M, n), if the problem has constraints.
    jacobian: AnyArray = None  # (M, D, n), if the problem has constraints.


class Evaluation(NamedTuple):
    """Of the trials of some descents."""

    slopes: Slopes
    lowest: Points  # Each trial, or the best of the points that were evaluated around it.


def has_slopes(problem: Problem) -> bool:
    return problem.traits.is_differentiable or problem.box.dim <= MOST_DIFFERENCES


def require_slopes(option: str, problem: Problem) -> None:
    if not has_slopes(problem):
        raise ValueError(
            f"{option} needs gradients. JAX cannot differentiate fun, and {problem.box.dim} dimensions "
            f"are too many for finite differences, which stop at {MOST_DIFFERENCES}."
        )


def evals_per_slope(problem: Problem) -> int:
    return 1 if problem.traits.is_differentiable else problem.box.dim + 1


def grads_per_eval(problem: Problem) -> int:
    """The gradients to count for each evaluation of a descent. Finite differences count as none."""
    return 1 if problem.traits.is_differentiable else 0


def slopes_bytes(problem: Problem, count: int) -> int:
    """Roughly the memory in which the slopes at so many points are found."""
    dim = problem.box.dim
    jacobian = problem.n_rows * dim * problem.value_dtype.itemsize
    if not problem.traits.is_differentiable:
        return count * jacobian + problem.evaluation_bytes(count * evals_per_slope(problem))

    def workspace(function: Function) -> int:
        n_outputs = function.output.size
        if n_outputs > dim:
            output_bytes = n_outputs * problem.value_dtype.itemsize
            return (1 + dim) * max(function.traits.workspace, output_bytes)
        # The largest array is kept for the way back, which makes another like it.
        return max(n_outputs * function.traits.gradient_workspace, 2 * function.traits.footprint)

    # The product of a fit's Jacobian with itself reads two copies, by when the workspace is free again.
    for_each = jacobian + max(jacobian, sum(map(workspace, problem.functions)))
    return min(count, problem.control_flow.batch) * for_each


def unit_at(box: Box, position: AnyArray) -> AnyArray:
    """The length that counts as 1 in a descent from here: the box's, unless `x0` shows it is far too wide.

    So the user's units do not matter.
    """
    xp = namespace(box, position)
    longest = xp.where(box.is_finite, box.length, _LONGEST_OPEN_UNIT * box.length)
    return xp.minimum(xp.maximum(_UNIT_PER_MAGNITUDE * xp.abs(position), box.scale), longest)


def _assemble(problem: Problem, outputs: Outputs, derivatives: Outputs, unit: jax.Array) -> Slopes:
    """The slopes at one point, from the outputs there and their derivatives."""

    def usable(jacobian: jax.Array) -> jax.Array:
        """A row for each coordinate, since XLA's products are quickest along the last axis."""
        slopes = jacobian.T.astype(unit.dtype) * unit[:, None]
        return jnp.where(jnp.isfinite(slopes) & problem.box.is_continuous, slopes, 0)

    gradient, hessian = problem.loss.slopes(outputs.fun, usable(derivatives.fun))
    jacobian = None if derivatives.constraints is None else usable(derivatives.constraints).T
    return Slopes(problem.value(outputs.fun), gradient, hessian, outputs.constraints, jacobian)


def _term_sizes(slopes: Slopes, position: jax.Array, unit: jax.Array) -> jax.Array | None:
    """The size of the terms in each constraint, (M, n), which sets its rounding error."""
    if slopes.jacobian is None:
        return None
    return jnp.sum(jnp.abs(slopes.jacobian * (position / unit)), axis=1)


def with_jacobian(
    function: Vector, point: jax.Array, n_outputs: int, *, forward: Vector | None = None
) -> tuple[jax.Array, jax.Array]:
    """A vector function's value and Jacobian, in the mode whose memory is in proportion to their sizes.

    `forward` is the same function, in a form that is better for that mode.
    """

    def along(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(forward or function, (point,), (tangent,))

    if n_outputs > len(point):
        try:
            output, columns = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point.dtype))
        except (TypeError, NotImplementedError):  # A custom_vjp has no forward mode.
            pass
        else:
            return output, columns.T

    output, pull_back = jax.vjp(function, point)
    if n_outputs == 1:
        return output, pull_back(jnp.ones_like(output))[0][None]

    def row(index: jax.Array) -> jax.Array:
        return pull_back((jnp.arange(n_outputs) == index).astype(output.dtype))[0]

    batch_size = min(n_outputs, max(len(point), _FEWEST_ROWS_AT_ONCE))
    return output, jax.lax.map(row, jnp.arange(n_outputs), batch_size=batch_size)


def _by_autodiff(problem: Problem, trial: jax.Array, unit: jax.Array) -> Evaluation:
    def differentiated(index: int, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        function = problem.functions[index]

        def outputs(function: Function, position: jax.Array) -> jax.Array:
            return function(problem.box.flat.decode(position)).astype(problem.value_dtype).ravel()

        return with_jacobian(
            functools.partial(outputs, function),
            position,
            function.output.size,
            forward=lambda position: outputs(function.guarded(), position),
        )

    def joined(fun: jax.Array, *constraints: jax.Array) -> Outputs:
        return Outputs(fun, jnp.concatenate(constraints) if constraints else None)

    def at(position: jax.Array, unit: jax.Array) -> Slopes:
        # Each function is differentiated alone, so that one's NaN derivative does not spoil the others'.
        parts = [differentiated(index, position) for index in range(len(problem.functions))]
        values, jacobians = zip(*parts, strict=True)
        return _assemble(problem, joined(*values), joined(*jacobians), unit)

    slopes = problem.for_each_point(at, trial, unit)
    # The constraints' Jacobian stays outside the barrier: where XLA can fuse it, it is never stored.
    stored = computed_once(slopes._replace(jacobian=None))
    slopes = stored._replace(jacobian=slopes.jacobian)
    score = problem.score_of(slopes.value, slopes.constraints, _term_sizes(slopes, trial, unit))
    return Evaluation(slopes, Points(trial, score))


def probes_around(box: Box, trial: jax.Array, unit: jax.Array, *, both_sides: bool) -> jax.Array:
    """The probes of a descent, whose steps go by the size of each coordinate."""
    magnitude = jnp.clip(jnp.abs(trial), _LEAST_MAGNITUDE * unit, _MOST_MAGNITUDE * unit)
    magnitude = jnp.maximum(magnitude, _LEAST_OWN_SHARE * jnp.abs(trial))
    offset = float(jnp.finfo(box.dtype).eps) ** 0.5 * magnitude
    offset = jnp.where(trial + offset <= box.upper, offset, -offset)
    behind = box.clip(trial - offset) if both_sides else None
    return differences.probes(trial, box.clip(trial + offset), behind)


def by_differences(problem: Problem, probes: jax.Array, flat: Outputs, unit: jax.Array) -> Evaluation:
    """The evaluation, from the outputs at the probes, which are NaN for any left out."""
    _, n_probes, count = probes.shape
    outputs = jax.tree.map(lambda rows: rows.reshape(-1, n_probes, count), flat)
    centre = jax.tree.map(lambda rows: rows[:, 0], outputs)
    assemble = jax.vmap(functools.partial(_assemble, problem), in_axes=-1, out_axes=-1)
    slopes = assemble(centre, jax.tree.map(functools.partial(differences.quotients, probes), outputs), unit)

    terms = _term_sizes(slopes, probes[:, 0], unit)
    terms_at_probes = None if terms is None else jnp.tile(terms, n_probes)
    scores = problem.score_of(problem.value(flat.fun), flat.constraints, terms_at_probes)
    scores = jax.tree.map(lambda field: field.reshape(n_probes, count), scores)
    lowest = Points(probes[:, scores.argmin(), jnp.arange(count)], scores.lowest(axis=0))
    return Evaluation(slopes, lowest)


def evaluate_with_slopes(problem: Problem, trial: jax.Array, unit: jax.Array) -> Evaluation:
    if problem.traits.is_differentiable:
        return _by_autodiff(problem, trial, unit)
    probes = probes_around(problem.box, trial, unit, both_sides=False)
    outputs = problem.over_points(problem.outputs, probes.reshape(problem.box.dim, -1))
    return by_differences(problem, probes, outputs, unit)
