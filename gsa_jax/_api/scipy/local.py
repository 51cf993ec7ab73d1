"""Polish by `scipy.optimize.minimize`, which is what `minimizer_kwargs` describes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gsa_jax._api.scipy.ledger import LOCAL_SEARCH, Ledger

_BOUNDED_METHODS = {"nelder-mead", "powell", "l-bfgs-b", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr"}


class LocalSearch:
    def __init__(self, ledger: Ledger, lower: np.ndarray, upper: np.ndarray, kwargs: dict[str, Any]) -> None:
        self._ledger = ledger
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
        return lambda x, *more: derivative(self._inside(x), *more, *self._ledger.args)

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
                value = self._ledger.evaluate(x, LOCAL_SEARCH)
            if value < best_value:
                best_x = x
                best_value = value
            return value

        with np.errstate(all="ignore"):  # Differences of infinite values are no fault of the user's.
            found = minimize(value_at, start, **self._kwargs)
        self._ledger.njev += int(getattr(found, "njev", 0))
        self._ledger.nhev += int(getattr(found, "nhev", 0))
        return best_x, best_value
