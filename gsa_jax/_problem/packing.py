"""Any pytree as an argument of a compiled program: arrays are traced, other leaves are static."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax

from gsa_jax._arrays import PyTree, is_array


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


class _Static:
    """Makes any value a cache key. An unhashable one may have changed, so it equals nothing else."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: object = (type(value), value)
        except TypeError:
            self._key = object()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    arrays: list[Any]
    statics: tuple[_Static | None, ...] = static_field()
    structure: Any = static_field()

    def unpack(self) -> PyTree:
        arrays = iter(self.arrays)
        return self.structure.unflatten(next(arrays) if s is None else s.value for s in self.statics)


def pack(tree: PyTree) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    statics = tuple(None if is_array(leaf) else _Static(leaf) for leaf in leaves)
    return Packed([leaf for leaf in leaves if is_array(leaf)], statics, structure)


def signature(tree: PyTree) -> Hashable:
    """Equal for two trees when one compiled program serves both."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.typeof(leaf) for leaf in leaves), jax.dtypes.canonicalize_dtype(float)
