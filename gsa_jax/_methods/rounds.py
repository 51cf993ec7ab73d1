"""What an island knows of its own energies: their spread, and whether its rounds agree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._chains.walk import Walked
from gsa_jax._problem.constraints import DEFAULT_TOLERANCE
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select

_SAMPLE = 16


def energy_spread(score: Score) -> jax.Array:
    """From the lowest value to the median, which walls and undefined regions cannot inflate."""
    values = jnp.sort(score.value[..., :_SAMPLE], stable=False)
    spread = values[..., values.shape[-1] // 2] - values[..., 0]
    return jnp.where(spread < jnp.inf, spread, 0)


def violation_slack(score: Score) -> jax.Array | None:
    """The violation that a quarter of the chains are within. It shrinks as they close in."""
    if score.total is None:
        return None
    totals = jnp.sort(score.total[:_SAMPLE], stable=False)
    return jnp.nan_to_num(totals[len(totals) // 4], posinf=0)


class Seen(NamedTuple):
    """What a step's reductions show."""

    lowest: Score  # Of the chains.
    spread: jax.Array
    lowest_jump: Score
    jump_spread: jax.Array
    lowest_swept: Score

    @classmethod
    def of(cls, walked: Walked) -> "Seen":
        rows = (
            walked.chains.current.score,
            walked.trials.at(0),
            walked.trials.at(slice(1, None)).lowest(axis=0),
        )
        scores = jax.tree.map(lambda *rows: jnp.stack(rows), *rows)  # One reduction serves all three.
        lowest, spreads = scores.lowest(), energy_spread(scores)
        return cls(lowest.at(0), spreads[0], lowest.at(1), spreads[1], lowest.at(2))


class Votes(NamedTuple):
    """How an island's finished rounds ended."""

    best: AnyArray  # The lowest feasible value that one reached.
    margin: AnyArray  # Values this close to it agree.
    n_agreeing: AnyArray
    n_rounds: AnyArray
    surface: AnyArray  # The lowest value among the starts, from which depths are measured.

    @classmethod
    def none(cls, problem: Problem) -> "Votes":
        infinite = np.array(np.inf, problem.value_dtype)
        return cls(infinite, np.zeros_like(infinite), np.int32(0), np.int32(0), infinite)

    def depth(self, value: AnyArray) -> AnyArray:
        depth = jnp.abs(self.surface - value)
        return jnp.where(depth < np.inf, depth, 0)

    def tolerance(self, problem: Problem, value: AnyArray) -> AnyArray:
        """Values this close count as the same. The depth stands in for the size of one that is near 0."""
        eps = float(jnp.finfo(problem.box.dtype).eps)
        # Rounds differ in how much of a constraint's tolerance they use.
        relative = eps**0.7 if problem.limits is None else 10 * DEFAULT_TOLERANCE[problem.box.dtype]
        return relative * jnp.where(jnp.abs(value) < np.inf, jnp.abs(value), 0) + eps**0.85 * self.depth(
            value
        )

    def seen(self, lowest: Score) -> "Votes":
        return self._replace(surface=jnp.where(self.surface < jnp.inf, self.surface, lowest.value))

    def cast(self, record: Score, tolerance: jax.Array, is_over: jax.Array) -> "Votes":
        value = jnp.where(record.is_feasible, record.value, jnp.inf)
        n_agreeing = jnp.where(value < self.best - tolerance, 0, self.n_agreeing)
        n_agreeing += (value <= self.best + tolerance) & (value < jnp.inf)
        best, margin = select(value < self.best, (value, tolerance), (self.best, self.margin))
        return select(is_over, Votes(best, margin, n_agreeing, self.n_rounds + 1, self.surface), self)
