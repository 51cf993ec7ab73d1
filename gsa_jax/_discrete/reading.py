"""Reading a file that may hold any kind of model. It is opened once, so it can be a pipe."""

from collections.abc import Callable
from pathlib import Path

from gsa_jax._discrete.spins import files
from gsa_jax._discrete.spins.models import QUBO, MaxCut
from gsa_jax._discrete.text import Line, read_lines
from gsa_jax._discrete.tours.model import Tour

FORMATS: dict[str, Callable[[list[Line]], Tour | MaxCut | QUBO]] = {
    "maxcut": lambda lines: MaxCut(files.parse_graph(lines)),
    "qubo": lambda lines: QUBO(files.parse_qubo(lines)),
    "tour": Tour._parse,
}


class AmbiguousFileError(ValueError):
    """It has a line `i i w`, which is a loop in a graph and a linear term in a QUBO."""


def read_model(path: Path, file_format: str | None) -> Tour | MaxCut | QUBO:
    """With no format, as whichever its name or content shows."""
    lines = read_lines(path)
    if file_format is not None:
        return FORMATS[file_format](lines)
    if files.is_qubo(lines):
        return FORMATS["qubo"](lines)
    if files.begins_with_word(lines):
        return FORMATS["tour"](lines)
    edges = files.parse_edges(lines)
    if edges.has_diagonal:
        raise AmbiguousFileError(f"{path} has a line `i i w`, so it may be a QUBO or a graph with a loop.")
    return MaxCut(edges)
