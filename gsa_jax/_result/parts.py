"""The parts of a result."""

import dataclasses
from typing import NamedTuple

import jax

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.packing import Packed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ChainBests:
    """Each chain's best point, along a leading axis.

    With `Restarts`, `converged` says whether each descent ended at a minimum. Otherwise it is None.
    """

    _x: Packed
    fun: jax.Array
    violation: jax.Array
    converged: jax.Array | None = None

    @property
    def x(self) -> PyTree:
        """Leaves that were not searched have no leading axis."""
        return self._x.unpack()


class History(NamedTuple):
    """One entry for each step. Under a trace the length is fixed, and entries after the last step are NaN."""

    best: jax.Array  # The best point's value so far.
    mean: jax.Array  # Of the chains' current values, where finite.
    spread: jax.Array  # Their standard deviation.
    temperature: jax.Array
    acceptance_rate: jax.Array


class Minimum(NamedTuple):
    x: PyTree
    fun: float
    count: int  # type: ignore[assignment]  # The number of chains that found it.

    @property
    def polished(self) -> bool:
        """Whether a local descent ended here. If not, this may lie on a slope."""
        return True


class UnpolishedMinimum(Minimum):
    """A class of its own, because a fourth field would break the unpacking of the three."""

    @property
    def polished(self) -> bool:
        return False


class Measured(NamedTuple):
    """What a noisy run adds."""

    stderr: AnyArray
    n_values: AnyArray  # Behind the mean.
    n_undefined: AnyArray  # Left out of it.


class Found(NamedTuple):
    """Points as flat vectors in the user's units."""

    values: AnyArray  # (n, D)
    fun: AnyArray
    violation: AnyArray


class Candidates(NamedTuple):
    """What `minima()` is worked out from, when it is called."""

    chains: Found
    minima: Found | None  # Where descents ended. Unused places have an infinite value.
    # The box's metric: (D,) each, or None for spins, orders and states.
    length: AnyArray  # Of the logarithm, where `log` is set.
    integer: AnyArray
    log: AnyArray
    periodic: AnyArray


class Fit(NamedTuple):
    """What `least_squares` adds. All but the residuals are over the flat vector of searched coordinates."""

    residuals: PyTree  # Flat at first, and `Packed` in a result.
    covariance: AnyArray
    variance: AnyArray  # Of one residual.
    at_bound: AnyArray
    is_undetermined: AnyArray
    dof: AnyArray
    # Directions as rows, (D, D) each, as if no parameter were at a bound.
    spread: AnyArray  # The covariance is spread.T @ spread.
    blind: AnyArray  # The data says nothing along these.
    intervals: AnyArray = None  # (2, D)
    level: AnyArray = None  # Of the intervals.
