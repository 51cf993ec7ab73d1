"""Where a fit's parameters may go, in the user's units."""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._problem.box import Box


class Ranges(NamedTuple):
    """Each field has the shape (D,)."""

    lower: AnyArray
    upper: AnyArray
    is_integer: AnyArray
    is_periodic: AnyArray
    scale: AnyArray  # A typical size, for a parameter that is 0.

    @classmethod
    def of(cls, box: Box) -> "Ranges":
        box = jax.tree.map(lambda column: column[:, 0], box)
        limits = box if box.coding is None else box.coding
        nowhere = np.zeros(box.dim, bool)
        is_log = nowhere if box.coding is None else box.coding.log
        return cls(
            lower=limits.lower,
            upper=limits.upper,
            is_integer=nowhere if box.coding is None else box.coding.integer,
            is_periodic=nowhere if box.periodic is None else box.periodic,
            scale=namespace(box).where(is_log, limits.lower, box.scale),
        )

    @property
    def is_free(self) -> AnyArray:
        return (self.lower < self.upper) & ~self.is_integer

    def clip(self, points: AnyArray) -> AnyArray:
        return namespace(self, points).clip(points, self.lower, self.upper)

    def can_move(self, points: AnyArray, gradient: AnyArray) -> AnyArray:
        """Whether each parameter can go downhill."""
        is_held_below = (points <= self.lower) & (gradient > 0)
        is_held_above = (points >= self.upper) & (gradient < 0)
        return self.is_free & ~is_held_below & ~is_held_above

    def around(self, x: AnyArray) -> "Ranges":
        """With the seam of each periodic parameter opposite this point."""
        xp = namespace(self, x)
        half_period = (self.upper - self.lower) / 2
        return self._replace(
            lower=xp.where(self.is_periodic, x - half_period, self.lower),
            upper=xp.where(self.is_periodic, x + half_period, self.upper),
        )

    def wrap(self, points: AnyArray) -> AnyArray:
        """Points in the ranges of `around`, with each periodic parameter brought back into its own."""
        wrapped = self.lower + (points - self.lower) % (self.upper - self.lower)
        return self.clip(namespace(self, points).where(self.is_periodic, wrapped, points))
