"""The files of spin models: Gset's graphs, and the QUBOs of Biq Mac and qbsolv."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsa_jax._discrete.text import Line
from gsa_jax._limits import MOST_SPINS
from gsa_jax._settings import warn

_MOST_ENTRIES = 2**40
_QUBO_FORMATS = (
    "The formats that are read are Biq Mac's, which begins with the numbers of variables and entries, and "
    "qbsolv's, which begins with `p qubo`. Each holds one problem"
)


class Entries(NamedTuple):
    """Of a square matrix, counted from 0. Those in the same place add up."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    first_label: int  # The file's number for the first variable.

    @property
    def has_diagonal(self) -> bool:
        return bool(self.weights[self.rows == self.columns].any())


def _fields(line: Line) -> list[str]:
    """Split at spaces, or as a spreadsheet saves it. A comma beside spaces or semicolons is no separator."""
    words = line.words
    if len(words) > 1 and not any(word.endswith((",", ";")) for word in words):
        return words
    cells = re.split(";" if ";" in line.text else ",", line.text)
    return [cell.strip(' "') for cell in cells if cell.strip(' "')]


def _is_comment(line: Line) -> bool:
    return line.text[0] in "#%" or line.text.upper() == "EOF" or not _fields(line)


def _is_qbsolvs_comment(line: Line) -> bool:
    return line.text.lstrip('"')[:1] in ("c", "C")


def _without(is_comment: Callable[[Line], bool], lines: list[Line]) -> list[Line]:
    content = [line for line in lines if not is_comment(line)]
    if not content:
        raise ValueError(f"{lines[0].path} holds only comments.")
    return content


def _read_entries(
    header: Line, lines: list[Line], *, size: int, count: int, first: int, is_graph: bool
) -> Entries:
    """Lines `i j weight`. A graph may leave out all its weights."""
    index = "a vertex" if is_graph else "a variable"
    indices = "two vertices" if is_graph else "two variables"
    entries = "edges" if is_graph else "entries"
    width = 2 if is_graph and lines and len(_fields(lines[0])) == 2 else 3
    table = np.ones((len(lines), 3))
    for row, line in zip(table, lines, strict=True):
        if len(words := _fields(line)) != width:
            raise line.error(f"expected {indices} and a weight, found {line.text[:40]!r}")
        row[:width] = line.reals(words)

    ends = table[:, :2]
    last = first + size - 1
    is_wrong = (ends % 1 != 0) | (ends < first) | (ends > last)
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        lines[row].whole(_fields(lines[row])[column], index, low=first, high=last)  # Raises.
    if len(lines) != count:
        last_line = lines[-1] if lines else header
        culprit = lines[count] if len(lines) > count else last_line
        raise culprit.error(f"the header promises {count:,} {entries}, but there are {len(lines):,}")
    rows, columns = np.sort(ends.astype(int) - first, axis=1).T
    return Entries(size, rows, columns, table[:, 2], first)


def _read_list(lines: list[Line], *, is_graph: bool) -> Entries:
    """The counts of variables and entries, then a line for each entry, counted from 1."""
    header, *body = lines
    variables = "vertices" if is_graph else "variables"
    entries = "edges" if is_graph else "entries"
    if len(counts := _fields(header)) != 2:
        advice = "" if is_graph and len(counts) != 1 else f". {_QUBO_FORMATS}"
        raise header.error(
            f"expected the numbers of {variables} and {entries}, found {header.text[:40]!r}{advice}"
        )
    size = header.whole(counts[0], f"the number of {variables}", low=1, high=MOST_SPINS)
    count = header.whole(counts[1], f"the number of {entries}", low=0, high=_MOST_ENTRIES)
    return _read_entries(header, body, size=size, count=count, first=1, is_graph=is_graph)


def _read_biq_mac(lines: list[Line]) -> Entries:
    """A line sets both (i, j) and (j, i), so a file may list either or both."""
    listed = _read_list(lines, is_graph=False)
    keys = listed.rows * listed.size + listed.columns
    _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
    is_conflicting = listed.weights != listed.weights[firsts][index]
    if is_conflicting.any():
        _, *body = lines
        row = is_conflicting.argmax()
        earlier = body[firsts[index[row]]].number
        raise body[row].error(f"line {earlier} gave this entry of the symmetric matrix another value")
    rows = listed.rows[firsts]
    columns = listed.columns[firsts]
    weights = listed.weights[firsts] * np.where(rows == columns, 1, 2)
    return listed._replace(rows=rows, columns=columns, weights=weights)


def _read_qbsolv(lines: list[Line]) -> Entries:
    header, *body = lines
    words = " ".join(_fields(header)).split()
    if len(words) != 6 or words[1].lower() != "qubo":
        raise header.error(
            f"expected `p qubo topology variables diagonals couplers`, found {header.text[:40]!r}"
        )
    size = header.whole(words[3], "the number of variables", low=1, high=MOST_SPINS)
    count = sum(header.whole(word, "a number of entries", low=0, high=_MOST_ENTRIES) for word in words[4:])
    return _read_entries(header, body, size=size, count=count, first=0, is_graph=False)


def _is_qbsolvs_header(line: Line) -> bool:
    return re.match(r'"?p\W+qubo\b', line.text, re.IGNORECASE) is not None


def parse_qubo(lines: list[Line]) -> Entries:
    content = _without(_is_qbsolvs_comment, _without(_is_comment, lines))
    return _read_qbsolv(content) if _is_qbsolvs_header(content[0]) else _read_biq_mac(content)


def parse_edges(lines: list[Line]) -> Entries:
    return _read_list(_without(_is_comment, lines), is_graph=True)


def parse_graph(lines: list[Line]) -> Entries:
    """The edges, with a warning if they look like a QUBO's entries."""
    edges = parse_edges(lines)
    if edges.has_diagonal:
        path = lines[0].path
        message = f"{path} joins a vertex to itself, which no cut counts. If it is a QUBO, use QUBO.read."
        warn(message, UserWarning)
    return edges


def is_qubo(lines: list[Line]) -> bool:
    """Whether the file's name or its header says so."""
    if re.search(r"\.(sparse|qubo)(\.gz|\.txt)?$", str(lines[0].path), re.IGNORECASE):
        return True
    header = next((line for line in lines if not (_is_comment(line) or _is_qbsolvs_comment(line))), None)
    return header is not None and _is_qbsolvs_header(header)


def begins_with_word(lines: list[Line]) -> bool:
    """A list of edges begins with numbers."""
    first = next((line for line in lines if not _is_comment(line)), None)
    return first is not None and first.text[0].isalpha()
