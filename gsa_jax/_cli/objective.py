"""The problem that a command line names: a built-in one, a function, a graph or a tour."""

import importlib.machinery
import importlib.util
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gsa_jax import problems
from gsa_jax._discrete.reading import AmbiguousFileError, read_model
from gsa_jax._discrete.spins.models import QUBO, MaxCut
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._limits import check_coordinates

BUILT_IN = [name for name in problems.__all__ if name != "Problem"]


def _load_function(file: str, name: str) -> Callable[..., Any]:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    # As for a script, the file's neighbours can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    module_name = path.stem if path.stem not in sys.modules else f"_objective_{path.stem}"
    loader = importlib.machinery.SourceFileLoader(module_name, str(path))
    module = importlib.util.module_from_spec(
        importlib.machinery.ModuleSpec(module_name, loader, origin=str(path))
    )
    module.__file__, sys.modules[module_name] = str(path), module
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise ValueError(f"{file} has no function {name!r}")
    return getattr(module, name)


def _read_bounds(words: list[str], dim: int | None) -> list[tuple[float, float]]:
    try:
        numbers = [float(text) for text in re.split(r"[\s,:]+", " ".join(words).strip())]
    except ValueError:
        raise ValueError(f"--bounds takes numbers, got {' '.join(word.strip() for word in words)}") from None
    if not all(map(math.isfinite, numbers)):
        raise ValueError("--bounds must be finite, since the command takes no starting point")
    if len(numbers) % 2:
        raise ValueError(f"--bounds takes a low and a high for each coordinate, got {len(numbers)} numbers")
    pairs = list(zip(numbers[::2], numbers[1::2], strict=True))
    if dim is not None and len(pairs) not in (1, dim):
        raise ValueError(f"--bounds has {len(pairs)} pairs for {dim} coordinates")
    return pairs * (dim or 1) if len(pairs) == 1 else pairs


def _read_model(path: Path, file_format: str | None) -> Tour | MaxCut | QUBO:
    if path.suffix == ".py":
        raise ValueError(f"name the function too, as in {path}:loss")
    try:
        return read_model(path, file_format)
    except AmbiguousFileError as error:
        raise ValueError(f"{error} Say which with --format qubo or --format maxcut") from None


def read_problem(
    name: str, bounds: list[str] | None, dim: int | None, file_format: str | None
) -> problems.Problem:
    """A model from a file has no bounds."""
    if dim is not None and dim < 1:
        raise ValueError(f"--dim must be at least 1, got {dim}")
    check_coordinates(dim or 1)
    path = Path(name).expanduser()
    if name.replace("-", "_") not in BUILT_IN and path.exists():
        model = _read_model(path, file_format)
        if bounds is not None or dim is not None:
            raise ValueError(f"{name} holds a {type(model).__name__}, which takes no --bounds or --dim")
        return problems.Problem(model, [], None)
    if file_format is not None:
        raise ValueError(f"--format is for a file of a model, and there is no file {name}")
    if ":" in name:
        if bounds is None:
            raise ValueError("a function from a file needs --bounds, such as --bounds -5 5 --dim 3")
        return problems.Problem(_load_function(*name.rsplit(":", 1)), _read_bounds(bounds, dim), None)
    name = name.replace("-", "_")
    if name not in BUILT_IN:
        raise ValueError(
            f"unknown problem {name!r}: give file.py:function, a Gset, QUBO or TSPLIB file that exists, "
            f"or one of {', '.join(BUILT_IN)}"
        )
    if dim is None and bounds is not None and len(_read_bounds(bounds, None)) > 1:
        dim = len(_read_bounds(bounds, None))
    if name == "himmelblau" and dim not in (None, 2):
        raise ValueError("himmelblau has 2 coordinates")
    if name == "lennard_jones" and dim is not None and dim % 3:
        raise ValueError("lennard_jones has 3 coordinates for each atom, so --dim must be a multiple of 3")
    size = [] if dim is None or name == "himmelblau" else [dim // 3 if name == "lennard_jones" else dim]
    problem: problems.Problem = getattr(problems, name)(*size)
    return (
        problem
        if bounds is None
        else problems.Problem(problem.fun, _read_bounds(bounds, len(problem.bounds)), None)
    )
