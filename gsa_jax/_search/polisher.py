"""What a local optimizer must supply to polish points."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class Refined(NamedTuple):
    position: jax.Array  # The best point evaluated from each start.
    score: Score  # The worst score, if the budget allowed no evaluation.
    evals: Any  # These two are for each start.
    grads: Any


class Polisher(Protocol):
    """A pytree. Its static fields select the compiled program."""

    def full_cost(self, problem: Problem) -> int:
        """The evaluations to allow one start when there is no other limit."""

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        """Descend from positions (D, n), inside the box, with at most `budget` evaluations for each."""


def unevaluated(problem: Problem, position: jax.Array) -> Refined:
    worst = jnp.full(position.shape[1], jnp.inf, problem.value_dtype)
    zero = jnp.int32(0)
    return Refined(position, Score(worst, None if problem.limits is None else worst), zero, zero)


def descend(polisher: Polisher, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
    """Refine positions (D, n), with a count for each. Taken in turn, none waits for the slowest."""

    def together(position: jax.Array) -> Refined:
        refined = polisher.refine(problem, position, budget)
        evals, grads = (jnp.full(position.shape[1], count, jnp.int32) for count in refined[2:])
        return refined._replace(evals=evals, grads=grads)

    if not problem.descends_in_turn:
        return together(position)
    each = jax.lax.map(together, position.T[..., None])
    return jax.tree.map(lambda field: field[..., 0].T, each)
