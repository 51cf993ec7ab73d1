"""How the searches of a box are sized and balanced. A fit or a host function changes some of it."""

import dataclasses

import numpy as np

from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.grouping import Alone
from gsa_jax._continuous.descents.quasi_newton import QuasiNewton
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._continuous.sharing import Shares

_ISLAND_STEPS_PER_DIMENSION = 128  # By default, counting two more dimensions than there are.
_MOST_ISLAND_STEPS = 2048  # By default.


@dataclasses.dataclass(frozen=True)
class Tuning:
    optimizer: Optimizer = dataclasses.field(default_factory=QuasiNewton)
    relaxing_optimizer: Optimizer = dataclasses.field(default_factory=lambda: QuasiNewton(n_pairs=4))
    descents: type[Descents] = Descents

    island_width: int = 128  # Chains, if the objective is cheap.
    island_steps: int = 4096  # The default `n_steps`.
    review_gap: int = 64  # The most steps of the islands in one turn.
    shares: Shares = Shares(leading=0.6, level=0.35, trailing=0.25)  # noqa: RUF009
    # The shares if `n_workers` is set.
    serial_shares: Shares = Shares(leading=0.4, level=0.15, trailing=0.15)  # noqa: RUF009
    floor: float = 1e8  # Operations on each block, before which the descents' agreement does not count.
    caution: float = 0.0  # More rounds that must agree, for each halving of the share that do.
    # By each chain, before agreement counts. Waived if they are very costly, or if all agree on one place.
    fewest_descents: int = 0
    grouping: Alone = Alone()  # noqa: RUF009
    has_serial_opening: bool = False  # With `n_workers`, whether the descents open the run alone.
    patience: int = 30  # Descents without progress, after which a chain of the descents begins afresh.
    coldest: float = 0.0  # An island's round ends when Eq. 14 has fallen to this fraction of its start.
    hints: np.ndarray | None = None  # Values that a coordinate with an infinite bound may well have.

    # The default `n_chains` and `n_steps` of `GSA`, and of `relax=True`.
    paper_chains: int = 4096
    paper_steps: int = 1000
    relaxing_chains: int = 8
    relaxing_steps: int = 2048

    # If set, points are evaluated this many at a time, and an evaluation is the only work that counts.
    n_workers: int | None = None
    is_on_host: bool = False  # The search's own loop runs there, and not only the function.
    can_take_turns: bool = True  # If not, the islands run alone until the last polish.
    is_one_of_many: bool = False  # The search may be one of a batch, so it is small: the descents alone.

    def for_dear_evaluations(self, dim: int, n_workers: int) -> "Tuning":
        """For a function that the host evaluates, point by point."""
        return dataclasses.replace(
            self,
            island_steps=min(_ISLAND_STEPS_PER_DIMENSION * (dim + 2), _MOST_ISLAND_STEPS),
            review_gap=16,
            patience=4,
            paper_chains=4,
            paper_steps=200,
            relaxing_chains=2,
            relaxing_steps=32,
            n_workers=n_workers,
        )
