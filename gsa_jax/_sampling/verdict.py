"""Whether samples can be trusted, and what to do if they cannot."""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._core.status import MESSAGES, Status
from gsa_jax._problem.box import Box
from gsa_jax._settings import X64_ADVICE

_FEWEST_FAMILIES = 40
_LEAST_AGREEMENT = 0.5
_MOST_ROUNDING = 0.02
_FEWEST_SPACINGS = 4  # Of floats, between two neighbouring chains.
_STUDENT = 1.09  # With it, two errors from 16 populations cover as much as two of a Gaussian.

_FAULTS = {
    Status.INTERRUPTED: "Interrupted. The samples and log_z are those of the path's last temperature.",
    Status.NOT_FINITE: (
        "fun was not finite at any start. Check it for NaN, tighten the bounds, or raise n_chains."
    ),
    Status.UNBOUNDED: "fun returned -inf, so the weights have no mean. Tighten the bounds, or guard fun.",
    Status.INVALID_INPUT: MESSAGES[Status.INVALID_INPUT],
    Status.NOT_REPRODUCED: "The values are not the function's own.",
}


class Verdict(NamedTuple):
    status: AnyArray  # N_STEPS, unless there is one of the faults above.
    n_families: AnyArray  # Effectively, among the samples. A family descends from one start.
    agreement: AnyArray  # The effective share of the populations, when each is weighed by its Z.
    rounding: AnyArray  # Of fun / temperature.
    is_resolved: AnyArray  # Whether the distribution is wider than the spacing of floats.

    @property
    def is_success(self) -> AnyArray:
        has_evidence = (self.n_families >= _FEWEST_FAMILIES) & (self.agreement >= _LEAST_AGREEMENT)
        is_precise = (self.rounding <= _MOST_ROUNDING) & self.is_resolved
        return (self.status == Status.N_STEPS.value) & has_evidence & is_precise

    def message(self, n_samples: int) -> str:
        if np.ndim(self.status):
            return f"{np.sum(self.is_success)} of {np.size(self.status)} runs succeeded."
        if (status := Status(int(self.status))) in _FAULTS:
            return _FAULTS[status]
        if not self.rounding <= _MOST_ROUNDING:
            return (
                f"fun / temperature is rounded by {self.rounding:.2g}, which blurs the weights. {X64_ADVICE}"
            )
        if not self.is_resolved:
            return (
                "Along some coordinate, the samples differ by little more than the rounding of x. "
                f"{X64_ADVICE} Or measure that coordinate from a point near the samples."
            )
        families = f"the samples descend from about {self.n_families:.0f} starts"
        if self.is_success:
            return f"The populations agree, and {families}."
        cause = (
            "Too few families survived" if self.agreement >= _LEAST_AGREEMENT else "The populations disagree"
        )
        return f"{cause}: {families}. Raise n_chains from {n_samples:,} to {4 * n_samples:,} or more."


def error_of(shares: AnyArray) -> AnyArray:
    """The standard error of log Z, from each population's share of Z."""
    return _STUDENT * len(shares) ** 0.5 * shares.std(ddof=1)


def count_families(family: AnyArray) -> AnyArray:
    """The effective number, as Wang, Machta and Katzgraber (2015) count it. Each family stands together."""
    xp = namespace(family)
    sizes = xp.searchsorted(family, family, side="right") - xp.searchsorted(family, family)
    return len(family) / sizes.astype(np.float32).mean()


def is_resolved(box: Box, position: AnyArray) -> AnyArray:
    """Whether most neighbours, which share a mode, differ by more than rounding along every free coordinate.

    The positions are (blocks, D, n).
    """
    if box.lower is None:  # Spins.
        return np.True_
    xp = namespace(box, position)
    size = abs(position[..., 1:])
    if box.coding is not None:
        size += box.coding.log  # The exponential is rounded too.
    is_close = abs(xp.diff(position)) <= _FEWEST_SPACINGS * np.finfo(position.dtype).eps * size
    is_free = (box.lower < box.upper)[:, 0]
    return ~(is_free & (is_close.mean(axis=(0, 2), dtype=np.float32) > 0.5)).any()
