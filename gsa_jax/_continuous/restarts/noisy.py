"""Restarts on a noisy function, such as a loss over minibatches."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import select
from gsa_jax._continuous.descents.descent import Descent, Sliding
from gsa_jax._continuous.descents.slopes import Evaluation, evaluate_with_slopes
from gsa_jax._continuous.restarts.kernel import RestartsKernel
from gsa_jax._core.chains import Points
from gsa_jax._core.ensemble import PLACING
from gsa_jax._core.kernel import Step
from gsa_jax._tsallis.stream import Stream, Use

_AVERAGED_SHARE = 0.02  # A noisy descent's value is the mean over about this share of its updates.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoisyRestarts(RestartsKernel):
    """Each update has a key of its own. A start's outcome is its last point, however lucky the others."""

    def evaluate(self, step: Step, state: Sliding, points: jax.Array) -> Evaluation:
        ensemble = step.ensemble
        starts = step.block.number * ensemble.width + state.rest.memory.lanes.start
        first, second = Stream.at(ensemble.seed, PLACING, starts).bits(2, Use.NOISE)
        words = jnp.stack([first, second + state.descent.age.astype(np.uint32)])
        return step.problem.over_keys(evaluate_with_slopes, words, points, state.descent.unit)

    def _judged(self, before: Descent, after: Descent, trials: Points) -> Descent:
        """Its value is a running mean over the latest updates."""
        old = before.lowest.score.value
        new = trials.score.value
        weight = 1 / (1 + _AVERAGED_SHARE * before.age.astype(new.dtype))
        value = jnp.where(jnp.isfinite(old), old + weight * (new - old), new)
        latest = trials._replace(score=trials.score._replace(value=value))
        return after._replace(lowest=select(after.age > before.age, latest, before.lowest))

    def _ending(self, descent: Descent) -> tuple[jax.Array, jax.Array]:
        never = jnp.zeros_like(descent.state.is_done)
        return never, never

    def _record(self, best: Points, outcomes: Points) -> Points:
        return outcomes
