"""Polish by `scipy.optimize.minimize`, which is what `minimizer_kwargs` describes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._problem.problem import HostCall, Problem
from gsa_jax._problem.relay import Relay, call_host
from gsa_jax._problem.score import Score
from gsa_jax._scipy.ledger import LOCAL_SEARCH, Ledger
from gsa_jax._search.polisher import Refined

SERVICE = "local search"
_RESERVED_GRADIENTS = 25
_TAKE_BOUNDS = {"nelder-mead", "powell", "l-bfgs-b", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr"}


class LocalSearch:
    def __init__(self, ledger: Ledger, lower: np.ndarray, upper: np.ndarray, kwargs: dict[str, Any]) -> None:
        self._ledger, self._lower, self._upper = ledger, lower, upper
        self._has_used_reserve = False
        default: dict[str, Any] = {
            "method": "L-BFGS-B",
            "options": {"maxiter": min(max(6 * len(lower), 100), 1000)},
        }
        self._kwargs: dict[str, Any] = {
            name: value for name, value in kwargs.items() if name != "args"
        } or default
        method = self._kwargs.get("method")
        if method is None or (isinstance(method, str) and method.lower() in _TAKE_BOUNDS):
            self._kwargs.setdefault("bounds", list(zip(lower, upper, strict=True)))
        for name in ("jac", "hess", "hessp"):
            if callable(self._kwargs.get(name)):
                self._kwargs[name] = self._with_args(self._kwargs[name])

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """Some methods know no bounds, and some step to NaN."""
        return np.fmin(np.fmax(x, self._lower), self._upper)

    def _with_args(self, derivative: Any) -> Any:
        return lambda x, *more: derivative(self._inside(x), *more, *self._ledger.args)

    def run(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The best point evaluated on the way down from `start`, and its value."""
        from scipy.optimize import minimize

        best, user_settings = (start, np.inf), np.geterr()

        def value_at(x: np.ndarray) -> float:
            nonlocal best
            x = self._inside(x)
            with np.errstate(**user_settings):
                value = self._ledger.evaluate(x, LOCAL_SEARCH)
            best = (x, value) if value < best[1] else best
            return value

        with np.errstate(all="ignore"):  # Differences of infinite values are no fault of the user's.
            found = minimize(value_at, start, **self._kwargs)
        self._ledger.njev += int(getattr(found, "njev", 0))
        self._ledger.nhev += int(getattr(found, "nhev", 0))
        self._ledger.report(LOCAL_SEARCH)
        return best

    def run_before_maxfun(self, n_coming: int) -> None:
        """Polish the best point once, if the annealing is about to spend the calls that this needs."""
        ledger = self._ledger
        reserve = min(ledger.maxfun / 3, _RESERVED_GRADIENTS * (len(self._lower) + 1))
        if (
            not self._has_used_reserve
            and ledger.x is not None
            and ledger.nfev + n_coming > ledger.maxfun - reserve
        ):
            self._has_used_reserve = True
            self.run(ledger.x)

    def serve(self, relay: Relay) -> None:
        def answer(position: np.ndarray) -> np.ndarray:
            point, value = position[:, 0], np.inf
            try:
                if relay.may_call():
                    point, value = self.run(point.copy())
            except BaseException as error:
                relay.halt(error)
            return np.append(point, value)[:, None]

        relay.services[SERVICE] = answer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostPolish:
    """Asks the relay for a local search. The ledger counts and caps its evaluations."""

    def full_cost(self, problem: Problem) -> int:
        return 1000

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        objective = problem.calls[0]
        assert isinstance(objective, HostCall)
        answer = call_host(objective.handle, SERVICE, position, (problem.box.dim + 1, 1))
        value = jnp.where(jnp.isnan(answer[-1]), jnp.inf, answer[-1])
        return Refined(answer[:-1], Score(value, None), evals=1, grads=0)
