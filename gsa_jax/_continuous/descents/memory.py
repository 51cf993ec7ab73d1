"""What a block keeps of its descents, what it tells a review, and what it is told in return."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._continuous.descents.annealing import Annealing
from gsa_jax._continuous.descents.challenge import Effort
from gsa_jax._continuous.descents.descent import Descent
from gsa_jax._core.chains import Points
from gsa_jax._core.state import Survey
from gsa_jax._core.votes import Votes


class Requests(NamedTuple):
    """Starts that an island asks the chains to descend from next."""

    points: Points  # With the worst score if theirs is not known.
    source: AnyArray  # The island's round.
    is_waiting: AnyArray


class Memory(NamedTuple):
    """With the chains along the last axis of every field."""

    descent: Descent
    annealing: Annealing
    best: Points
    requests: Requests
    surface: AnyArray  # The first finite value that each saw.
    n_descents: AnyArray  # Those that each has begun after its first.
    n_undefined: AnyArray  # Its fresh starts at which the objective was undefined.
    effort: Effort
    n_steps: AnyArray  # The clock of the descents' random numbers.
    is_finished: AnyArray  # In the last polish: it has nothing more to do.
    known: AnyArray | None  # x0.


class Summary(NamedTuple):
    votes: Votes
    round_best: AnyArray  # Of the rounds that are under way.
    own_best: AnyArray  # The same, or inf for one that began from another's point.
    minima: Points
    surface: AnyArray
    n_descents: AnyArray
    n_undefined: AnyArray
    best: AnyArray
    effort: Effort
    is_finished: AnyArray

    @property
    def survey(self) -> Survey:
        """Each round began at a fresh start, and one whose start was undefined ended there."""
        n_rounds = self.votes.n_rounds.sum(dtype=np.int32) + (self.own_best < np.inf).sum(dtype=np.int32)
        n_undefined = self.n_undefined.sum(dtype=np.int32)
        n_starts = namespace(self).maximum(n_rounds, n_undefined)
        return Survey.of_starts(self.surface)._replace(n_starts=n_starts, n_undefined=n_undefined)


class Advice(NamedTuple):
    """What the last review tells every block."""

    record: AnyArray  # The lowest feasible value of the run.
    tolerance: AnyArray  # Values this close to it agree.


def feasible_value(points: Points) -> jax.Array:
    return jnp.where(points.score.is_feasible, points.score.value, jnp.inf)
