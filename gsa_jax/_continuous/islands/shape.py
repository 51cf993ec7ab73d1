"""The shape of an island's jumps: a Gaussian, Eq. 21 at q = 1, fitted to its best trials.

The updates are those of Beyer and Sendhoff's matrix adaptation, with the worst trials weighed against.
They multiply a factor of the covariance, so they need no decomposition and run as products on any device.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, matmul
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.special import quick_log

_LARGEST_FULL = 64  # In more dimensions a full matrix is too slow to learn, so only its diagonal is kept.
_N_PIVOTS = 32
_LONGEST = 0.4  # In box lengths.
_MOST_GROWTH = 0.5  # Of the logarithm of its size, in a step.
_SMALL_PRODUCT = 4096  # Multiplications that take less time than a call to a matrix library.
# A narrow valley's width is the small difference of large entries, which a GPU's default would lose.
_EXACT = jax.lax.Precision.HIGHEST


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.size * right.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return matmul(left, right)


class Rates(NamedTuple):
    """The constants of the updates, after those of CMA-ES for this many trials."""

    n_effective: float
    forgetting: float
    along_path: float
    along_trials: float
    gain: float  # These two scale the log of a rank to a weight, in the better and the worse half.
    loss: float

    @classmethod
    def of(cls, dim: int, width: int, is_diagonal: bool) -> "Rates":
        count = min(width, _N_PIVOTS)
        logs = np.log((count + 1) / 2 / (np.arange(count) + 1.0)) if count > 1 else np.ones(1)
        good, bad = np.maximum(logs, 0), np.minimum(logs, 0)
        n_effective = float(good.sum() ** 2 / (good @ good) * width / count)
        n_free = 3 * (dim + 2) if is_diagonal else (dim + 2) ** 2
        # Somewhat quicker than its usual rates, which are made for longer runs than an island's.
        along_trials = min(3.0 * (n_effective - 1.75 + 1 / n_effective) / (n_free + n_effective), 0.8)
        against = min(1.2, 0.3 / along_trials)
        return cls(
            n_effective,
            forgetting=(n_effective + 2) / (dim + n_effective + 5),
            along_path=2.5 / (n_free + n_effective),
            along_trials=along_trials,
            gain=float(count / width / good.sum()),
            loss=float(against * count / width / max(-bad.sum(), 1e-9)),
        )


def _log_ranks(score: Score) -> jax.Array:
    """Positive in the better half. Ranks are counted against a sample, which costs far less than a sort."""
    pivots, count = score.at((slice(_N_PIVOTS), None)), min(len(score.value), _N_PIVOTS)
    # A tie counts as half, so that a plateau pulls nowhere.
    ahead = (pivots.beats(score).astype(jnp.float32) + ~score.beats(pivots)).sum(axis=0) / 2
    return computed_once(math.log((count + 1) / 2) - quick_log(jnp.maximum(ahead + 0.5, 0.75)))


class Shape(NamedTuple):
    centre: AnyArray  # (D, 1). It may lie outside the box, since trials are reflected into it.
    factor: AnyArray  # (D, D), or the diagonal as (D, 1). In box lengths.
    path: AnyArray  # The centre's recent steps, whitened. A long path means that jumps are too short.

    @classmethod
    def upright(cls, centre: AnyArray, sizes: AnyArray) -> "Shape":
        dim = len(centre)
        unit = (
            np.eye(dim, dtype=centre.dtype) if 1 < dim <= _LARGEST_FULL else np.ones((dim, 1), centre.dtype)
        )
        return cls(centre, sizes * unit, np.zeros((dim, 1), centre.dtype))

    @property
    def is_diagonal(self) -> bool:
        return self.factor.shape[1] == 1

    def _jumps(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.length * (self.factor * normal if self.is_diagonal else _product(self.factor, normal))

    def trials(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.reflect(self.centre + self._jumps(box, normal))

    def learn(
        self,
        problem: Problem,
        normal: jax.Array,
        score: Score,
        *,
        rate: jax.Array,
        cooling: jax.Array,
        may_grow: jax.Array,
    ) -> "Shape":
        """Move towards the best draws. A `rate` below 1 averages over several steps, as more chains would."""
        box, (dim, width) = problem.box, normal.shape
        rates, logs = Rates.of(dim, width, self.is_diagonal), _log_ranks(score).astype(box.dtype)
        step = jnp.sum(normal * (rates.gain * jnp.maximum(logs, 0)), axis=1, keepdims=True)
        memory = math.sqrt(rates.n_effective * rates.forgetting * (2 - rates.forgetting))
        path = (1 - rates.forgetting) * self.path + memory * step

        weights = rates.along_trials * logs * jnp.where(logs > 0, rates.gain, rates.loss)
        shrinking = weights.sum() + rates.along_path
        if self.is_diagonal:
            stretch = jnp.sum(weights * normal**2, axis=1, keepdims=True) + rates.along_path * path**2
            change = self.factor * stretch
        else:
            second = jax.lax.dot_general(normal * weights, normal, (([1], [1]), ([], [])), _EXACT)
            change = _product(self.factor, second + rates.along_path * path * path.T)
        path_length = jnp.sqrt(jnp.mean(path**2)) / (1 - 1 / (4 * dim))
        growth = jnp.minimum(rates.forgetting * (path_length - 1), may_grow.astype(box.dtype) * _MOST_GROWTH)
        factor = self.factor + rate / 2 * (change - shrinking * self.factor)
        factor *= jnp.exp(rate * (growth - cooling))
        # Longer jumps would only fold back into the box as noise, or with no box overflow.
        longest = jnp.where(box.is_finite, _LONGEST, float(jnp.finfo(box.dtype).max) ** 0.25).astype(
            box.dtype
        )
        factor *= jnp.minimum(longest / jnp.abs(self.factor).max(axis=1, keepdims=True), 1)
        return Shape(self.centre + rate * self._jumps(box, step), factor, path)
