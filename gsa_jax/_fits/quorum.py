"""When the small search of a traced fit has done enough.

A few descents can agree on a wrong minimum. But a fit that has missed something in the data leaves it in the
residuals, and one that leaves only noise has little more to gain. So the residuals decide how long to search.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray
from gsa_jax._continuous.descents.agreement import Agreement
from gsa_jax._continuous.descents_alone import Quorum
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Run
from gsa_jax._fits.loss import Squares
from gsa_jax._problem.problem import Problem

_LAGS = (1, 2)  # A wave of any frequency has a correlation of at least a half at one of these.
_SIGNIFICANT = 3.0  # Standard deviations of the correlation of white noise.


def _has_pattern(problem: Problem, position: jax.Array) -> jax.Array:
    """Whether the residuals at one position, (D, 1), are correlated with their neighbours."""
    assert isinstance(problem.loss, Squares)
    rows = problem.outputs(position).fun[:, 0]
    residuals = rows * jnp.sqrt(problem.loss.weights(rows))
    products = jnp.stack([jnp.sum(residuals[lag:] * residuals[:-lag]) for lag in _LAGS])
    correlations = products / jnp.sum(residuals**2)
    of_fitted_noise = -problem.box.dim / problem.n_rows  # A fit takes the smoothest part out of the noise.
    deviation = 1 / math.sqrt(problem.n_rows)
    return jnp.any(jnp.abs(correlations - of_fitted_noise) > _SIGNIFICANT * deviation)


@dataclasses.dataclass(frozen=True)
class FitQuorum(Quorum):
    n_descents_in_doubt: float = 0  # In place of `n_descents`, while the best fit leaves a pattern.

    def is_met(self, solver: Solver, run: Run, agreement: Agreement, n_descents: AnyArray) -> AnyArray:
        position = run.blocks.chains.best.position[0, :, run.incumbent.chain]
        is_exact = agreement.advice.record <= agreement.advice.tolerance
        is_in_doubt = _has_pattern(solver.problem, position[:, None]) & ~is_exact
        is_thorough = n_descents.mean() >= self.n_descents_in_doubt
        return super().is_met(solver, run, agreement, n_descents) & (is_thorough | ~is_in_doubt)


BATCH_QUORUM = FitQuorum(n_descents=2, n_agreeing=3, steps_per_vote=16, n_descents_in_doubt=64)
