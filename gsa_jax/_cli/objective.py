"""The problem that a command line names: a built-in one, a function, a graph or a tour."""

import importlib.machinery
import importlib.util
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from gsa_jax import problems
from gsa_jax._discrete.reading import AmbiguousFileError, read_model
from gsa_jax._discrete.spins.models import QUBO, MaxCut
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._limits import check_coordinates

BUILT_IN = [name for name in problems.__all__ if name != "Problem"]


def _load_module(file: str) -> ModuleType:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    # As for a script, the file's neighbours can be imported.
    sys.path.insert(0, str(path.resolve().parent))
    module_name = path.stem if path.stem not in sys.modules else f"_objective_{path.stem}"
    loader = importlib.machinery.SourceFileLoader(module_name, str(path))
    spec = importlib.machinery.ModuleSpec(module_name, loader, origin=str(path))
    module = importlib.util.module_from_spec(spec)
    module.__file__ = str(path)
    sys.modules[module_name] = module
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    return module


def _load_function(file: str, name: str) -> Callable[..., Any]:
    function = getattr(_load_module(file), name, None)
    if not callable(function):
        raise ValueError(f"{file} has no function {name!r}")
    return function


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
    if dim is not None and len(pairs) == 1:
        return pairs * dim
    return pairs


def _read_model(path: Path, file_format: str | None) -> Tour | MaxCut | QUBO:
    if path.suffix == ".py":
        raise ValueError(f"name the function too, as in {path}:loss")
    try:
        return read_model(path, file_format)
    except AmbiguousFileError as error:
        raise ValueError(f"{error} Say which with --format qubo or --format maxcut") from None


def _function_problem(name: str, bounds: list[str] | None, dim: int | None) -> problems.Problem:
    if bounds is None:
        raise ValueError("a function from a file needs --bounds, such as --bounds -5 5 --dim 3")
    file, function_name = name.rsplit(":", 1)
    function = _load_function(file, function_name)
    return problems.Problem(function, _read_bounds(bounds, dim), minimum=None)


def _built_in_of_size(name: str, dim: int | None) -> problems.Problem:
    if dim is None:
        return getattr(problems, name)()
    if name == "himmelblau":
        if dim != 2:
            raise ValueError("himmelblau has 2 coordinates")
        return problems.himmelblau()
    if name == "lennard_jones":
        if dim % 3:
            raise ValueError(
                "lennard_jones has 3 coordinates for each atom, so --dim must be a multiple of 3"
            )
        return problems.lennard_jones(n_atoms=dim // 3)
    return getattr(problems, name)(dim)


def _built_in_problem(name: str, bounds: list[str] | None, dim: int | None) -> problems.Problem:
    if name not in BUILT_IN:
        raise ValueError(
            f"unknown problem {name!r}: give file.py:function, a Gset, QUBO or TSPLIB file that exists, "
            f"or one of {', '.join(BUILT_IN)}"
        )
    if bounds is None:
        return _built_in_of_size(name, dim)
    if dim is None:
        n_pairs = len(_read_bounds(bounds, dim=None))
        dim = n_pairs if n_pairs > 1 else None
    problem = _built_in_of_size(name, dim)
    # The known minimum may lie outside the user's bounds.
    return problems.Problem(problem.fun, _read_bounds(bounds, len(problem.bounds)), minimum=None)


def read_problem(
    name: str, bounds: list[str] | None, dim: int | None, file_format: str | None
) -> problems.Problem:
    """A model from a file has no bounds."""
    if dim is not None and dim < 1:
        raise ValueError(f"--dim must be at least 1, got {dim}")
    check_coordinates(dim or 1)
    path = Path(name).expanduser()
    built_in_name = name.replace("-", "_")
    if built_in_name not in BUILT_IN and path.exists():
        model = _read_model(path, file_format)
        if bounds is not None or dim is not None:
            raise ValueError(f"{name} holds a {type(model).__name__}, which takes no --bounds or --dim")
        return problems.Problem(model, bounds=[], minimum=None)
    if file_format is not None:
        raise ValueError(f"--format is for a file of a model, and there is no file {name}")
    if ":" in name:
        return _function_problem(name, bounds, dim)
    return _built_in_problem(built_in_name, bounds, dim)
