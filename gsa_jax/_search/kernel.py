"""The one chain kernel: propose, evaluate, accept, record.

It advances a block of chains together, with the chains along the last axis so that every operation
is a vector operation. Only the move knows what a position is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gsa_jax._problem.score import Score, select

Position = Any


class Chains(NamedTuple):
    position: Position
    score: Score
    best_position: Position
    best_score: Score


class Move(Protocol):
    """A run of proposals for every chain, with its random numbers already drawn."""

    @property
    def span(self) -> tuple[Any, int]:
        """The first proposal's index, and one past the last."""

    def propose(self, position: Position, index: jax.Array) -> Position:
        """The trial positions."""

    def settle(self, trial: Position, index: jax.Array, accepted: jax.Array) -> Position:
        """The positions after a proposal: the trial, undone where it was rejected."""

    def recall(self, final: Position, index: jax.Array) -> Position:
        """Each chain's trial at its own index, so that a new best point costs no copy at the time."""


class Walk(NamedTuple):
    chains: Chains
    accepted: jax.Array  # How many proposals each chain accepted.
    lowest_trial: Score  # Each chain's best proposal, accepted or not.


def row_at(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def walk(
    chains: Chains,
    move: Move,
    evaluate: Callable[[Position], Score],
    rises: jax.Array,
    slack: jax.Array | None = None,
) -> Walk:
    """Make each proposal in turn. `rises[i]` is how far uphill each chain may go on proposal i.

    Violations up to `slack` are ignored in accepting a point, but never in recording the best one.
    """

    def try_one(index: jax.Array, carry: tuple) -> tuple:
        position, score, lowest, lowest_index, n_accepted = carry
        trial = move.propose(position, index)
        trial_score = evaluate(trial)
        rise = row_at(rises, index)
        accepted = trial_score.forgive(slack).beats(score.forgive(slack), rise)
        is_lowest = trial_score.beats(lowest)
        return (
            move.settle(trial, index, accepted),
            select(accepted, trial_score, score),
            select(is_lowest, trial_score, lowest),
            jnp.where(is_lowest, jnp.int32(index), lowest_index),
            n_accepted + accepted.astype(jnp.int32),
        )

    zeros = jnp.zeros(chains.score.value.shape, jnp.int32)
    start = chains.position, chains.score, chains.score.worst(), zeros, zeros
    position, score, lowest, lowest_index, n_accepted = jax.lax.fori_loop(*move.span, try_one, start)
    improved = lowest.beats(chains.best_score)
    best = select(improved, (move.recall(position, lowest_index), lowest), chains[2:])
    return Walk(Chains(position, score, *best), n_accepted, lowest)
