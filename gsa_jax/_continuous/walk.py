"""The walk on real vectors: a sweep of the coordinates, a jump of the whole point, or both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, row_at, rows_from, select
from gsa_jax._core.chains import Chains, Points, Walked, accepts, offer
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class Sweep(NamedTuple):
    """A new value to try for each of some consecutive coordinates."""

    first: AnyArray  # The index of the first coordinate.
    start: jax.Array  # Their values before the sweep.
    trials: jax.Array


class Progress(NamedTuple):
    """A walk between two moves."""

    current: Points
    scores: Score  # (moves, chains): of each trial so far, accepted or not.
    n_accepted: jax.Array


class CoordinateMoves(NamedTuple):
    """One loop makes every move, so the objective is compiled once.

    The jump is move 0. It is judged last, so that the loop only ever writes one row.
    """

    sweep: Sweep | None
    jump: jax.Array | None
    rises: jax.Array  # How far uphill each chain may go on each move.
    is_whole: AnyArray  # If not, only move 0 is made.
    slack: jax.Array | None = None  # Violations up to this are ignored.

    @property
    def n_jumps(self) -> int:
        return int(self.jump is not None)

    @property
    def n_made(self) -> jax.Array:
        return jnp.where(self.is_whole, len(self.rises), 1)

    def begin(self, problem: Problem, chains: Chains) -> Progress:
        unknown = jax.tree.map(
            lambda field: jnp.full(self.rises.shape, jnp.inf, field.dtype), chains.current.score
        )
        return Progress(chains.current, unknown, jnp.zeros(self.rises.shape[1], jnp.float32))

    def _rows(self, index: jax.Array) -> tuple[AnyArray, jax.Array, jax.Array]:
        """The coordinate that a move changes, and its old and new values. For the jump they are the same."""
        assert self.sweep is not None
        row = index if self.jump is None else jnp.maximum(index - 1, 0)
        old = row_at(self.sweep.start, row)
        new = row_at(self.sweep.trials, row)
        coordinate = self.sweep.first + row
        if self.jump is not None:
            new = jnp.where(index == 0, old, new)
        return coordinate, old, new

    def propose(self, problem: Problem, progress: Progress, index: jax.Array) -> tuple[Progress, jax.Array]:
        """Write a move's coordinate in place. Also returns the points to evaluate."""
        position, score = progress.current
        if self.sweep is None:
            assert self.jump is not None
            return progress, self.jump
        coordinate, _, new = self._rows(index)
        position = problem.control_flow.put_row(position, coordinate, new)
        trial = position if self.jump is None else jnp.where(index == 0, self.jump, position)
        return progress._replace(current=Points(position, score)), trial

    def judge(self, problem: Problem, progress: Progress, index: jax.Array, found: Score) -> Progress:
        """Note the scores of a move's trials, and undo those that are rejected."""
        scores = jax.tree.map(
            lambda rows, row: problem.control_flow.put_row(rows, index, row), progress.scores, found
        )
        if self.sweep is None:
            return progress._replace(scores=scores)
        position, score = progress.current
        coordinate, old, new = self._rows(index)
        accepted = accepts(found, score, row_at(self.rises, index), self.slack)
        accepted &= index >= self.n_jumps
        position = problem.control_flow.put_row(position, coordinate, jnp.where(accepted, new, old))
        current = Points(position, select(accepted, found, score))
        return Progress(current, scores, progress.n_accepted + accepted)

    def _best_of_sweep(self, final: jax.Array, scores: Score) -> Points:
        """Each chain's best trial, rebuilt from its index so that the walk need not copy it."""
        assert self.sweep is not None
        first, start, trials = self.sweep
        # At that trial, the earlier coordinates had their final values and the later ones their first.
        past_best = jnp.arange(len(start), dtype=jnp.int32)[:, None] - scores.argmin()
        earlier = rows_from(final, first, len(start))
        rows = jnp.where(past_best < 0, earlier, jnp.where(past_best == 0, trials, start))
        if len(rows) == len(final):
            position = rows
        else:
            position = jax.lax.dynamic_update_slice_in_dim(final, rows, first, axis=0)
        return Points(position, scores.lowest(axis=0))

    def end(self, chains: Chains, progress: Progress) -> Walked:
        current, scores, n_accepted = progress
        chains = chains._replace(current=current)
        if self.sweep is not None:
            best = self._best_of_sweep(current.position, scores.at(slice(self.n_jumps, None)))
            chains = chains._replace(best=chains.best.or_better(best))
        if self.jump is not None:
            chains, accepted = offer(chains, Points(self.jump, scores.at(0)), self.rises[0], self.slack)
            n_accepted += accepted
        acceptance = n_accepted / jnp.float32(self.n_made)
        return Walked(chains, acceptance, evals=self.n_made * self.rises.shape[1], trials=scores)

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        def move(progress: Progress, index: jax.Array) -> Progress:
            proposed, trial = self.propose(problem, progress, index)
            return self.judge(problem, proposed, index, problem.evaluate(trial))

        first = self.begin(problem, chains)
        last = problem.control_flow.first_or_all(move, first, len(self.rises), self.is_whole)
        return self.end(chains, last)
