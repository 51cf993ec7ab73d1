"""Problems whose point is an order."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, check_count, namespace
from gsa_jax._discrete.numbers import row_sums, square_matrix
from gsa_jax._discrete.text import FilePath, Line, read_lines
from gsa_jax._discrete.tours import tsplib
from gsa_jax._limits import MOST_CITIES, check_size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Permutation:
    """In place of bounds: the point is an order of the integers from 0 up to `n`.

    >>> print(gsa.minimize(lambda order: order @ jnp.arange(4), gsa.Permutation(4)).x)
    [3 2 1 0]
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", check_count("n", 0 if self.n is None else self.n))
        check_size("items to order", self.n, MOST_CITIES)


@jax.tree_util.register_pytree_node_class
class Tour:
    """The length of the closed tour that visits the cities in the order x.

    `distances[i, j]` is from i to j, and need not equal the way back. The diagonal is ignored. An
    edge that must not be used is inf, or one huge number.

    Attributes:
        coordinates: Of a tour from `read`, if its file has any: (n, 2), for drawing.

    >>> result = gsa.minimize(gsa.Tour([[0, 1, 9], [9, 0, 1], [1, 9, 0]]))
    >>> print(result.x, result.fun)
    [0 1 2] 3.0
    """

    coordinates: np.ndarray | None = None

    def __init__(self, distances: Any) -> None:
        if hasattr(distances, "tocoo"):
            raise TypeError("distances must be dense: a tour needs one for every pair of cities.")
        check_size("cities", max(getattr(distances, "shape", ()), default=0), MOST_CITIES)
        self.distances = square_matrix("distances", distances, are_distances=True)

    @classmethod
    def read(cls, path: FilePath) -> "Tour":
        """From a TSPLIB file, symmetric or asymmetric."""
        return cls._parse(read_lines(path))

    @classmethod
    def _parse(cls, lines: list[Line]) -> "Tour":
        distances, coordinates = tsplib.parse_distances(lines)
        tour = cls(distances)
        tour.coordinates = coordinates
        return tour

    @staticmethod
    def read_order(path: FilePath) -> np.ndarray:
        """The cities of a TSPLIB `.tour` file, counted from 0."""
        return tsplib.parse_order(read_lines(path))

    def tree_flatten(self) -> tuple[tuple[AnyArray], None]:
        return (self.distances,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[AnyArray]) -> "Tour":
        tour = object.__new__(cls)
        (tour.distances,) = leaves
        return tour

    @property
    def size(self) -> int:
        """The number of cities."""
        return self.distances.shape[-1]

    def __repr__(self) -> str:
        return f"Tour({self.size} cities)"

    def __call__(self, x: Any) -> AnyArray:
        """The length of one tour. Outside a trace it is a float64, and exact for whole distances."""
        if np.shape(x) != (self.size,):
            raise ValueError(f"{self!r} needs an order of {self.size} cities, got shape {np.shape(x)}.")
        return self._values(namespace(x, self).asarray(x)[None])[0]

    def _values(self, orders: AnyArray) -> AnyArray:
        xp = namespace(orders, self)
        edges = xp.asarray(self.distances, float)[orders, xp.roll(orders, -1, axis=1)]
        return row_sums(edges)

    def _standard(self, orders: AnyArray) -> AnyArray:
        """From city 0, and if the way back is as long, towards the lower of its two neighbours."""
        xp = namespace(orders, self)
        places = (orders.argmin(axis=1)[:, None] + xp.arange(self.size)) % self.size
        forward = xp.take_along_axis(orders, places, axis=1)
        backward = xp.roll(forward[:, ::-1], 1, axis=1)
        is_symmetric = (self.distances == self.distances.T).all()
        second = 1 % self.size
        is_reversed = is_symmetric & (backward[:, second] < forward[:, second])
        return xp.where(is_reversed[:, None], backward, forward)
