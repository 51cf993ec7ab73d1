"""The parts of a result."""

import dataclasses
from typing import Any, NamedTuple

import jax

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.packing import Packed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ChainBests:
    """Each chain's best point, along a leading axis."""

    _x: Packed
    fun: jax.Array
    violation: jax.Array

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


class Found(NamedTuple):
    """Points as flat vectors in the user's units."""

    values: AnyArray  # (n, D)
    fun: AnyArray
    violation: AnyArray


class Candidates(NamedTuple):
    """What `minima()` is worked out from, when it is called."""

    chains: Found
    minima: Found | None  # Where descents ended. Unused places have an infinite value.
    # (D,) each, or None for spins, orders and states. The length is of the logarithm where `log` is set.
    length: AnyArray
    integer: AnyArray
    log: AnyArray
    periodic: AnyArray


class Fit(NamedTuple):
    """What `least_squares` adds. All but the residuals are over the flat vector of searched coordinates."""

    residuals: Any  # `Packed`, in a result.
    covariance: AnyArray
    variance: AnyArray  # Of one residual.
    at_bound: AnyArray
    is_undetermined: AnyArray
    dof: AnyArray
    # Directions as rows, (D, D). The covariance is the square of the first, and the data says nothing along
    # the second. Both are as if no parameter were at a bound.
    spread: AnyArray
    blind: AnyArray
    intervals: AnyArray = None  # (2, D)
    level: AnyArray = None
