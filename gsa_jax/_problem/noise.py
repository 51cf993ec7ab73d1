"""A noisy function in JAX, `fun(x, key, *args)`. Its key is one more operand, which the solver replaces."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.source import Objective
from gsa_jax._problem.task import SomeTask
from gsa_jax._tsallis.stream import KEY_WORDS, as_key

_WORDS = np.zeros(KEY_WORDS.shape, KEY_WORDS.dtype)  # Those of any call outside the search.


def _with_key(x: PyTree, fun: Callable[..., Any], words: AnyArray, *args: Any) -> PyTree:
    return fun(x, as_key(words), *args)


def _signature(fun: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(fun)
    except (TypeError, ValueError):
        return None


def _takes(signature: inspect.Signature, n_arguments: int) -> bool:
    try:
        signature.bind(*[None] * n_arguments)
    except TypeError:
        return False
    return True


def check_needs_no_key(objective: Objective) -> None:
    """A function whose second parameter is named like a key, and would go unfilled, is noisy."""
    signature = _signature(objective.fun)
    n_arguments = 1 + len(objective.arguments)
    if signature is None or _takes(signature, n_arguments) or not _takes(signature, n_arguments + 1):
        return
    second = [*signature.parameters, ""][1].lower()
    if any(word in second for word in ("key", "rng", "seed")):
        raise TypeError(f"fun takes {signature}. To have it called with a fresh key, pass noisy=True.")


def keyed(objective: Objective) -> Objective:
    """An objective of the usual form, which calls the user's with one fixed key."""
    signature = _signature(objective.fun)
    if signature is not None and not _takes(signature, 2 + len(objective.arguments)):
        raise TypeError(
            f"With noisy=True, fun is called as fun(x, key, *args), but it takes {signature}. "
            "A function that makes its own noise must be a gsa_jax.host_function."
        )
    if not callable(objective.fun):
        raise TypeError(f"fun must be callable, got {objective.fun!r}.")
    return objective._replace(fun=_with_key, args=(objective.fun, _WORDS, *objective.arguments))


def as_noisy(task: SomeTask) -> SomeTask:
    """The task of a `keyed` objective, or of a host function."""
    operands = task.problem.functions[0].operands if task.problem.functions else []
    place = next((index for index, operand in enumerate(operands) if operand is _WORDS), None)
    problem = dataclasses.replace(task.problem, is_noisy=True, key_operand=place)
    return dataclasses.replace(task, problem=problem)
