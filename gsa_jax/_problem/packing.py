"""Any pytree as an argument of a compiled program: arrays are traced, other leaves are static."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax

from gsa_jax._arrays import PyTree, is_array


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


def _may_change(value: Any) -> bool:
    """Whether the value could be altered and still equal its former self."""
    try:
        hash(value)
    except TypeError:
        return True
    return type(value).__hash__ is object.__hash__ and type(value) is not object and not callable(value)


class _Static:
    """Makes any value a cache key. One that may have changed equals nothing else."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = object() if _may_change(value) else (type(value), value)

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
