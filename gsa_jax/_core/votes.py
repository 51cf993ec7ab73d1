"""Whether independent rounds of a search agree on the best value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._core.evidence import Evidence
from gsa_jax._problem.problem import Problem

_ROUNDS_PER_BLOCK = 2  # Rounds to wait for, since the first to end are the hasty ones.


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
        """For the votes of whole blocks, along the first axis. Later rounds are the attempt to beat it."""
        n_rounds = self.n_rounds.sum(dtype=np.int32)
        has_waited = n_rounds >= _ROUNDS_PER_BLOCK * len(self.best)
        return Evidence(self.count_at(value).sum(dtype=np.int32), n_rounds, has_survived=has_waited)
