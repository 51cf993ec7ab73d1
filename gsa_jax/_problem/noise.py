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


def _is_key_second(signature: inspect.Signature) -> bool:
    """By the parameter's name."""
    second = [*signature.parameters, "", ""][1].lower()
    return any(word in second for word in ("key", "rng", "seed"))


def check_needs_no_key(fun: Any, n_args: int, *, advice: str) -> None:
    """A function whose second parameter is named like a key, and would go unfilled, is noisy."""
    signature = _signature(fun)
    if signature is None or _takes(signature, 1 + n_args) or not _takes(signature, 2 + n_args):
        return
    if _is_key_second(signature):
        raise TypeError(f"fun takes {signature}. {advice}")


def _is_key_last(signature: inspect.Signature, n_args: int) -> bool:
    after_args = list(signature.parameters)[1 + n_args :]
    return after_args[:1] == ["key"] and not _is_key_second(signature)


def keyed(objective: Objective) -> Objective:
    """An objective of the usual form, which calls the user's with one fixed key."""
    signature = _signature(objective.fun)
    if signature is not None and not _takes(signature, 2 + len(objective.arguments)):
        raise TypeError(
            f"With noisy=True, fun is called as fun(x, key, *args), but it takes {signature}. "
            "A function that makes its own noise must be a gsa_jax.host_function."
        )
    if signature is not None and _is_key_last(signature, len(objective.arguments)):
        raise TypeError(
            f"With noisy=True the key comes second, as in fun(x, key, *args), not as in {signature}."
        )
    if not callable(objective.fun):
        raise TypeError(f"fun must be callable, got {objective.fun!r}.")
    return objective._replace(fun=_with_key, args=(objective.fun, _WORDS, *objective.arguments))


def as_noisy(task: SomeTask) -> SomeTask:
    """The task of a `keyed` objective, or of a host function."""
    operands = task.problem.functions[0].operands if task.problem.functions else []
    place = next((index for index, operand in enumerate(operands) if operand is _WORDS), None)
    if task.problem.functions and (place is None or not task.problem.functions[0].reads(place)):
        raise ValueError(
            "fun does not use its key, so the search would see one draw of the noise. Draw from the key, as "
            "in jax.random.normal(key), or make fun(x) a gsa_jax.host_function."
        )
    problem = dataclasses.replace(task.problem, is_noisy=True, key_operand=place)
    return dataclasses.replace(task, problem=problem)
