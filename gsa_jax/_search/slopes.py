"""Outputs with their derivatives: JAX's where it has them, else finite differences inside the box."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score

# Differences take D^2 memory for each point, and in more dimensions would never pay.
_MOST_DIFFERENCES = 1024


class Slopes(NamedTuple):
    outputs: jax.Array  # (1 + M, n)
    jacobian: jax.Array  # (1 + M, D, n), per box length. 0 where it is not finite or cannot be followed.
    lowest_position: jax.Array  # The best point evaluated on the way, for each of the n.
    lowest_score: Score


def can_polish(problem: Problem) -> bool:
    return problem.is_differentiable or problem.box.dim <= _MOST_DIFFERENCES


def require_slopes(option: str, problem: Problem) -> None:
    if not can_polish(problem):
        raise ValueError(
            f"{option} needs gradients. JAX cannot differentiate fun, and {problem.box.dim} dimensions "
            f"are too many for finite differences, which stop at {_MOST_DIFFERENCES}."
        )


def evals_per_slope(problem: Problem) -> int:
    return 1 if problem.is_differentiable else problem.box.dim + 1


def _by_autodiff(problem: Problem, position: jax.Array) -> Slopes:
    # Each function is pulled back alone, so that one's NaN derivative does not spoil the others'.
    parts, rows = [], []
    for call in problem.calls:
        part, pull_back = jax.vjp(functools.partial(problem.run, call), position)
        basis = jnp.eye(len(part), dtype=part.dtype)[..., None] * jnp.ones_like(part)[None]
        parts.append(part)
        rows.append(pull_back(basis[0])[0][None] if len(part) == 1 else jax.vmap(pull_back)(basis)[0])
    outputs, jacobian = jnp.concatenate(parts), jnp.concatenate(rows)
    return Slopes(outputs, jacobian * problem.box.length[None], position, problem.score(outputs))


def _by_differences(problem: Problem, position: jax.Array) -> Slopes:
    box, (dim, count) = problem.box, position.shape
    size = jnp.clip(jnp.abs(position), box.length / 64, 16 * box.length)
    offset = jnp.maximum(float(jnp.finfo(box.dtype).eps) ** 0.5 * size, 4 * jnp.spacing(jnp.abs(position)))
    shifted = box.clip(jnp.where(position + offset <= box.upper, position + offset, position - offset))
    is_shifted = jnp.eye(dim, dim + 1, 1, dtype=bool)[..., None]
    probes = jnp.where(is_shifted, shifted[:, None], position[:, None])
    flat_outputs = problem.outputs(probes.reshape(dim, -1))
    outputs = flat_outputs.reshape(-1, dim + 1, count)
    jacobian = (outputs[:, 1:] - outputs[:, :1]).astype(box.dtype) / ((shifted - position) / box.length)[None]

    scores = jax.tree.map(lambda field: field.reshape(dim + 1, count).T, problem.score(flat_outputs))
    lowest = jax.vmap(Score.argmin)(scores)
    return Slopes(outputs[:, 0], jacobian, probes[:, lowest, jnp.arange(count)], scores.lowest())


def slopes(problem: Problem, position: jax.Array) -> Slopes:
    found = (_by_autodiff if problem.is_differentiable else _by_differences)(problem, position)
    is_usable = jnp.isfinite(found.jacobian) & problem.box.is_continuous[None]
    return jax.lax.stop_gradient(found._replace(jacobian=jnp.where(is_usable, found.jacobian, 0)))
