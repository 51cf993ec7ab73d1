"""The map between the user's point, a pytree, and the flat vector that is searched."""

import dataclasses
import math

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._problem.packing import Packed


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
    slots: tuple[Slot, ...] = jax.tree.static()
    structure: PyTreeDef = jax.tree.static()

    def unflatten(self, flat: AnyArray, *, copy: bool = True) -> PyTree:
        """The point for a flat vector. Leading axes of `flat` lead each searched leaf."""
        leaves = self.unsearched.unpack()
        for slot in self.slots:
            if flat.dtype == np.uint8 and slot.dtype.itemsize > 1:  # Leaves of mixed dtypes travel as bytes.
                end = slot.offset + math.prod(slot.shape) * slot.dtype.itemsize
                values = flat[..., slot.offset : end].copy().view(slot.dtype)
            else:
                values = flat[..., slot.offset : slot.end]
            values = values.reshape(flat.shape[:-1] + slot.shape)
            leaves[slot.leaf] = values.astype(slot.dtype) if copy or values.dtype != slot.dtype else values
        return self.structure.unflatten(leaves)

    def flatten(self, point: PyTree) -> AnyArray:
        """The searched coordinates of a point, or of a batch of points, along the last axis."""
        xp = namespace(point)
        leaves = jax.tree.leaves(point)
        parts = []
        for slot in self.slots:
            leaf = xp.asarray(leaves[slot.leaf])
            batch_shape = leaf.shape[: leaf.ndim - len(slot.shape)]
            parts.append(leaf.reshape(*batch_shape, -1))
        return xp.concatenate(parts, axis=-1)
