"""The one rule by which any search may say that it has converged.

Independent rounds must agree on the best value, and it must have survived an attempt to beat it. Each kernel
says what its rounds and its attempts are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._problem.constraints import DEFAULT_TOLERANCE
from gsa_jax._problem.problem import Problem

# The rounds that must agree. Of many that run side by side the short ones end first, so then more must.
_AGREEING_PER_SEARCH = 3
_FEWEST_AGREEING = 6
_MOST_AGREEING = 8
_ROUNDS_PER_BLOCK = 2  # Rounds to wait for, since the first to end are the short ones.

_ROUNDING_POWER = 0.85  # Of eps. That is 11 roundings in float32, and 223 in float64.
_MINIMUM_POWER = 0.7  # A descent stops further from the bottom than rounding alone would leave it.
_CONSTRAINT_TOLERANCES = 10  # With constraints, this many of their tolerance replace that power.


def _finite_size(value: AnyArray) -> AnyArray:
    xp = namespace(value)
    return xp.where(xp.abs(value) < np.inf, xp.abs(value), 0)


def rounding(eps: AnyArray, value: AnyArray) -> AnyArray:
    """How far apart rounding may put two values of this size that ought to be the same."""
    return eps**_ROUNDING_POWER * _finite_size(value)


def depth(surface: AnyArray, value: AnyArray) -> AnyArray:
    """How far a value lies below the lowest of the starts."""
    return _finite_size(surface - value)


def agreement_tolerance(problem: Problem, surface: AnyArray, value: AnyArray) -> AnyArray:
    """Minima this close count as the same. The depth stands in for the size of one that is near 0."""
    if problem.limits is None:
        relative = problem.eps**_MINIMUM_POWER
    else:
        # Rounds differ in how much of a constraint's tolerance they use.
        relative = _CONSTRAINT_TOLERANCES * DEFAULT_TOLERANCE[problem.box.dtype]
    return relative * _finite_size(value) + rounding(problem.eps, depth(surface, value))


class Evidence(NamedTuple):
    """What speaks for the best value."""

    n_agreeing: AnyArray  # Independent rounds that reached it.
    n_rounds: AnyArray
    has_survived: AnyArray

    def is_conclusive(self, n_searches: int, caution: float = 0.0) -> AnyArray:
        """Given how many searches run side by side.

        If few of the rounds reach the best value, there are many minima, and a lower one may be as rare. So
        `caution` more rounds must agree for each halving of their share.
        """
        xp = namespace(self)
        fewest = np.clip(_AGREEING_PER_SEARCH * n_searches, _FEWEST_AGREEING, _MOST_AGREEING)
        rarity = xp.maximum(self.n_rounds / xp.maximum(self.n_agreeing, 1), 1)
        return self.has_survived & (self.n_agreeing >= int(fewest) + caution * xp.log2(rarity))


class Votes(NamedTuple):
    """How the finished rounds of one island, or of each of some chains, ended."""

    best: AnyArray  # The lowest feasible value that a round reached.
    margin: AnyArray  # Values this close to the best agree with it.
    n_agreeing: AnyArray
    n_rounds: AnyArray

    @classmethod
    def none(cls, problem: Problem, *shape: int) -> "Votes":
        return cls(
            best=np.full(shape, np.inf, problem.value_dtype),
            margin=np.zeros(shape, problem.value_dtype),
            n_agreeing=np.zeros(shape, np.int32),
            n_rounds=np.zeros(shape, np.int32),
        )

    def cast(self, value: AnyArray, tolerance: AnyArray, is_over: AnyArray) -> "Votes":
        """With the vote of a round that reached this feasible value, if it is over."""
        xp = namespace(self, value)
        is_new_best = value < self.best - tolerance
        agrees = (value <= self.best + tolerance) & (value < jnp.inf)
        counted = Votes(
            best=xp.minimum(value, self.best),
            margin=xp.where(value < self.best, tolerance, self.margin),
            n_agreeing=xp.where(is_new_best, 0, self.n_agreeing) + agrees,
            n_rounds=self.n_rounds + 1,
        )
        return select(is_over, counted, self)

    def count_at(self, value: AnyArray) -> AnyArray:
        """How many rounds ended at this value."""
        return namespace(self, value).where(self.best <= value + self.margin, self.n_agreeing, 0)

    def evidence(self, value: AnyArray) -> Evidence:
        """For the votes of whole blocks, along the first axis. Later rounds are the attempt to beat it.

        An island's round ends only when sweeps from its best point fail, and each anneal is slower.
        """
        n_rounds = self.n_rounds.sum(dtype=np.int32)
        has_waited = n_rounds >= _ROUNDS_PER_BLOCK * len(self.best)
        return Evidence(self.count_at(value).sum(dtype=np.int32), n_rounds, has_survived=has_waited)
