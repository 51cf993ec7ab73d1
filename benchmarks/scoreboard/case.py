"""One problem of the scoreboard, and the calls that are made on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.typing import ArrayLike

import gsa_jax as gsa

PAPER_CHAINS = 256


class Answers(NamedTuple):
    """Of one call. A batch of fits has an entry for each."""

    value: ArrayLike  # Infinite if the point is not feasible.
    has_converged: ArrayLike
    evals: ArrayLike


@dataclasses.dataclass(frozen=True)
class Case:
    """A call has solved it if its value is no more than `margin` above `minimum`."""

    fun: Any
    bounds: Any
    minimum: ArrayLike
    margin: ArrayLike = 1e-3
    constraints: gsa.Constraint | None = None
    is_fit: bool = False  # `fun` gives residuals.
    is_on_host: bool = False
    batch: np.ndarray | None = None  # Each row is the data of one fit, and `fun`'s second argument.

    def _as_jax_code(self, x: ArrayLike, *args: ArrayLike) -> ArrayLike:
        """A function of only NumPy's arrays would be solved in float64, whatever the row's precision."""
        return self.fun(jnp.asarray(x), *args)

    def _call(self, **options: Any) -> gsa.Result:
        fun = self.fun
        if self.bounds is not None:
            fun = gsa.host_function(fun) if self.is_on_host else self._as_jax_code
        if self.batch is not None:
            return jax.vmap(lambda row: gsa.least_squares(fun, self.bounds, args=(row,), **options))(
                self.batch
            )
        entry_point = gsa.least_squares if self.is_fit else gsa.minimize
        return entry_point(fun, self.bounds, constraints=self.constraints, progress=False, **options)

    def _answers(self, **options: Any) -> Answers:
        result = self._call(**options)
        value = np.where(result.success, result.fun, np.inf)
        return Answers(value, np.equal(result.status, gsa.Status.CONVERGED), result.nfev)

    def default(self) -> Callable[[int], Answers]:
        return lambda key: self._answers(key=key)

    def paper(self) -> Callable[[int], Answers] | None:
        """So many chains are no ordinary choice for a host function, or for each fit of a batch."""
        if self.is_on_host or self.batch is not None:
            return None
        return lambda key: self._answers(key=key, method=gsa.GSA(), n_chains=PAPER_CHAINS)

    def dual_annealing(self) -> Callable[[int], Answers] | None:
        """SciPy's, with the function jitted and its gradient. It takes only one plain box."""
        if self.bounds is None or self.constraints is not None or self.batch is not None:
            return None

        def loss(x: ArrayLike) -> ArrayLike:
            return (self.fun(x) ** 2).sum() if self.is_fit else self.fun(x)

        compiled = loss if self.is_on_host else jax.jit(loss)
        gradient = jax.jit(jax.grad(loss))

        def value(x: np.ndarray) -> float:
            return float(np.fmin(np.asarray(compiled(x), float), 1e300))

        def slopes(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.asarray(gradient(x), float))

        def solve(key: int) -> Answers:
            local = {"method": "L-BFGS-B", "bounds": self.bounds, "jac": None if self.is_on_host else slopes}
            result = scipy.optimize.dual_annealing(value, self.bounds, rng=key, minimizer_kwargs=local)
            return Answers(result.fun, has_converged=False, evals=result.nfev)

        return solve


SOLVERS = {"default": Case.default, "GSA": Case.paper, "dual_annealing": Case.dual_annealing}
