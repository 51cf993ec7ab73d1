"""How the searches of a box are sized and balanced. A fit or a host function changes some of it."""

import dataclasses

import numpy as np

from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.grouping import Alone
from gsa_jax._continuous.descents.quasi_newton import QuasiNewton
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._continuous.descents_alone import Quorum
from gsa_jax._continuous.sharing import Shares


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
    fewest_descents: int = 0  # By each chain, before their agreement counts. Waived if they are very costly.
    grouping: Alone = Alone()  # noqa: RUF009
    # With `n_workers`, the floor in iterations. If it is not set, the islands open the run and end it.
    serial_floor: int | None = None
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
    can_take_turns: bool = True  # If not, the islands run alone until the last polish.
    # If set, the search may be one of a batch, so it is small: the descents alone, until this is met.
    batch_quorum: Quorum | None = None
