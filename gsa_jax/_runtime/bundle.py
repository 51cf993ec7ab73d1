"""A tree with its single numbers gathered into one vector for each dtype.

Every array that a step writes is a kernel to compile and to launch, and an island keeps a dozen counters.
"""

import dataclasses
from typing import Any

import jax

from gsa_jax._arrays import AnyArray, PyTree, namespace, side_by_side
from gsa_jax._problem.packing import static_field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    vectors: dict[str, AnyArray]
    others: list[AnyArray | None]  # For each leaf: itself, or None if it is in a vector.
    places: tuple[tuple[str, int, bool] | None, ...] = (
        static_field()
    )  # Its vector, its index, whether it is a flag.
    structure: Any = static_field()

    @classmethod
    def of(cls, tree: PyTree, n_leading: int = 0) -> "Bundle":
        leaves, structure = jax.tree.flatten(tree)
        columns, places = dict[str, list[AnyArray]](), list[Any]()
        for leaf in leaves:
            name = "int32" if leaf.dtype == bool else leaf.dtype.name
            places.append(
                (name, len(columns.get(name, ())), leaf.dtype == bool) if leaf.ndim == n_leading else None
            )
            if leaf.ndim == n_leading:
                columns.setdefault(name, []).append(leaf.astype(name))
        vectors = {name: side_by_side(column) for name, column in columns.items()}
        others = [None if place else leaf for leaf, place in zip(leaves, places, strict=True)]
        return cls(vectors, others, tuple(places), structure)

    def open(self) -> PyTree:
        columns = {name: namespace(vector).unstack(vector, axis=-1) for name, vector in self.vectors.items()}
        return self.structure.unflatten(
            other
            if place is None
            else columns[place[0]][place[1]] != 0
            if place[2]
            else columns[place[0]][place[1]]
            for other, place in zip(self.others, self.places, strict=True)
        )

    def numbers_only(self) -> "Bundle":
        return dataclasses.replace(self, others=[None] * len(self.others))
