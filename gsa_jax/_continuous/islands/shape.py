"""The shape of an island's jumps: a Gaussian, Eq. 21 at q = 1, fitted to its best trials.

It finds rotated and narrow valleys, and averages over ripples.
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
_N_PIVOTS = 32  # The trials against which all are ranked.
_LONGEST = 0.4  # The largest entry of the factor, in box lengths.
_MOST_GROWTH = 0.5  # Of the logarithm of a shape's size, in a step.
_COOLING = 0.03  # The least fall of that logarithm in a step, while a shape is cooled.
_NO_STEP = 1e-6  # A squared length, far below that of a random step.
_SMALL_PRODUCT = 4096  # Multiplications that take less time than a call to a matrix library.
# A narrow valley's width is the small difference of large entries, which a GPU's default would lose.
_EXACT = jax.lax.Precision.HIGHEST

# Somewhat quicker than the usual rates of CMA-ES, which are made for longer runs than an island's.
_PATH_SPEED = 2.5  # The coefficient of the rank-one update, from the path.
_TRIALS_SPEED = 3.0  # The coefficient of the rank-mu update, from the trials.
_MOST_ALONG_TRIALS = 0.8  # The highest rate of the rank-mu update.
_WORSE_WEIGHT = 1.2  # The weight of the worse half of the trials, where the better half's is 1.
_MOST_AGAINST_TRIALS = 0.3  # The most that this weight times the rank-mu rate may be.


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.size * right.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return matmul(left, right)


class Rates(NamedTuple):
    """The constants of the updates, after those of CMA-ES for this many trials."""

    n_effective: float  # The number of equally weighted trials that the better half is worth.
    forgetting: float  # Of the path, in a step.
    along_path: float  # The rate of the rank-one update.
    along_trials: float  # The rate of the rank-mu update.
    better_scale: float  # From the log of a rank in the better half to its weight.
    worse_scale: float  # From the log of a rank in the worse half to its weight.

    @classmethod
    def of(cls, dim: int, width: int, *, is_diagonal: bool) -> "Rates":
        n_pivots = min(width, _N_PIVOTS)
        ranks = np.arange(n_pivots) + 1.0
        middle_rank = (n_pivots + 1) / 2
        log_ranks = np.log(middle_rank / ranks) if n_pivots > 1 else np.ones(1)
        better = np.maximum(log_ranks, 0)
        worse = np.minimum(log_ranks, 0)

        n_effective = float(better.sum() ** 2 / (better @ better) * width / n_pivots)
        n_parameters = 3 * (dim + 2) if is_diagonal else (dim + 2) ** 2
        inertia = n_parameters + n_effective
        along_trials = _TRIALS_SPEED * (n_effective - 1.75 + 1 / n_effective) / inertia
        along_trials = min(along_trials, _MOST_ALONG_TRIALS)
        worse_weight = min(_WORSE_WEIGHT, _MOST_AGAINST_TRIALS / along_trials)
        worse_total = max(-worse.sum(), 1e-9)  # A single chain has no worse half.
        return cls(
            n_effective=n_effective,
            forgetting=(n_effective + 2) / (dim + n_effective + 5),
            along_path=_PATH_SPEED / inertia,
            along_trials=along_trials,
            better_scale=float(n_pivots / width / better.sum()),
            worse_scale=float(worse_weight * n_pivots / width / worse_total),
        )


def _log_ranks(score: Score) -> jax.Array:
    """Positive in the better half. Ranks are counted against a sample, which costs far less than a sort."""
    pivots = score.at((slice(_N_PIVOTS), None))
    n_pivots = min(len(score.value), _N_PIVOTS)
    middle_rank = (n_pivots + 1) / 2
    # A tie counts as half, so that a plateau pulls nowhere.
    n_ahead = (pivots.beats(score).astype(jnp.float32) + ~score.beats(pivots)).sum(axis=0) / 2
    rank = jnp.maximum(n_ahead + 0.5, 0.75)
    return computed_once(math.log(middle_rank) - quick_log(rank))


def _growth(rates: Rates, path: jax.Array, is_cooled: jax.Array) -> jax.Array:
    """Of the logarithm of a shape's size. It is positive if the path is longer than a random one."""
    random_length = 1 - 1 / (4 * len(path))
    path_length = jnp.sqrt(jnp.mean(path**2)) / random_length
    growth = rates.forgetting * (path_length - 1)
    return jnp.where(is_cooled, jnp.minimum(growth, 0) - _COOLING, jnp.minimum(growth, _MOST_GROWTH))


class Shape(NamedTuple):
    centre: AnyArray  # (D, 1). It may lie outside the box, since trials are reflected into it.
    factor: AnyArray  # (D, D), or the diagonal as (D, 1). In box lengths.
    path: AnyArray  # The centre's recent steps, whitened. A long path means that jumps are too short.

    @classmethod
    def upright(cls, centre: AnyArray, sizes: AnyArray) -> "Shape":
        dim = len(centre)
        is_full = 1 < dim <= _LARGEST_FULL
        unit = np.eye(dim, dtype=centre.dtype) if is_full else np.ones((dim, 1), centre.dtype)
        return cls(centre, factor=sizes * unit, path=np.zeros((dim, 1), centre.dtype))

    @property
    def is_diagonal(self) -> bool:
        return self.factor.shape[1] == 1

    def _jumps(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.length * (self.factor * normal if self.is_diagonal else _product(self.factor, normal))

    def trials(self, box: Box, normal: jax.Array) -> jax.Array:
        return box.reflect(self.centre + self._jumps(box, normal))

    def _factor_change(
        self, rates: Rates, normal: jax.Array, log_ranks: jax.Array, path: jax.Array
    ) -> jax.Array:
        """It stretches the factor along the path and the better trials, and shrinks it along the worse."""
        weights = rates.along_trials * log_ranks
        weights *= jnp.where(log_ranks > 0, rates.better_scale, rates.worse_scale)
        total_weight = weights.sum() + rates.along_path
        if self.is_diagonal:
            moments = jnp.sum(weights * normal**2, axis=1, keepdims=True)
            stretched = self.factor * (moments + rates.along_path * path**2)
        else:
            over_chains: jax.lax.DotDimensionNumbers = ([1], [1]), ([], [])
            moments = jax.lax.dot_general(normal * weights, normal, over_chains, precision=_EXACT)
            stretched = _product(self.factor, moments + rates.along_path * path * path.T)
        return stretched - total_weight * self.factor

    def _shrinkage(self, box: Box) -> jax.Array:
        """The multiplier, at most 1, that keeps each row of the factor within its limit."""
        # Longer jumps would only fold back into the box as noise, or with no box overflow.
        longest_unbounded = float(jnp.finfo(box.dtype).max) ** 0.25
        longest = jnp.where(box.is_finite, _LONGEST, longest_unbounded).astype(box.dtype)
        return jnp.minimum(longest / jnp.abs(self.factor).max(axis=1, keepdims=True), 1)

    def learn(
        self,
        problem: Problem,
        normal: jax.Array,
        score: Score,
        *,
        rate: jax.Array,
        centre_rate: jax.Array,
        is_cooled: AnyArray = np.False_,
        is_mirrored: bool = False,
    ) -> "Shape":
        """Move towards the best draws. A rate below 1 averages over several steps, as more chains would."""
        box = problem.box
        dim, width = normal.shape
        rates = Rates.of(dim, width, is_diagonal=self.is_diagonal)
        log_ranks = _log_ranks(score).astype(box.dtype)

        # The centre's step, whitened, is the weighted mean of the better half.
        step_weights = rates.better_scale * jnp.maximum(log_ranks, 0)
        step = jnp.sum(normal * step_weights, axis=1, keepdims=True)
        step_scale: AnyArray = math.sqrt(rates.n_effective * rates.forgetting * (2 - rates.forgetting))
        if is_mirrored:  # Opposite draws cancel, so the step's length tells nothing.
            step_scale *= jax.lax.rsqrt(rates.n_effective * jnp.mean(step**2) + _NO_STEP)
        path = (1 - rates.forgetting) * self.path + step_scale * step

        change = self._factor_change(rates, normal, log_ranks, path)
        growth = _growth(rates, path, is_cooled)
        factor = self.factor + rate / 2 * change
        factor *= jnp.exp(rate * growth)
        factor *= self._shrinkage(box)
        centre = self.centre + centre_rate * self._jumps(box, step)
        return Shape(centre, factor, path)
