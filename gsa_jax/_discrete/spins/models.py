"""Quadratic models on binary variables, as the user states them."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, matmul, namespace
from gsa_jax._discrete.numbers import real_array, row_sums
from gsa_jax._discrete.spins import files
from gsa_jax._discrete.spins.stating import Pattern, is_graph, read_fields, read_graph, read_matrix
from gsa_jax._discrete.text import FilePath, read_lines

_BATCH_ENTRIES = 2**22  # Entries of the points evaluated at once, so that no float copy of them all is made.
_CACHED_ENTRIES = 2**15  # Entries of a dense matrix that stay in the cache while a batch is multiplied.
_SYMMETRY_TOLERANCE = 1e-6  # Between the halves of a graph's matrix, relative to its largest weight.


class Terms(NamedTuple):
    """A model as offset + s A s + h s, for spins s of -1 and 1. A has an empty diagonal."""

    matrix: AnyArray  # A, or with a pattern the entries there.
    fields: AnyArray
    offset: AnyArray


class SpinModel:
    """What the three models share. Each is a pytree whose leaves are its numbers."""

    is_signed: ClassVar[bool] = False
    _matrix: AnyArray
    _fields: AnyArray = None
    _pattern: Pattern | None

    def __init_subclass__(cls) -> None:
        def rebuild(pattern: Pattern | None, leaves: Iterable[AnyArray]) -> "SpinModel":
            model = object.__new__(cls)
            model._pattern = pattern
            model._matrix, model._fields = leaves
            return model

        jax.tree_util.register_pytree_node(
            cls, lambda model: ((model._matrix, model._fields), model._pattern), rebuild
        )

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._matrix.shape[-1] if self._pattern is None else self._pattern.size

    @property
    def labels(self) -> Sequence[Hashable]:
        """The name of each entry of x: as in a dict, a graph or a file, or for a matrix the row's number."""
        labels = None if self._pattern is None else self._pattern.labels
        return list(range(self.size) if labels is None else labels)

    def __repr__(self) -> str:
        storage = "dense" if self._pattern is None else "sparse"
        return f"{type(self).__name__}({self.size} variables, {storage})"

    def __call__(self, x: Any) -> AnyArray:
        """The value at one point. Outside a trace it is a float64, and exact for whole weights."""
        xp = namespace(x, self)
        if np.shape(x) != (self.size,):
            raise ValueError(f"{self!r} needs a vector of {self.size} values, got shape {np.shape(x)}.")
        return self._values(xp.asarray(x)[None])[0]

    def _values(self, points: AnyArray) -> AnyArray:
        """At points (m, n). Outside a trace, a point's value has the same bits in any batch."""
        if is_traced(points, self):
            return self._formula(points)
        count = max(_BATCH_ENTRIES // self.size, 1)
        batches = [points[first : first + count] for first in range(0, len(points), count)]
        return np.concatenate([np.zeros(0), *map(self._formula, batches)])

    def _formula(self, points: AnyArray) -> AnyArray:
        raise NotImplementedError

    def _terms(self) -> Terms:
        raise NotImplementedError

    def _standard(self, points: AnyArray) -> AnyArray:
        """The points in a standard form, if several stand for the same solution."""
        return points

    @functools.cached_property
    def _sparse(self) -> Any:
        import scipy.sparse

        assert self._pattern is not None
        entries = np.asarray(self._matrix, float), (self._pattern.rows, self._pattern.columns)
        return scipy.sparse.csr_array(entries, shape=(self.size, self.size))

    def _applied(self, points: np.ndarray) -> np.ndarray:
        """The matrix times each point."""
        if self._pattern is not None:
            return (self._sparse @ points.T).T
        # A product with many points at once would sum in another order than one with a single point.
        columns = np.ascontiguousarray(points, float)[..., None]
        matrix = np.asarray(self._matrix, float)
        height = max(_CACHED_ENTRIES // self.size, 1)
        parts = [matrix[first : first + height] @ columns for first in range(0, self.size, height)]
        return np.concatenate(parts, axis=1)[..., 0]

    def _bilinear(self, left: AnyArray, right: AnyArray) -> AnyArray:
        """left @ matrix @ right, for each of their rows."""
        if not is_traced(left, self):
            return row_sums(left * self._applied(right))
        matrix = jax.numpy.asarray(self._matrix)
        left = jax.numpy.asarray(left, matrix.dtype)
        right = jax.numpy.asarray(right, matrix.dtype)
        if self._pattern is None:
            return (matmul(left, matrix) * right).sum(axis=1)
        return (left[:, self._pattern.rows] * matrix[None] * right[:, self._pattern.columns]).sum(axis=1)

    def _split(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The matrix without its diagonal, the diagonal, and the sum of each variable's row and column."""
        xp = namespace(self)
        pattern = self._pattern
        matrix = xp.asarray(self._matrix)
        if pattern is None:
            rest = xp.where(np.eye(self.size, dtype=bool), 0, matrix)
            return rest, xp.diagonal(matrix), rest.sum(axis=0) + rest.sum(axis=1)
        rest = xp.where(pattern.rows == pattern.columns, 0, matrix)
        lengths = {"minlength" if xp is np else "length": self.size}
        sums = xp.bincount(pattern.rows, rest, **lengths) + xp.bincount(pattern.columns, rest, **lengths)
        return rest, xp.bincount(pattern.rows, matrix - rest, **lengths), sums


class Ising(SpinModel):
    """`s @ couplings @ s + fields @ s`, for spins s of -1 and 1.

    The couplings are a matrix, dense or `scipy.sparse`, or a dict from pairs of labels. If they hold both
    (i, j) and (j, i), both count. The fields are an array, or a dict from labels.

    >>> result = gsa.minimize(gsa.Ising([[0, 1], [0, 0]], [0.5, 0]))
    >>> print(result.x, result.fun)
    [-1  1] -1.5
    """

    is_signed = True

    def __init__(self, couplings: Any, fields: Any = None) -> None:
        is_labelled = isinstance(fields, Mapping)
        field_labels = fields if is_labelled else ()
        self._matrix, self._pattern = read_matrix("couplings", couplings, other_labels=field_labels)
        fields = read_fields(fields, self.labels) if is_labelled else fields
        self._fields = np.zeros(self.size) if fields is None else real_array("fields", fields)
        if self._fields.shape not in ((), (self.size,)):
            raise ValueError(
                f"fields must have one value for each of {self.size} spins, got shape {self._fields.shape}."
            )
        self._fields = namespace(self._fields).broadcast_to(self._fields, (self.size,))

    def _formula(self, points: AnyArray) -> AnyArray:
        fields = namespace(points, self).asarray(self._fields, float)
        return self._bilinear(points, points) + row_sums(points.astype(fields.dtype) * fields[None])

    def _terms(self) -> Terms:
        rest, diagonal, _ = self._split()
        return Terms(rest, self._fields, diagonal.sum())


class QUBO(SpinModel):
    """`x @ matrix @ x`, for x of 0 and 1. The matrix is dense, `scipy.sparse`, or a dict from label pairs.

    >>> print(gsa.minimize(gsa.QUBO([[-1, 3], [0, -2]])).x)
    [0 1]
    >>> model = gsa.QUBO({("tea", "tea"): -1, ("tea", "coffee"): 3, ("coffee", "coffee"): -2})
    >>> print(dict(zip(model.labels, gsa.minimize(model).x.tolist())))
    {'tea': 0, 'coffee': 1}
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._pattern = read_matrix("matrix", matrix)

    @classmethod
    def read(cls, path: FilePath) -> "QUBO":
        """From a file of Biq Mac's (`.sparse`) or qbsolv's (`.qubo`), whichever its content shows."""
        return cls(files.parse_qubo(read_lines(path)))

    def _formula(self, points: AnyArray) -> AnyArray:
        return self._bilinear(points, points)

    def _terms(self) -> Terms:
        rest, diagonal, sums = self._split()
        return Terms(rest / 4, sums / 4 + diagonal / 2, rest.sum() / 4 + diagonal.sum() / 2)


class MaxCut(SpinModel):
    """Minus the weight of the edges between the vertices marked 0 and those marked 1.

    `weights` is an undirected graph: one of networkx's, whose edges weigh 1 unless they have a "weight", a
    dict from edges, or a symmetric or triangular matrix, dense or `scipy.sparse`.

    >>> print(gsa.minimize(gsa.MaxCut([[0, 1, 2], [1, 0, 4], [2, 4, 0]])).fun)
    -6.0
    """

    def __init__(self, weights: Any) -> None:
        if is_graph(weights):
            self._matrix, self._pattern = read_graph(weights)
        else:
            self._matrix, self._pattern = read_matrix("weights", weights)
        if self._pattern is None or self._pattern.labels is None:
            self._keep_one_half()

    def _keep_one_half(self) -> None:
        """A symmetric matrix names each edge twice, and the cut must count it once."""
        xp = namespace(self._matrix)
        if self._pattern is None:
            upper = xp.triu(self._matrix, 1)
            lower = xp.tril(self._matrix, -1).T
        else:
            import scipy.sparse

            upper = scipy.sparse.triu(self._sparse, 1)
            lower = scipy.sparse.tril(self._sparse, -1).T
            del self._sparse
        largest_upper = abs(upper).max()
        is_triangular = (largest_upper == 0) | (abs(lower).max() == 0)
        is_symmetric = abs(upper - lower).max() <= _SYMMETRY_TOLERANCE * largest_upper
        is_valid = is_triangular | is_symmetric
        if xp is np and not is_valid:
            raise ValueError("weights must be symmetric or triangular: the two halves of this one differ.")
        if self._pattern is None:
            self._matrix = xp.where(is_valid, xp.where(largest_upper > 0, upper, lower), np.nan)
        else:
            self._matrix, self._pattern = read_matrix("weights", upper if largest_upper > 0 else lower)

    @classmethod
    def read(cls, path: FilePath) -> "MaxCut":
        """From a Gset file: the counts of vertices and edges, then a line `i j weight` for each edge."""
        return cls(files.parse_graph(read_lines(path)))

    def _formula(self, points: AnyArray) -> AnyArray:
        ones = points.astype(np.int8)
        # Subtracting from 0 gives an empty cut the value 0.0, where negating would give -0.0.
        return 0 - self._bilinear(ones, 1 - ones) - self._bilinear(1 - ones, ones)

    def _terms(self) -> Terms:
        rest, diagonal, _ = self._split()
        return Terms(rest / 2, 0 * diagonal, -rest.sum() / 2)

    def _standard(self, points: AnyArray) -> AnyArray:
        return points ^ points[:, :1]
