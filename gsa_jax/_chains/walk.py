"""What every walk takes and gives.

Chains lie along the last axis, so each operation is a vector operation.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select


class Points(NamedTuple):
    position: Any  # (D, n)
    score: Score

    def at(self, index: Any) -> "Points":
        return jax.tree.map(lambda field: field[..., index], self)

    def or_better(self, other: "Points") -> "Points":
        return select(other.score.beats(self.score), other, self)


class Chains(NamedTuple):
    current: Points
    best: Points

    def released(self, condition: jax.Array) -> "Chains":
        """With the worst score, a chain accepts whatever it is offered next."""
        position, score = self.current
        return self._replace(current=Points(position, select(condition, score.worst(), score)))


class Walked(NamedTuple):
    chains: Chains
    acceptance: jax.Array  # The share of its trials that each chain accepted.
    evals: Any  # These two are for all the chains.
    grads: Any = 0
    trials: Any = None  # What the method needs to know of them.


class Refined(NamedTuple):
    """What a polish gives."""

    points: Points  # The best one evaluated from each start. The worst score, if the budget allowed none.
    is_done: AnyArray  # The descent ended by itself, not by the budget.
    is_minimum: AnyArray
    evals: Any  # These two are for all the starts.
    grads: Any


class Moves(Protocol):
    """A step's trials and acceptance thresholds for every chain, already drawn."""

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        """Evaluate, accept and record, one move after another."""


def accepts(trial: Score, current: Score, rise: jax.Array, slack: jax.Array | None) -> jax.Array:
    """Eq. 5, with the random `rise` drawn beforehand. Violations up to `slack` are ignored."""
    return trial.forgive(slack).beats(current.forgive(slack), rise)


def offer(
    chains: Chains, trial: Points, rise: jax.Array, slack: jax.Array | None
) -> tuple[Chains, jax.Array]:
    """Judge one whole trial point for each chain. Also returns 1 where it was accepted, and 0 elsewhere."""
    accepted = accepts(trial.score, chains.current.score, rise, slack)
    moved = Chains(select(accepted, trial, chains.current), chains.best.or_better(trial))
    return moved, accepted.astype(jnp.float32)
