"""One part for each of the two searches of a box."""

from typing import NamedTuple

from gsa_jax._arrays import PyTree


class Pair(NamedTuple):
    """A block's memory, its summary, or a turn's notes, by search. One that the method lacks has None."""

    descents: PyTree = None
    island: PyTree = None
