"""A pytree as one flat buffer for each dtype.

A call of a compiled program takes about 2 microseconds for each array that goes in or out. The host loop
makes a call for every few evaluations, and a block has over a hundred arrays.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, namespace


class _Contents(NamedTuple):
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # The leaves that lie in each buffer.


@functools.lru_cache(maxsize=64)
def _contents(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...], dtypes: tuple[np.dtype, ...]
) -> _Contents:
    """Cached, so that JAX can mostly compare these by identity."""
    groups = []
    for dtype in dict.fromkeys(dtypes):
        groups.append(tuple(index for index, own in enumerate(dtypes) if own == dtype))
    return _Contents(structure, shapes, tuple(groups))


def _cut(buffer: AnyArray, sizes: list[int]) -> list[AnyArray]:
    if is_traced(buffer):
        return list(jax.lax.split(buffer, sizes))
    known = np.asarray(buffer)
    ends = np.cumsum(sizes).tolist()
    return [known[end - size : end] for size, end in zip(sizes, ends, strict=True)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatTree:
    buffers: list[AnyArray]
    contents: _Contents = jax.tree.static()

    @classmethod
    def of(cls, tree: PyTree) -> "FlatTree":
        xp = namespace(tree)
        leaves, structure = jax.tree.flatten(tree)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        contents = _contents(structure, shapes, dtypes)
        flat = [[leaves[index].reshape(-1) for index in group] for group in contents.groups]
        buffers = [np.concatenate(parts) if xp is np else jax.lax.concatenate(parts, 0) for parts in flat]
        return cls(buffers, contents)

    def open(self) -> PyTree:
        """The tree, of NumPy arrays unless it is traced."""
        structure, shapes, groups = self.contents
        leaves: list[AnyArray] = [None] * len(shapes)
        for buffer, group in zip(self.buffers, groups, strict=True):
            parts = _cut(buffer, [math.prod(shapes[index]) for index in group])
            for index, part in zip(group, parts, strict=True):
                leaves[index] = part.reshape(shapes[index])
        return structure.unflatten(leaves)
