"""Gset's edge lists: the counts of vertices and edges, then a line `i j weight` for each edge."""

import re
from typing import Any

import numpy as np

from gsa_jax._discrete.text import Line, read_lines
from gsa_jax._limits import MOST_SPINS


def _fields(line: Line) -> list[str]:
    """Split at spaces, or as a spreadsheet saves it. A comma beside spaces or semicolons is no separator."""
    words = line.words
    if len(words) > 1 and not any(word.endswith((",", ";")) for word in words):
        return words
    return [
        word.strip(' "') for word in re.split(";" if ";" in line.text else ",", line.text) if word.strip(' "')
    ]


def read_gset(path: Any) -> Any:
    """An upper triangular `scipy.sparse` matrix. Edges that are listed twice add up."""
    import scipy.sparse

    lines = [
        line
        for line in read_lines(path)
        if line.text[0] not in "#%" and line.text.upper() != "EOF" and _fields(line)
    ]
    if not lines:
        raise ValueError(f"{path} holds only comments.")
    header, *edges = lines
    if len(counts := _fields(header)) != 2:
        raise header.error(f"expected the numbers of vertices and edges, found {header.text[:40]!r}")
    size = header.whole(counts[0], "the number of vertices", 1, MOST_SPINS)
    count = header.whole(counts[1], "the number of edges", 0, 2**40)
    table = np.ones((len(edges), 3))
    width = len(_fields(edges[0])) if edges else 3
    for row, line in zip(table, edges, strict=True):
        if len(words := _fields(line)) != width or width not in (2, 3):
            raise line.error(f"expected two vertices and a weight, found {line.text[:40]!r}")
        row[:width] = line.reals(words)
    ends = table[:, :2]
    for row, column in np.argwhere((ends % 1 != 0) | (ends < 1) | (ends > size))[:1]:
        edges[row].whole(_fields(edges[row])[column], "a vertex", 1, size)
    if len(edges) != count:
        raise lines[min(count + 1, len(edges))].error(
            f"the header promises {count:,} edges, but there are {len(edges):,}"
        )
    low, high = np.sort(ends.astype(int) - 1, axis=1).T
    return scipy.sparse.coo_array((table[:, 2], (low, high)), shape=(size, size))
