"""A run's state between calls."""

from typing import Any, NamedTuple

from gsa_jax._arrays import AnyArray
from gsa_jax._search.block import Record
from gsa_jax._search.tally import Tally


class Run(NamedTuple):
    blocks: Any  # Along a leading axis. On the host, a list with those of each part.
    tick: AnyArray
    tally: Tally
    history: Record | None  # One entry for each step.
