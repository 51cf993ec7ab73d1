"""The account of a `dual_annealing` run that SciPy's contract needs: counts, the best point, the callback."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# The contexts that SciPy's callback is given.
ANNEALING = 0
LOCAL_SEARCH = 1

NEVER_FINITE = (
    "Stopping algorithm because function create NaN or (+/-) infinity values "
    "even with trying new random parameters"
)
STOPPED_BY_CALLBACK = "Callback function requested to stop early by returning True"
_TRIES_FOR_A_FINITE_VALUE = 1000


class StopRun(Exception):
    """Ends the run at once."""


def out_of_calls(context: int) -> str:
    phase = "local search" if context == LOCAL_SEARCH else "annealing"
    return f"Maximum number of function call reached during {phase}"


def _as_float(value: object) -> float:
    if value is None:
        raise ValueError("Objective function is returning None")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biufO":
        raise ValueError(f"func must return a real scalar, but returned {value!r}.")
    return float(array.item())


@dataclasses.dataclass
class Ledger:
    func: Callable[..., Any]
    args: tuple
    maxfun: float
    callback: Callable[..., Any] | None
    x: np.ndarray | None = None
    fun: float = math.inf
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    stop: str | None = None  # The message, once something has ended the run early.
    _reported: float = math.inf  # The last value that the callback was given.

    def _halt(self, message: str) -> None:
        self.stop = message
        raise StopRun

    def offer(self, x: np.ndarray, value: float) -> None:
        if value < self.fun:
            self.x = np.array(x, float)
            self.fun = value

    def report(self, context: int) -> None:
        """Tell the callback of the best point, if it has not heard of it."""
        if self.callback is not None and self.x is not None and self.fun < self._reported:
            self._reported = self.fun
            if self.callback(self.x.copy(), self.fun, context):
                self._halt(STOPPED_BY_CALLBACK)

    def evaluate(self, x: np.ndarray, context: int = ANNEALING) -> float:
        if self.nfev + 1 > self.maxfun:
            self._halt(out_of_calls(context))
        if self.x is None and self.nfev >= _TRIES_FOR_A_FINITE_VALUE:
            raise ValueError(NEVER_FINITE)
        self.nfev += 1
        value = self.func(x.copy(), *self.args)
        if not isinstance(value, float):
            value = _as_float(value)
        self.offer(x, value)
        if context == ANNEALING:
            self.report(context)
        return value
