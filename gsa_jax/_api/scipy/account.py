"""What SciPy's contract needs of a `dual_annealing` run: counts, the best point, the callback, and the local
searches that `minimizer_kwargs` describes.
"""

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

_BOUNDED_METHODS = {"nelder-mead", "powell", "l-bfgs-b", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr"}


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
class CallAccount:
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


class LocalSearch:
    def __init__(
        self, account: CallAccount, lower: np.ndarray, upper: np.ndarray, kwargs: dict[str, Any]
    ) -> None:
        self._account = account
        self._lower = lower
        self._upper = upper
        self._kwargs = {name: value for name, value in kwargs.items() if name != "args"}
        method = self._kwargs.get("method")
        if method is None or (isinstance(method, str) and method.lower() in _BOUNDED_METHODS):
            self._kwargs.setdefault("bounds", list(zip(lower, upper, strict=True)))
        for name in ("jac", "hess", "hessp"):
            if callable(self._kwargs.get(name)):
                self._kwargs[name] = self._with_args(self._kwargs[name])

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """Some methods know no bounds, and some step to NaN."""
        return np.fmin(np.fmax(x, self._lower), self._upper)

    def _with_args(self, derivative: Callable[..., object]) -> Callable[..., object]:
        return lambda x, *more: derivative(self._inside(x), *more, *self._account.args)

    def run(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The best point evaluated on the way down from `start`, and its value."""
        from scipy.optimize import minimize

        best_x = start
        best_value = np.inf
        user_settings = np.geterr()

        def value_at(x: np.ndarray) -> float:
            nonlocal best_x, best_value
            x = self._inside(x)
            with np.errstate(**user_settings):
                value = self._account.evaluate(x, LOCAL_SEARCH)
            if value < best_value:
                best_x = x
                best_value = value
            return value

        with np.errstate(all="ignore"):  # Differences of infinite values are no fault of the user's.
            found = minimize(value_at, start, **self._kwargs)
        self._account.njev += int(getattr(found, "njev", 0))
        self._account.nhev += int(getattr(found, "nhev", 0))
        return best_x, best_value
