"""What a chain does when its descent has ended: it is judged by Eq. 5, and its round may end."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, computed_once, namespace, select
from gsa_jax._core.agreement import Votes
from gsa_jax._core.chains import Points, accepts
from gsa_jax._core.numbers import Numbers
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score

OWN = -1  # The source of a round that began from a fresh start.
PAST_ROUND = -2  # Of one that began from a point which an island found in an earlier round.
RECORD = -3  # Of one that challenges the record.

_HEAT = 6.0  # T(1), in spreads between neighbouring minima.
_MINIMA_PER_TEMPERATURE = 100  # One step of Eq. 14.
_SPREAD_RATE = 0.2  # The weight of a new change in the spread, which is a running mean.
_SPREAD_LIMIT = 4.0  # No change counts as more than this many times the spread.
_SAME_VALUE = 0.02  # Minima within this share of the spread count as equally low.
_FIRST_SCALE = 0.045  # Of a chain's Gaussian jumps, in box lengths.
_LARGEST_SCALE = 0.5
_SCALE_GROWTH = 1.05  # Up or down after a Gaussian jump, so that half of them end no higher than they began.

# Some landscapes favour jumps and some restarts, so each quarter of the chains has its own patience.
_PATIENCES = 1, 2, 0, 1 / 8
_THOROUGH_EVERY = 4  # One chain in this many goes to the bottom of every basin.
_FOLLOWING = 0.5  # How often a chain looks to its neighbour. If it always did, the team could never climb.


class Rounds(NamedTuple):
    """The state of each chain. A round is its search from one fresh start until it gains no more."""

    current: Points  # The minimum that its jumps leave from.
    spread: AnyArray  # Of the changes in value from one minimum to the next.
    gaussian_scale: AnyArray
    was_gaussian: AnyArray  # The present descent began with a Gaussian jump.
    round_best: AnyArray  # The lowest feasible value that the round has slid down to.
    round_age: AnyArray  # In descents.
    round_idle: AnyArray  # Descents since the round last made progress.
    source: AnyArray  # `OWN`, `RECORD`, or the round of the island from which it took a start.
    votes: Votes

    @classmethod
    def start(cls, problem: Problem, position: AnyArray) -> "Rounds":
        count = position.shape[1]
        return cls(
            current=Points(position, problem.worst(count)),
            spread=np.zeros(count, problem.value_dtype),
            gaussian_scale=np.full(count, _FIRST_SCALE, np.float32),
            was_gaussian=np.zeros(count, bool),
            round_best=np.full(count, np.inf, problem.value_dtype),
            round_age=np.zeros(count, np.int32),
            round_idle=np.zeros(count, np.int32),
            source=np.full(count, OWN, np.int32),
            votes=Votes.none(problem, count),
        )

    def temperature(self, numbers: Numbers) -> jax.Array:
        """Eq. 14. A chain that works for an island only goes down, so that it keeps what it finds."""
        cooling = numbers.cooling(1 + self.round_age / np.float32(_MINIMA_PER_TEMPERATURE))
        heat = (_HEAT * numbers.initial_temp * cooling).astype(self.spread.dtype)
        return jnp.where(self.source == OWN, heat * self.spread, 0)

    def judged(
        self, numbers: Numbers, minimum: Points, rise: jax.Array, *, is_over: jax.Array, shortfall: jax.Array
    ) -> "Rounds":
        """The chains whose descent `is_over` move to its minimum, or stay.

        A descent may have stopped as much as `shortfall` above the bottom.
        """
        allowed_rise = rise * self.temperature(numbers)
        is_accepted = accepts(minimum.score, self.current.score, allowed_rise)
        moves = computed_once(is_over & is_accepted)

        change = minimum.score.value - self.current.score.value
        size = jnp.where(jnp.abs(change) < jnp.inf, jnp.abs(change), self.spread)
        running = self.spread + _SPREAD_RATE * (jnp.minimum(size, _SPREAD_LIMIT * self.spread) - self.spread)
        spread = jnp.where(self.spread > 0, running, size)

        has_returned = change <= _SAME_VALUE * spread + shortfall
        resized = jnp.where(
            has_returned, self.gaussian_scale * _SCALE_GROWTH, self.gaussian_scale / _SCALE_GROWTH
        )
        gaussian_scale = jnp.minimum(resized, _LARGEST_SCALE)
        return self._replace(
            current=select(moves, minimum, self.current),
            spread=jnp.where(is_over, spread, self.spread),
            gaussian_scale=jnp.where(is_over & self.was_gaussian, gaussian_scale, self.gaussian_scale),
            round_age=self.round_age + is_over,
            round_idle=self.round_idle + is_over,
        )

    def is_clearly_lower(self, score: Score) -> jax.Array:
        """Than the present minimum. A new round has none, and must take nothing from the last one's."""
        current = self.current.score
        return (current.value < jnp.inf) & score.beats(current.lowered(_SAME_VALUE * self.spread))

    def reached(self, value: jax.Array) -> "Rounds":
        """Note a feasible value that a descent has slid down to."""
        is_progress = value < self.round_best - _SAME_VALUE * self.spread
        return self._replace(
            round_best=jnp.minimum(value, self.round_best),
            round_idle=jnp.where(is_progress, 0, self.round_idle),
        )

    @property
    def own_best(self) -> AnyArray:
        """The round's best value, or inf if it began from another's point and so is no evidence."""
        xp = namespace(self.source)
        return xp.where(xp.asarray(self.source) == OWN, self.round_best, np.inf)

    def with_new_round(self, is_chosen: jax.Array, source: jax.Array, tolerance: AnyArray) -> "Rounds":
        """The chosen chains cast their vote, and will accept their next minimum whatever it is."""
        score = self.current.score
        return self._replace(
            current=self.current._replace(score=select(is_chosen, score.worst(), score)),
            round_best=jnp.where(is_chosen, jnp.inf, self.round_best),
            round_age=jnp.where(is_chosen, 0, self.round_age),
            round_idle=jnp.where(is_chosen, 0, self.round_idle),
            source=jnp.where(is_chosen, source, self.source),
            votes=self.votes.cast(self.own_best, tolerance, is_chosen & (self.source == OWN)),
        )


@dataclasses.dataclass(frozen=True)
class Grouping:
    """How a block's chains work together. By default each has rounds of its own, so all are evidence."""

    # A descent ends when it gains less than this share of its height above the record.
    tolerance: float = 1e-3
    lists_minima: bool = True

    def is_thorough(self, n_chains: int) -> np.ndarray:
        """Which chains go to the bottom of every basin, even a high one, to list the minima there."""
        return self.lists_minima & (np.arange(n_chains) % _THOROUGH_EVERY == _THOROUGH_EVERY - 1)

    def pooled(self, reached: jax.Array) -> jax.Array:
        """The value that each chain's round has reached."""
        return reached

    def is_spent(self, round_idle: jax.Array, patience: AnyArray, is_over: jax.Array) -> jax.Array:
        """Whether each chain's round ends now, given whether its descent does."""
        count = len(round_idle)
        quarters = np.arange(count) * len(_PATIENCES) // count
        factors = np.array(_PATIENCES, np.float32)[quarters]
        return is_over & (round_idle >= patience * factors)

    def origins(self, current: Points, is_over: jax.Array, uniform: jax.Array) -> Points:
        """The minima that the next jumps leave from."""
        return current

    def voters(self, tree: PyTree) -> PyTree:
        """The part of each field that stands for an independent round."""
        return tree


@dataclasses.dataclass(frozen=True)
class Team(Grouping):
    """The chains share one round, and now and then one takes its neighbour's place if that is better."""

    lists_minima: bool = False

    def pooled(self, reached: jax.Array) -> jax.Array:
        return reached.min()

    def is_spent(self, round_idle: jax.Array, patience: AnyArray, is_over: jax.Array) -> jax.Array:
        return jnp.broadcast_to(round_idle.mean() >= patience, is_over.shape)

    def origins(self, current: Points, is_over: jax.Array, uniform: jax.Array) -> Points:
        neighbours = jax.tree.map(lambda field: jnp.roll(field, 1, axis=-1), current)
        return select(is_over & (uniform < _FOLLOWING), current.or_better(neighbours), current)

    def voters(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda field: field[..., :1], tree)
