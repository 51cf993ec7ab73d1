"""TSPLIB's files of distances and of tours."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterator

import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._discrete.text import Line
from gsa_jax._limits import MOST_CITIES, check_memory

_KEYWORD = re.compile(r"([A-Za-z][A-Za-z_]*)\s*:?\s*(.*)")
_NOT_A_NUMBER = re.compile(r"(nan|inf|infinity)\b", re.IGNORECASE)
_BYTES_PER_DISTANCE = 48  # While the matrix is worked out from coordinates.

# The format defines these two, and its published optima depend on exactly these digits.
_EARTH_RADIUS = 6378.388
_PI = 3.141592

# Each layout's indices, and the diagonal where they begin. A triangle by columns is the opposite one by rows.
_TRIANGLES: dict[str, tuple[Callable[[int, int], tuple[np.ndarray, ...]], int]] = {
    **dict.fromkeys(["UPPER_ROW", "LOWER_COL"], (np.triu_indices, 1)),
    **dict.fromkeys(["LOWER_ROW", "UPPER_COL"], (np.tril_indices, -1)),
    **dict.fromkeys(["UPPER_DIAG_ROW", "LOWER_DIAG_COL"], (np.triu_indices, 0)),
    **dict.fromkeys(["LOWER_DIAG_ROW", "UPPER_DIAG_COL"], (np.tril_indices, 0)),
}


def _gaps(points: np.ndarray) -> Iterator[np.ndarray]:
    """For each axis, the distances along it between all pairs of points."""
    return (np.abs(axis[:, None] - axis) for axis in points.T)


def _squares(points: np.ndarray) -> AnyArray:
    return sum(gap**2 for gap in _gaps(points))


def _geographical(points: np.ndarray) -> np.ndarray:
    """Coordinates are degrees, with minutes after the point."""
    degrees = np.trunc(points)
    minutes = points - degrees
    latitude, longitude = (_PI * (degrees + 5 * minutes / 3) / 180).T
    across = np.cos(longitude[:, None] - longitude)
    apart = np.cos(latitude[:, None] - latitude)
    together = np.cos(latitude[:, None] + latitude)
    cosine = np.clip(((1 + across) * apart - (1 - across) * together) / 2, -1, 1)
    return np.floor(_EARTH_RADIUS * np.arccos(cosine) + 1)


_METRICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **dict.fromkeys(["EUC_2D", "EUC_3D"], lambda points: np.floor(np.sqrt(_squares(points)) + 0.5)),
    **dict.fromkeys(["MAN_2D", "MAN_3D"], lambda points: np.floor(sum(_gaps(points)) + 0.5)),
    **dict.fromkeys(["MAX_2D", "MAX_3D"], lambda points: np.floor(np.max(list(_gaps(points)), axis=0) + 0.5)),
    "CEIL_2D": lambda points: np.ceil(np.sqrt(_squares(points))),
    "ATT": lambda points: np.ceil(np.sqrt(_squares(points) / 10)),
    "GEO": _geographical,
}


@dataclasses.dataclass
class _Entry:
    """A keyword's line, and if it opens a section the lines of that."""

    line: Line
    value: str
    body: list[Line]

    @property
    def last_line(self) -> Line:
        return self.body[-1] if self.body else self.line


class _File:
    def __init__(self, lines: list[Line]) -> None:
        self.path = lines[0].path
        self.entries: dict[str, _Entry] = {}
        section = None
        for line in lines:
            if line.text[0] in "#%":
                continue
            found = None if _NOT_A_NUMBER.match(line.text) else _KEYWORD.fullmatch(line.text)
            if found is None:
                if section is None:
                    raise line.error(f"expected a keyword such as DIMENSION, found {line.text[:40]!r}")
                section.body.append(line)
                continue
            name = found[1].upper()
            rest = found[2]
            if name == "EOF":
                break
            if name in self.entries and name != "COMMENT":
                raise line.error(f"{name} is given twice")
            entry = _Entry(line, value=rest.strip().upper(), body=[])
            self.entries[name] = entry
            section = entry if name.endswith("_SECTION") else None
            if section is not None and rest:
                section.body.append(line._replace(text=rest))

    def entry(self, name: str) -> _Entry:
        if name not in self.entries:
            raise ValueError(f"{self.path} has no {name}, so it is not a whole TSPLIB file.")
        return self.entries[name]

    def choice(self, name: str, allowed: Collection[str]) -> str:
        entry = self.entry(name)
        word = entry.value.split()[0] if entry.value else ""
        if word not in allowed:
            raise entry.line.error(f"{name} must be one of {', '.join(allowed)}, not {word[:40]!r}")
        return word

    def size(self) -> int:
        entry = self.entry("DIMENSION")
        return entry.line.whole(entry.value, "DIMENSION", low=1, high=MOST_CITIES)

    def numbers(self, name: str, count: int) -> np.ndarray:
        entry = self.entry(name)
        values = np.concatenate([[], *(line.reals(line.words) for line in entry.body)])
        if len(values) != count:
            raise entry.last_line.error(f"{name} should hold {count:,} numbers, but has {len(values):,}")
        return values

    def points(self, name: str, size: int, dim: int) -> np.ndarray:
        entry = self.entry(name)
        points = np.full((size, dim), np.nan)
        first = 0 if entry.body and entry.body[0].words[0] == "0" else 1
        for line in entry.body:
            if len(words := line.words) != 1 + dim:
                raise line.error(f"expected a city's number and {dim} coordinates, found {line.text[:40]!r}")
            city = line.whole(words[0], "a city's number", low=first, high=size - 1 + first) - first
            if not np.isnan(points[city, 0]):
                raise line.error(f"city {words[0]} is listed twice")
            points[city] = line.reals(words[1:])
        if len(entry.body) < size:
            raise entry.last_line.error(f"DIMENSION is {size:,}, but {name} lists {len(entry.body):,} cities")
        return points


def _explicit(file: _File, size: int) -> np.ndarray:
    layout = file.choice("EDGE_WEIGHT_FORMAT", ["FULL_MATRIX", *_TRIANGLES])
    if layout == "FULL_MATRIX":
        return file.numbers("EDGE_WEIGHT_SECTION", size**2).reshape(size, size)
    indices, offset = _TRIANGLES[layout]
    n_values = size * (size + 1) // 2 - size * abs(offset)
    values = file.numbers("EDGE_WEIGHT_SECTION", n_values)
    matrix = np.zeros((size, size))
    rows, columns = indices(size, offset)
    matrix[rows, columns] = values
    matrix[columns, rows] = values
    return matrix


def parse_distances(lines: list[Line]) -> tuple[np.ndarray, np.ndarray | None]:
    """The distances, and coordinates to draw the cities at if the file has any."""
    file = _File(lines)
    if "TYPE" in file.entries:
        file.choice("TYPE", ["TSP", "ATSP"])
    if "FIXED_EDGES_SECTION" in file.entries:
        raise file.entry("FIXED_EDGES_SECTION").line.error("fixed edges are not supported")
    size = file.size()
    kind = file.choice("EDGE_WEIGHT_TYPE", ["EXPLICIT", *_METRICS])
    shown = None
    if "DISPLAY_DATA_SECTION" in file.entries:
        shown = file.points("DISPLAY_DATA_SECTION", size, dim=2)
    if kind == "EXPLICIT":
        return _explicit(file, size), shown

    points = file.points("NODE_COORD_SECTION", size, dim=3 if kind.endswith("3D") else 2)
    check_memory(f"The distances of {size:,} cities", _BYTES_PER_DISTANCE * size**2)
    if shown is None:
        # GEO gives the latitude first, and a map has it upwards.
        shown = points[:, ::-1] if kind == "GEO" else points[:, :2]
    return _METRICS[kind](points), shown


def _tour_words(entry: _Entry) -> Iterator[tuple[Line, str]]:
    """Each word with its line, up to the -1 that ends a tour."""
    for line in entry.body:
        for word in line.words:
            if word == "-1":
                return
            yield line, word


def parse_order(lines: list[Line]) -> np.ndarray:
    file = _File(lines)
    entry = file.entry("TOUR_SECTION")
    listed = list(_tour_words(entry))
    size = file.size() if "DIMENSION" in file.entries else len(listed)
    seen: dict[int, None] = {}  # A set that keeps its order.
    for line, word in listed:
        city = line.whole(word, "a city's number", low=1, high=size)
        if city in seen:
            raise line.error(f"city {word} is visited twice")
        seen[city] = None
    if len(seen) < max(size, 1):
        raise entry.last_line.error(f"the tour visits {len(seen):,} of {size:,} cities")
    return np.array(list(seen), np.int32) - 1
