"""What a chain does when its descent has ended: it is judged by Eq. 5, and its round may end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, select
from gsa_jax._core.agreement import Votes
from gsa_jax._core.chains import Points, accepts
from gsa_jax._core.numbers import Numbers
from gsa_jax._problem.problem import Problem

OWN = -1  # The source of a round that began from a fresh start.
PAST_ROUND = -2  # Of one that began from a point which an island found in an earlier round.
RECORD = -3  # Of one that challenges the record.

_HEAT = 6.0  # T(1), in spreads between neighbouring minima.
_MINIMA_PER_TEMPERATURE = 100  # One step of Eq. 14.
_SPREAD_RATE = 0.2  # The weight of a new change in the spread, which is a running mean.
_SPREAD_LIMIT = 4.0  # No change counts as more than this many times the spread.
_SAME_VALUE = 0.02  # Minima within this share of the spread count as equally low.
_FIRST_SHAKE = 0.045  # In box lengths.
_LONGEST_SHAKE = 0.5
_SHAKE_GROWTH = 1.05  # Up or down after each shake, so that half of them end no higher than they began.


class Rounds(NamedTuple):
    """The state of each chain. A round is its search from one fresh start until it gains no more."""

    current: Points  # The minimum that its jumps leave from.
    spread: AnyArray  # Of the changes in value from one minimum to the next.
    shake_size: AnyArray
    is_shaken: AnyArray  # The present descent began with a shake.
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
            shake_size=np.full(count, _FIRST_SHAKE, np.float32),
            is_shaken=np.zeros(count, bool),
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
        resized = jnp.where(has_returned, self.shake_size * _SHAKE_GROWTH, self.shake_size / _SHAKE_GROWTH)
        shake_size = jnp.minimum(resized, _LONGEST_SHAKE)
        return self._replace(
            current=select(moves, minimum, self.current),
            spread=jnp.where(is_over, spread, self.spread),
            shake_size=jnp.where(is_over & self.is_shaken, shake_size, self.shake_size),
            round_age=self.round_age + is_over,
            round_idle=self.round_idle + is_over,
        )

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
