"""Chains, and what every walk takes and gives.

Chains lie along the last axis, so each operation is a vector operation.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._problem.score import Score


class Points(NamedTuple):
    position: AnyArray  # (D, n)
    score: Score

    def at(self, index: AnyArray | slice) -> "Points":
        return jax.tree.map(lambda field: field[..., index], self)

    def or_better(self, other: "Points") -> "Points":
        return select(other.score.beats(self.score), other, self)

    def leader(self) -> "Points":
        """The first of the best, as a batch of one."""
        index = self.score.argmin()
        return jax.tree.map(
            lambda field: jax.lax.dynamic_slice_in_dim(field, index, 1, -1, allow_negative_indices=False),
            self,
        )


class Chains(NamedTuple):
    current: Points
    best: Points

    def released(self, condition: jax.Array, position: jax.Array) -> "Chains":
        """Move the chains where `condition` holds to `position`.

        They get the worst score, so that each accepts whatever it is offered next.
        """
        moved = Points(position, self.current.score.worst())
        return self._replace(current=select(condition, moved, self.current))


class Walked(NamedTuple):
    chains: Chains
    acceptance: jax.Array  # The share of its trials that each chain accepted.
    evals: AnyArray  # Summed over the chains.
    trials: PyTree = None  # What the method needs to know of the trials, to learn from them.


class Refined(NamedTuple):
    """What a polish gives."""

    points: Points  # The best one evaluated from each start. The worst score, if the budget allowed none.
    is_minimum: AnyArray  # The descent ended by itself, at a minimum.
    evals: AnyArray  # Summed over the starts.
    grads: AnyArray  # How many of the evaluations came with a gradient.


class Moves(Protocol):
    """A step's trials and acceptance thresholds for every chain, already drawn."""

    def walk(self, problem: Any, chains: Chains) -> Walked:
        """Evaluate, accept and record, one move after another."""


def tiled(tree: PyTree, count: int) -> PyTree:
    """Each field repeated along its last axis, up to a length of `count`."""

    def tile(field: AnyArray) -> jax.Array:
        n_copies = math.ceil(count / field.shape[-1])
        return jnp.tile(field, n_copies)[..., :count]

    return jax.tree.map(tile, tree)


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
