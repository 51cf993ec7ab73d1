"""The end of a noisy run: the best few points are measured again, and then the winner alone.

The slower half of the finalists drops out in each heat (Karnin, Koren and Somekh's sequential halving). The
winner's value comes only from evaluations made after it has won, so luck in the heats cannot flatter it.
Like a kernel, this proposes points and never calls the objective. It runs on NumPy too.
"""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, namespace, power_of_two_below, select
from gsa_jax._core.chains import Points
from gsa_jax._core.count import Count
from gsa_jax._core.state import Measurement
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use

_SHARE = 0.1  # Of all a run's evaluations.
_MOST_EVALS = 8192
_MOST_FINALISTS = 16
_MOST_SERIAL_FINALISTS = 4
_FEWEST_MEASURED = 12  # With fewer, two standard errors would cover the truth too seldom.
_EVALS_PER_FINALIST = 16  # A budget should pay for this many, before it pays for more finalists.
_LABEL = 2**31 - 1  # Of its random stream, which no step has.


class Finals(NamedTuple):
    """Their size. In a pass there is one evaluation for each finalist, shared among those that are left."""

    n_finalists: int
    most_passes: int

    @classmethod
    def within(cls, budget: int, *, is_serial: bool) -> "Finals":
        n_evals = min(int(_SHARE * budget), _MOST_EVALS)
        most = _MOST_SERIAL_FINALISTS if is_serial else _MOST_FINALISTS
        finals = cls(min(power_of_two_below(n_evals / _EVALS_PER_FINALIST), most), most_passes=0)
        return finals._replace(most_passes=max(n_evals // finals.n_finalists, finals.fewest_passes))

    @property
    def n_heats(self) -> int:
        return self.n_finalists.bit_length() - 1

    @property
    def fewest_passes(self) -> int:
        measuring = ceil_div(_FEWEST_MEASURED, self.n_finalists)
        return 2 * max(measuring, self.n_heats) if self.n_heats else measuring

    @property
    def most_evals(self) -> int:
        return self.most_passes * self.n_finalists

    def count_passes(self, spent: Count) -> AnyArray:
        """In proportion to the search, so that one which was cut short is not held up."""
        wanted = spent.roughly() * _SHARE / (1 - _SHARE) / self.n_finalists
        return namespace(wanted).clip(wanted + 1, self.fewest_passes, self.most_passes).astype(np.int32)


class Tally(NamedTuple):
    """Of values, by Welford's method. Simulators fail now and then, so undefined ones are only counted."""

    n_values: AnyArray
    n_undefined: AnyArray
    mean: AnyArray
    squares: AnyArray

    @classmethod
    def empty(cls, count: int, dtype: np.dtype) -> "Tally":
        return cls._make(np.zeros(count, dtype) for _ in cls._fields)

    def plus(self, values: AnyArray, is_own: AnyArray) -> "Tally":
        """`is_own` has a row for each entry of the tally, and a column for each value."""
        xp = namespace(self, values)
        is_kept = is_own & (values < np.inf)
        n_values = self.n_values + is_kept.sum(axis=1, dtype=values.dtype)
        offsets = xp.where(is_kept, values - self.mean[:, None], 0)
        mean = self.mean + offsets.sum(axis=1) / xp.maximum(n_values, 1)
        mean = xp.where(self.mean == -np.inf, self.mean, mean)
        # The first values give the mean that all later ones are measured from.
        before = xp.where(self.n_values > 0, self.mean, mean)
        products = xp.where(is_kept, (values - before[:, None]) * (values - mean[:, None]), 0)
        n_undefined = self.n_undefined + (is_own & ~is_kept).sum(axis=1, dtype=values.dtype)
        return Tally(n_values, n_undefined, mean, self.squares + products.sum(axis=1))

    @property
    def value(self) -> AnyArray:
        """The mean, if most values were defined."""
        is_defined = (self.n_values > self.n_undefined) & (self.mean < np.inf)
        return namespace(self).where(is_defined, self.mean, np.inf)

    @property
    def stderr(self) -> AnyArray:
        xp = namespace(self)
        error = xp.sqrt(xp.maximum(self.squares, 0) / (self.n_values - 1) / self.n_values)
        return xp.where(xp.isfinite(error) & xp.isfinite(self.value), error, np.inf)


class Race(NamedTuple):
    finalists: Points  # Best first. Their scores are those of the search until a heat has been run.
    tally: Tally  # Of each one's values in the heats.
    n_left: AnyArray
    heat_length: AnyArray  # In passes.
    last: Tally  # Of the winner's values, once it has won.

    @classmethod
    def of(cls, candidates: Points, n_passes: AnyArray, *, finals: Finals) -> "Race":
        """The heats get half of the passes. `candidates` has the blocks along its first axis."""
        xp = namespace(candidates, n_passes)
        score = jax.tree.map(xp.ravel, candidates.score)
        order = _best_first(score.value, score.violation)
        n_usable = xp.maximum((score.value < np.inf).sum(dtype=np.int32), 1)
        places = np.arange(finals.n_finalists, dtype=np.int32)
        chosen = order[xp.where(places < n_usable, places, 0)]
        blocks, lanes = xp.divmod(chosen, candidates.position.shape[-1])
        position = xp.asarray(candidates.position)[blocks, :, lanes].T

        sizes = 2 ** np.arange(finals.n_heats + 1, dtype=np.int32)
        return cls(
            finalists=Points(position, score.at(chosen)),
            tally=Tally.empty(finals.n_finalists, score.value.dtype),
            n_left=xp.where(sizes >= n_usable, sizes, sizes[-1]).min(),
            heat_length=xp.maximum(n_passes // (2 * max(finals.n_heats, 1)), 1),
            last=Tally.empty(1, score.value.dtype),
        )

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.finalists.position.shape[1], dtype=np.int32)

    def points(self) -> AnyArray:
        return self.finalists.position[:, self._places % self.n_left]

    @np.errstate(over="ignore")
    def key_words(self, seed: AnyArray, number: AnyArray) -> AnyArray:
        """For each point of a pass. All finalists meet the same keys, which makes their differences surer."""
        lanes = number * len(self._places) + self._places // self.n_left
        return Stream.at(seed, _LABEL, lanes).bits(2, Use.NOISE)

    @np.errstate(all="ignore")
    def observed(self, number: AnyArray, found: Score) -> "Race":
        xp = namespace(self, found)
        is_heat = self.n_left > 1
        return jax.tree.map(
            lambda in_heat, alone: xp.where(is_heat, in_heat, alone),
            self._after_heat(number, found),
            self._measured(found),
        )

    def _after_heat(self, number: AnyArray, found: Score) -> "Race":
        xp = namespace(self, found)
        places = self._places
        tally = self.tally.plus(found.value, is_own=places[:, None] == places % self.n_left)
        standing = select(places < self.n_left, found._replace(value=tally.value), found.worst())
        order = _best_first(standing.value, standing.violation)
        is_over = (number + 1) % self.heat_length == 0
        return self._replace(
            finalists=self.finalists.at(order),
            tally=jax.tree.map(lambda field: field[order], tally),
            n_left=xp.where(is_over, self.n_left // 2, self.n_left),
        )

    def _measured(self, found: Score) -> "Race":
        return self._replace(
            finalists=self.finalists._replace(score=found._replace(value=self.finalists.score.value)),
            last=self.last.plus(found.value, is_own=np.ones((1, len(found.value)), bool)),
        )

    @np.errstate(all="ignore")
    def measurement(self) -> Measurement:
        """If the run was interrupted before the winner was measured, it has the search's own estimate."""
        winner = self.finalists.at(slice(1))
        last = self.last
        value = namespace(self).where(last.n_values + last.n_undefined > 1, last.value, winner.score.value)
        point = winner._replace(score=winner.score._replace(value=value))
        return Measurement(point, last.stderr[0], last.n_values[0], last.n_undefined[0])


def _best_first(value: AnyArray, violation: AnyArray | None) -> AnyArray:
    xp = namespace(value, violation)
    return xp.lexsort((value,) if violation is None else (value, violation))


def raced(problem: Problem, seed: AnyArray, race: Race, n_passes: AnyArray) -> Race:
    """For a compiled objective."""

    def make_pass(number: jax.Array, race: Race) -> Race:
        found = problem.over_keys(Problem.evaluate, race.key_words(seed, number), race.points())
        return race.observed(number, found)

    return jax.lax.fori_loop(np.int32(0), n_passes, make_pass, race)
