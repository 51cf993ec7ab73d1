"""The map between the user's point, a pytree, and the flat vector that is searched."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._problem.packing import Packed, static_field


@dataclasses.dataclass(frozen=True)
class Slot:
    """A searched leaf: its place among the point's leaves, and in the flat vector."""

    leaf: int
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    unsearched: Packed  # The list of the point's leaves, with None for each one that is searched.
    slots: tuple[Slot, ...] = static_field()
    structure: Any = static_field()

    def unflatten(self, flat: AnyArray) -> PyTree:
        """The point for a flat vector. Leading axes of `flat` lead each searched leaf."""
        leaves = self.unsearched.unpack()
        for slot in self.slots:
            if flat.dtype == np.uint8 and slot.dtype.itemsize > 1:  # Leaves of mixed dtypes travel as bytes.
                end = slot.offset + math.prod(slot.shape) * slot.dtype.itemsize
                values = flat[..., slot.offset : end].copy().view(slot.dtype)
            else:
                values = flat[..., slot.offset : slot.end]
            leaves[slot.leaf] = values.reshape(flat.shape[:-1] + slot.shape).astype(slot.dtype)
        return self.structure.unflatten(leaves)

    def flatten(self, point: PyTree) -> AnyArray:
        """The searched coordinates of a point, or of a batch of points, along the last axis."""
        leaves, xp = jax.tree.leaves(point), namespace(point)
        parts = [(xp.asarray(leaves[slot.leaf]), len(slot.shape)) for slot in self.slots]
        return xp.concatenate(
            [leaf.reshape(*leaf.shape[: leaf.ndim - rank], -1) for leaf, rank in parts], axis=-1
        )
