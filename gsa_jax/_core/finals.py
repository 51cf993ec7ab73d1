"""The end of a noisy run: the best few points are measured again, and then the winner alone.

The slower half of the finalists drops out in each heat (Karnin, Koren and Somekh's sequential halving). The
winner's value comes only from evaluations made after it has won, so luck in the heats cannot flatter it.
Like a kernel, this proposes points and never calls the objective. It runs on NumPy too.
"""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div, namespace, power_of_two_below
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


class Race(NamedTuple):
    finalists: Points  # Best first. Their scores are those of the search until a heat has been run.
    totals: AnyArray  # Of each one's values in the heats.
    n_left: AnyArray
    heat_length: AnyArray  # In passes.
    # Of the winner's values, by Welford's method.
    n_values: AnyArray
    mean: AnyArray
    squares: AnyArray

    @classmethod
    def of(cls, finals: Finals, candidates: Points, n_passes: AnyArray) -> "Race":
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
        zero = xp.zeros((), score.value.dtype)
        return cls(
            finalists=Points(position, score.at(chosen)),
            totals=xp.zeros(finals.n_finalists, score.value.dtype),
            n_left=xp.where(sizes >= n_usable, sizes, sizes[-1]).min(),
            heat_length=xp.maximum(n_passes // (2 * max(finals.n_heats, 1)), 1),
            n_values=zero,
            mean=zero,
            squares=zero,
        )

    def points(self) -> AnyArray:
        places = np.arange(len(self.totals), dtype=np.int32)
        return self.finalists.position[:, places % self.n_left]

    @np.errstate(over="ignore")
    def key_words(self, seed: AnyArray, number: AnyArray) -> AnyArray:
        """For each point of a pass. All finalists meet the same keys, which makes their differences surer."""
        places = np.arange(len(self.totals), dtype=np.int32)
        lanes = number * len(places) + places // self.n_left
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
        places = np.arange(len(self.totals), dtype=np.int32)
        is_its_value = places[:, None] == places % self.n_left
        totals = self.totals + xp.where(is_its_value, found.value, 0).sum(axis=1)
        totals = xp.where(places < self.n_left, totals, np.inf)
        violation = (
            None if found.violation is None else xp.where(places < self.n_left, found.violation, np.inf)
        )
        order = _best_first(totals, violation)
        is_over = (number + 1) % self.heat_length == 0
        return self._replace(
            finalists=self.finalists.at(order),
            totals=totals[order],
            n_left=xp.where(is_over, self.n_left // 2, self.n_left),
        )

    def _measured(self, found: Score) -> "Race":
        xp = namespace(self, found)
        values = found.value
        count = self.n_values + len(values)
        is_finite = xp.isfinite(self.mean)
        mean = xp.where(is_finite, self.mean + (values - self.mean).sum() / count, self.mean)
        # The first pass gives the mean that all later ones are measured from.
        before = xp.where(self.n_values > 0, self.mean, mean)
        return self._replace(
            finalists=self.finalists._replace(score=found._replace(value=self.finalists.score.value)),
            n_values=count,
            mean=mean,
            squares=self.squares + ((values - before) * (values - mean)).sum(),
        )

    @np.errstate(all="ignore")
    def measurement(self) -> Measurement:
        """If the run was interrupted before the winner was measured, it has the search's own estimate."""
        xp = namespace(self)
        winner = self.finalists.at(slice(1))
        is_measured = self.n_values > 1
        value = xp.where(is_measured, xp.where(xp.isnan(self.mean), np.inf, self.mean), winner.score.value)
        error = xp.sqrt(xp.maximum(self.squares, 0) / (self.n_values - 1) / self.n_values)
        stderr = xp.where(is_measured & xp.isfinite(error), error, np.inf)
        return Measurement(winner._replace(score=winner.score._replace(value=value)), stderr, self.n_values)


def _best_first(value: AnyArray, violation: AnyArray | None) -> AnyArray:
    xp = namespace(value, violation)
    return xp.lexsort((value,) if violation is None else (value, violation))


def measured(
    problem: Problem, seed: AnyArray, candidates: Points, spent: Count, *, finals: Finals
) -> tuple[Measurement, AnyArray]:
    """For a compiled objective. Also returns the evaluations spent."""

    def make_pass(number: jax.Array, race: Race) -> Race:
        found = problem.over_keys(Problem.evaluate, race.key_words(seed, number), race.points())
        return race.observed(number, found)

    n_passes = finals.count_passes(spent)
    race = jax.lax.fori_loop(np.int32(0), n_passes, make_pass, Race.of(finals, candidates, n_passes))
    return race.measurement(), n_passes * finals.n_finalists
