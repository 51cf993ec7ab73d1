"""Asking the host for outputs: once for each point, and counted."""

import itertools
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._problem.narrowing import TINY
from gsa_jax._problem.problem import Problem
from gsa_jax._run.storage import Arrays

# Only the first points of a run are remembered, since a run that makes more has a cheap function.
_MOST_POINTS = 2**16
_MOST_NUMBERS = 2**21


class Request(NamedTuple):
    """Points whose outputs a run is waiting for."""

    position: np.ndarray  # (D, n)
    purpose: str  # "walk", "polish", "descend", "probe" or "measure".


Value = TypeVar("Value")
# Work that may stop to ask the host. It is sent a row of outputs for each point, or for the first few.
Coroutine = Generator[Request, np.ndarray, Value]


class Requester:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._n_outputs = problem.n_rows + problem.n_constraints
        self._capacity = min(_MOST_NUMBERS // (problem.box.dim + self._n_outputs), _MOST_POINTS)
        self._known: dict[bytes, np.ndarray] = {}  # From a point in the user's units to its outputs.
        self.n_evaluated = 0
        self._largest = 0.0  # Of the objective's finite outputs, in size, before they were rounded.
        self.is_cut = False  # The caller has left a point out, so all later outputs are NaN.

    @property
    def has_underflowed(self) -> bool:
        return self._problem.value_dtype == np.float32 and 0 < self._largest < TINY

    def blank(self, count: int) -> np.ndarray:
        return np.full((count, self._n_outputs), np.nan, self._problem.value_dtype)

    def ask_afresh(self, position: AnyArray, purpose: str) -> Coroutine[np.ndarray]:
        """The rows that come, which are too few if the caller leaves points out."""
        table = self.blank(position.shape[1])
        if self.is_cut or not len(table):
            return table[:0]
        answers = yield Request(np.asarray(position), purpose)
        with np.errstate(over="ignore"):
            table[: len(answers)] = answers
        sizes = np.abs(answers[:, : self._problem.n_rows], dtype=float)
        self._largest = sizes.max(where=sizes < np.inf, initial=self._largest)
        self.n_evaluated += len(answers)
        self.is_cut = len(answers) < len(table)
        return table[: len(answers)]

    def ask(self, position: AnyArray, purpose: str) -> Coroutine[np.ndarray]:
        """A row for each position. Whole numbers and bounds often bring a search back to the same point."""
        position = np.asarray(position)
        if self._problem.is_noisy:
            rows = yield from self.ask_afresh(position, purpose)
            return np.concatenate([rows, self.blank(position.shape[1] - len(rows))])
        points = [point.tobytes() for point in self._problem.box.decode(position).T]
        new = {point: index for index, point in enumerate(points) if point not in self._known}
        rows = yield from self.ask_afresh(position[:, list(new.values())], purpose)
        answered = dict(zip(new, rows, strict=False))

        table = self.blank(len(points))
        for index, point in enumerate(points):
            table[index] = answered.get(point, self._known.get(point, np.nan))
        self._known.update(itertools.islice(answered.items(), max(self._capacity - len(self._known), 0)))
        return table

    def ask_to_descend(self, start: AnyArray) -> Coroutine[np.ndarray]:
        """One row: the point that the caller's own optimizer reaches from the start, and its value."""
        *point, value, n_evals = yield Request(np.asarray(start), "descend")
        self.n_evaluated += int(n_evals)
        return np.array([[*point, value]])

    def remembered(self, count: int) -> Arrays:
        """The first `count` points and their outputs, for a run that goes on from that many evaluations."""
        box = self._problem.box
        points = b"".join(itertools.islice(self._known, count))
        outputs = list(itertools.islice(self._known.values(), count))
        return {
            "asked/points": np.frombuffer(points, box.dtype).reshape(-1, box.dim),
            "asked/outputs": np.array(outputs, self._problem.value_dtype).reshape(-1, self._n_outputs),
        }

    def recall(self, arrays: Arrays) -> None:
        """Take over what `remembered` gave. A file of an earlier version holds none of it."""
        points = (point.tobytes() for point in arrays.get("asked/points", ()))
        self._known = dict(zip(points, arrays.get("asked/outputs", ()), strict=True))
