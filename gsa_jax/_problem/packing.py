"""Any pytree as an argument of a compiled program: arrays are traced, other leaves are static."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
from jax.tree_util import PyTreeDef

from gsa_jax._arrays import AnyArray, PyTree, is_array


class _Static:
    """Lets any value stand in a tree's structure. One that cannot be hashed equals only itself."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            self._key: Hashable = hash(value), type(value), value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    arrays: list[AnyArray]
    statics: tuple[_Static | None, ...] = jax.tree.static()  # For each leaf. None stands for an array.
    structure: PyTreeDef = jax.tree.static()

    def unpack(self) -> PyTree:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if static is None else static.value for static in self.statics]
        return self.structure.unflatten(leaves)


def pack(tree: PyTree, is_also_traced: Callable[[object], bool] = lambda _: False) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    statics = tuple(None if is_array(leaf) or is_also_traced(leaf) else _Static(leaf) for leaf in leaves)
    arrays = [leaf for leaf, static in zip(leaves, statics, strict=True) if static is None]
    return Packed(arrays, statics, structure)
