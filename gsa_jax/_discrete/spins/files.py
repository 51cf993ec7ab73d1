"""The files of spin models: Gset's graphs, and the QUBOs of Biq Mac and qbsolv."""

import re
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._discrete.text import Line, read_lines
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


def _content(path: Any) -> list[Line]:
    lines = [line for line in read_lines(path) if not _is_comment(line)]
    if not lines:
        raise ValueError(f"{path} holds only comments.")
    return lines


def _read_entries(
    header: Line, lines: list[Line], *, size: int, count: int, first: int, is_graph: bool
) -> Entries:
    """Lines `i j weight`. A graph may leave out all its weights."""
    index, indices, entries = (
        ("a vertex", "two vertices", "edges") if is_graph else ("a variable", "two variables", "entries")
    )
    width = 2 if is_graph and lines and len(_fields(lines[0])) == 2 else 3
    table = np.ones((len(lines), 3))
    for row, line in zip(table, lines, strict=True):
        if len(words := _fields(line)) != width:
            raise line.error(f"expected {indices} and a weight, found {line.text[:40]!r}")
        row[:width] = line.reals(words)

    ends = table[:, :2]
    last = first + size - 1
    for row, column in np.argwhere((ends % 1 != 0) | (ends < first) | (ends > last))[:1]:
        lines[row].whole(_fields(lines[row])[column], index, first, last)
    if len(lines) != count:
        culprit = [header, *lines][min(count + 1, len(lines))]
        raise culprit.error(f"the header promises {count:,} {entries}, but there are {len(lines):,}")
    rows, columns = np.sort(ends.astype(int) - first, axis=1).T
    return Entries(size, rows, columns, table[:, 2], first)


def _read_list(lines: list[Line], *, is_graph: bool) -> Entries:
    """The counts of variables and entries, then a line for each entry, counted from 1."""
    header, *body = lines
    variables, entries = ("vertices", "edges") if is_graph else ("variables", "entries")
    if len(counts := _fields(header)) != 2:
        advice = "" if is_graph and len(counts) != 1 else f". {_QUBO_FORMATS}"
        raise header.error(
            f"expected the numbers of {variables} and {entries}, found {header.text[:40]!r}{advice}"
        )
    size = header.whole(counts[0], f"the number of {variables}", 1, MOST_SPINS)
    count = header.whole(counts[1], f"the number of {entries}", 0, _MOST_ENTRIES)
    return _read_entries(header, body, size=size, count=count, first=1, is_graph=is_graph)


def _read_biq_mac(lines: list[Line]) -> Entries:
    """A line sets both (i, j) and (j, i), so a file may list either or both."""
    listed = _read_list(lines, is_graph=False)
    keys = listed.rows * listed.size + listed.columns
    _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
    for row in np.flatnonzero(listed.weights != listed.weights[firsts][index])[:1]:
        earlier = lines[1 + firsts[index[row]]].number
        raise lines[1 + row].error(f"line {earlier} gave this entry of the symmetric matrix another value")
    rows = listed.rows[firsts]
    columns = listed.columns[firsts]
    return listed._replace(
        rows=rows, columns=columns, weights=listed.weights[firsts] * np.where(rows == columns, 1, 2)
    )


def _read_qbsolv(lines: list[Line]) -> Entries:
    header, *body = lines
    words = " ".join(_fields(header)).split()
    if len(words) != 6 or words[1].lower() != "qubo":
        raise header.error(
            f"expected `p qubo topology variables diagonals couplers`, found {header.text[:40]!r}"
        )
    size = header.whole(words[3], "the number of variables", 1, MOST_SPINS)
    count = sum(header.whole(word, "a number of entries", 0, _MOST_ENTRIES) for word in words[4:])
    return _read_entries(header, body, size=size, count=count, first=0, is_graph=False)


def _is_qbsolvs_header(line: Line) -> bool:
    return re.match(r'"?p\W+qubo\b', line.text, re.IGNORECASE) is not None


def read_qubo(path: Any) -> Entries:
    lines = [line for line in _content(path) if not _is_qbsolvs_comment(line)]
    if not lines:
        raise ValueError(f"{path} holds only comments.")
    return _read_qbsolv(lines) if _is_qbsolvs_header(lines[0]) else _read_biq_mac(lines)


def _has_diagonal(entries: Entries) -> bool:
    return bool(entries.weights[entries.rows == entries.columns].any())


def read_graph(path: Any) -> Entries:
    entries = _read_list(_content(path), is_graph=True)
    if _has_diagonal(entries):
        message = f"{path} joins a vertex to itself, which no cut counts. If it is a QUBO, use QUBO.read."
        warn(message, UserWarning)
    return entries


def guess_format(path: Any) -> str | None:
    """ "qubo", "maxcut" or "tour", or None if the file could hold either of the first two."""
    lines = _content(path)
    first = next((line for line in lines if not _is_qbsolvs_comment(line)), lines[0])
    if _is_qbsolvs_header(first) or re.search(r"\.(sparse|qubo)(\.gz|\.txt)?$", str(path), re.IGNORECASE):
        return "qubo"
    if lines[0].text[0].isalpha():
        return "tour"
    return None if _has_diagonal(_read_list(lines, is_graph=True)) else "maxcut"
