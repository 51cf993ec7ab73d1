"""What an entry point knows about how a box should be searched. A fit changes much of it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.quasi_newton import QuasiNewton
from gsa_jax._continuous.hopping.rounds import Grouping


class Shares(NamedTuple):
    """The descents' share of the work."""

    leading: float  # While the record is theirs and recent, or no point is feasible.
    level: float  # While the record is theirs, and old.
    trailing: float  # While the record is the islands'.


@dataclasses.dataclass(frozen=True)
class Tuning:
    optimizer: Optimizer = dataclasses.field(default_factory=QuasiNewton)
    relaxing_optimizer: Optimizer = dataclasses.field(default_factory=lambda: QuasiNewton(n_pairs=4))
    # For a descent that no jump will rescue. Bold steps often strand it where a parameter has no effect.
    lone_optimizer: Optimizer = dataclasses.field(default_factory=lambda: QuasiNewton(radius_growth=2))

    island_width: int = 128  # Chains, if the objective is cheap.
    island_steps: int = 4096  # The default `n_steps`.
    review_gap: int = 64  # The most steps of the islands in one turn.
    coldest: float = 0.0  # An island's round ends when Eq. 14 has fallen to this fraction of its start.

    shares: Shares = Shares(leading=0.6, level=0.35, trailing=0.25)  # noqa: RUF009
    # If points are evaluated one by one: the shares, and whether the descents begin alone.
    serial_shares: Shares = Shares(leading=0.4, level=0.15, trailing=0.15)  # noqa: RUF009
    serial_begins_alone: bool = False

    least_work: float = 1e8  # Operations on each block, before which the descents' agreement does not count.
    # Descents that each chain makes before agreement counts, unless they are costly or agree on one place.
    fewest_descents: int = 0
    caution: float = 0.0  # More rounds that must agree, for each halving of the share that do.
    grouping: Grouping = Grouping()  # noqa: RUF009
    hints: np.ndarray | None = None  # Values that a coordinate with an infinite bound may well have.

    can_take_turns: bool = True  # If not, the islands run alone until the last polish.
    may_be_batched: bool = False  # A traced call is taken to be one of many, so its search is small.
