"""Outputs with their derivatives: JAX's where it has them, else finite differences inside the box."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray
from gsa_jax._chains.walk import Points
from gsa_jax._limits import MOST_DIFFERENCES
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Outputs, Problem

# Curvature is the small difference of large entries, which a GPU's default precision would lose.
product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


class Slopes(NamedTuple):
    """At one point. Derivatives are per `unit`, and 0 where they are not finite or cannot be followed."""

    value: AnyArray
    gradient: AnyArray
    hessian: AnyArray | None  # Gauss and Newton's estimate, for a fit.
    constraints: Any  # (M,), or None.
    jacobian: Any  # (M, D), or None.


def can_polish(problem: Problem) -> bool:
    return problem.traits.is_differentiable or problem.box.dim <= MOST_DIFFERENCES


def require_slopes(option: str, problem: Problem) -> None:
    if not can_polish(problem):
        raise ValueError(
            f"{option} needs gradients. JAX cannot differentiate fun, and {problem.box.dim} dimensions "
            f"are too many for finite differences, which stop at {MOST_DIFFERENCES}."
        )


def evals_per_slope(problem: Problem) -> int:
    return 1 if problem.traits.is_differentiable else problem.box.dim + 1


def unit_at(box: Box, position: jax.Array) -> jax.Array:
    """The length that counts as 1 in a descent from here: the box's, unless `x0` shows it is far too wide."""
    return jnp.clip(4 * jnp.abs(position), box.scale, jnp.where(box.is_finite, box.length, 1e6 * box.length))


def _assemble(problem: Problem, outputs: Outputs, derivatives: Outputs, unit: jax.Array) -> Slopes:
    def usable(rows: jax.Array) -> jax.Array:
        rows = rows.astype(unit.dtype) * unit
        return jnp.where(jnp.isfinite(rows) & problem.box.flat.is_continuous, rows, 0)

    rows, jacobian = jax.tree.map(usable, derivatives)
    gradient, hessian = rows[0], None
    if problem.loss is not None:
        residuals = outputs.fun.astype(unit.dtype)
        weighted = 2 * rows.T * problem.loss.weights(residuals)
        gradient, hessian = jax.tree.map(
            jnp.nan_to_num, (product(weighted, residuals), product(weighted, rows))
        )
    value = problem.value(outputs.fun)
    return Slopes(
        jnp.where(jnp.isnan(value), jnp.inf, value), gradient, hessian, outputs.constraints, jacobian
    )


def _terms(found: Slopes, position: jax.Array, unit: jax.Array) -> jax.Array | None:
    """The size of the terms in each constraint, (M, n), which sets its rounding error."""
    if found.jacobian is None:
        return None
    return jnp.sum(jnp.abs(found.jacobian * (position / unit)[:, None]), axis=2).T


def with_jacobian(function: Any, point: jax.Array, n_outputs: int) -> tuple[jax.Array, jax.Array]:
    """A vector function's value and Jacobian, in the mode whose memory is in proportion to their sizes."""
    if n_outputs == 1:
        output, pull_back = jax.vjp(function, point)
        return output, pull_back(jnp.ones_like(output))[0][None]

    def twice(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (output := function(point)), output

    if n_outputs > len(point):
        try:
            return jax.jacfwd(twice, has_aux=True)(point)[::-1]
        except (TypeError, NotImplementedError):  # A custom_vjp has no forward mode.
            pass
    output, pull_back = jax.vjp(function, point)
    row = lambda index: pull_back((jnp.arange(n_outputs) == index).astype(output.dtype))[0]  # noqa: E731
    return output, jax.lax.map(row, jnp.arange(n_outputs), batch_size=min(n_outputs, max(len(point), 64)))


def by_autodiff(problem: Problem, trial: jax.Array, unit: jax.Array) -> tuple[Slopes, Points]:
    """At the trials (n, D). Also returns them with their scores."""

    def at(position: jax.Array, unit: jax.Array) -> tuple[Slopes, Outputs]:
        # Each function is differentiated alone, so that one's NaN derivative does not spoil the others'.
        parts = [
            with_jacobian(lambda x, i=i: problem.call(i, problem.box.flat.decode(x)), position, f.output.size)
            for i, f in enumerate(problem.functions or ())
        ]
        outputs, derivatives = (
            Outputs(first, jnp.concatenate(rest) if rest else None)
            for first, *rest in zip(*parts, strict=True)
        )
        return _assemble(problem, outputs, derivatives, unit), outputs

    found, outputs = jax.vmap(at, out_axes=(0, 1))(trial, unit)
    return found, Points(trial.T, problem.score(outputs, _terms(found, trial, unit)))


def probes_around(box: Box, trial: jax.Array, unit: jax.Array, *, both_sides: bool) -> jax.Array:
    """(D, probes, n): the trials (n, D), then each shifted along each coordinate, then to the other side."""
    position = trial.T
    size = jnp.clip(jnp.abs(position), unit.T / 64, 16 * unit.T)
    offset = float(jnp.finfo(box.dtype).eps) ** 0.5 * jnp.maximum(size, 1e-3 * jnp.abs(position))
    offset = jnp.where(position + offset <= box.upper, offset, -offset)
    sides = [box.clip(position + offset), box.clip(position - offset)][: 1 + both_sides]
    is_shifted = jnp.eye(box.dim, dtype=bool)[..., None]
    shifted = (jnp.where(is_shifted, side[:, None], position[:, None]) for side in sides)
    return jnp.concatenate([position[:, None], *shifted], axis=1)


def by_differences(
    problem: Problem, probes: jax.Array, flat: Outputs, unit: jax.Array
) -> tuple[Slopes, Points]:
    """From the outputs at the probes, which are NaN for any left out.

    Also returns each trial's best probe.
    """
    dim, n_probes, count = probes.shape
    outputs = jax.tree.map(lambda rows: rows.reshape(-1, n_probes, count), flat)
    ahead, behind = slice(1, dim + 1), slice(dim + 1, None) if n_probes > dim + 1 else slice(1)
    span = (probes[:, ahead] - probes[:, :1]).sum(axis=0)
    whole_span = span - (probes[:, behind] - probes[:, :1]).sum(axis=0)

    def quotient(rows: jax.Array) -> jax.Array:
        central = (rows[:, ahead] - rows[:, behind]) / whole_span
        return jnp.where(jnp.isfinite(central), central, (rows[:, ahead] - rows[:, :1]) / span)

    centre, derivatives = jax.tree.map(lambda rows: rows[:, 0], outputs), jax.tree.map(quotient, outputs)
    found = jax.vmap(functools.partial(_assemble, problem), in_axes=(1, 2, 0))(centre, derivatives, unit)
    terms = _terms(found, probes[:, 0].T, unit)
    scores = problem.score(flat, None if terms is None else jnp.tile(terms, n_probes))
    scores = jax.tree.map(lambda field: field.reshape(n_probes, count), scores)
    return found, Points(probes[:, scores.argmin(), jnp.arange(count)], scores.lowest(axis=0))


def slopes(problem: Problem, trial: jax.Array, unit: jax.Array) -> tuple[Slopes, Points]:
    if problem.traits.is_differentiable:
        return by_autodiff(problem, trial, unit)
    probes = probes_around(problem.box, trial, unit, both_sides=False)
    outputs = problem.over_points(problem.outputs, probes.reshape(problem.box.dim, -1))
    return by_differences(problem, probes, outputs, unit)
