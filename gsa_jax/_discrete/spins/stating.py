"""The ways in which a model's numbers can be given: matrices, dicts, graphs and files."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._discrete.numbers import real_array, square_matrix
from gsa_jax._discrete.spins.files import Entries
from gsa_jax._limits import MOST_SPINS, check_memory, check_size

_BYTES_PER_ENTRY = 200  # That solving a sparse model takes, for each entry and each spin.


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where a sparse matrix has entries. It is never traced."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    labels: Sequence[Hashable] | None = None


Stated = tuple[AnyArray, Pattern | None]  # A matrix, or its entries at a pattern.


def _is_finite_real(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf" and bool(np.isfinite(value))


def _weights(name: str, keys: Sequence[Hashable], values: list[Any]) -> AnyArray:
    try:
        weights = real_array(name, values)
    except (TypeError, ValueError):
        weights = None
    if weights is not None and weights.shape == (len(keys),):
        return weights
    for key, value in zip(keys, values, strict=True):
        if not is_traced(value) and not _is_finite_real(value):
            raise ValueError(f"{name} must hold finite real numbers, but has {value!r} at {key!r}.")
    raise ValueError(f"{name} must hold one real number for each key.")


def _from_pairs(
    name: str,
    pairs: list[Any],
    values: list[Any],
    labels: Iterable[Hashable],
    *,
    others: Iterable[Hashable] = (),
) -> Stated:
    """The variables are the labels, then those of the pairs as they come, then the others."""
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(
                f"{name} must have pairs of labels as its keys, such as ('a', 'b'), but has {pair!r}."
            )
    ordered = tuple(dict.fromkeys([*labels, *(label for pair in pairs for label in pair), *others]))
    if not ordered:
        raise ValueError(f"{name} is empty: there is no variable.")
    check_size("spins", len(ordered), MOST_SPINS)
    places = {label: index for index, label in enumerate(ordered)}
    ends = np.array([(places[first], places[second]) for first, second in pairs], int)
    rows, columns = ends.reshape(-1, 2).T
    return _weights(name, pairs, values), Pattern(len(ordered), rows, columns, ordered)


def read_matrix(name: str, given: Any, *, other_labels: Iterable[Hashable] = ()) -> Stated:
    if isinstance(given, Entries):
        labels = range(given.first_label, given.first_label + given.size)
        return given.weights, Pattern(given.size, given.rows, given.columns, labels)
    if not hasattr(given, "tocoo"):  # SciPy's `dok_array` is a dict too.
        if isinstance(given, Mapping):
            return _from_pairs(name, list(given), list(given.values()), labels=(), others=other_labels)
        return square_matrix(name, given), None
    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"{name} must be a square matrix, got shape {given.shape}.")
    check_size("spins", given.shape[0], MOST_SPINS)
    check_memory(f"{name} with {given.nnz:,} entries", _BYTES_PER_ENTRY * (given.nnz + given.shape[0]))
    entries = given.tocoo()
    return real_array(name, entries.data), Pattern(given.shape[0], entries.row.copy(), entries.col.copy())


def is_graph(given: object) -> bool:
    """Whether it is a networkx graph, judged without importing networkx."""
    return all(hasattr(given, name) for name in ("nodes", "edges", "is_directed"))


def read_graph(graph: Any) -> Stated:
    if graph.is_directed():
        raise ValueError("A cut needs an undirected graph: pass graph.to_undirected().")
    edges = list(graph.edges(data="weight", default=1))
    pairs = [(first, second) for first, second, _ in edges]
    return _from_pairs("The graph", pairs, [weight for *_, weight in edges], labels=graph.nodes)


def read_fields(given: Mapping[Hashable, Any], labels: Sequence[Hashable]) -> AnyArray:
    if unknown := given.keys() - set(labels):
        raise ValueError(f"fields names {unknown.pop()!r}, which is not a row of the couplings.")
    return _weights("fields", labels, [given.get(label, 0) for label in labels])
