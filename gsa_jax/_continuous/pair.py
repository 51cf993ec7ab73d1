"""One part for each of the two searches of a box."""

from typing import NamedTuple

from gsa_jax._arrays import PyTree


class Pair(NamedTuple):
    """Of a block's memory, its summary, or a turn's notes. A search that the method lacks has None."""

    descents: PyTree = None
    island: PyTree = None
