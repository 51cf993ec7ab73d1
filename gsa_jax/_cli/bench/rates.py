"""Evaluations a second, through the public `minimize`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax import problems
from gsa_jax._api.minimize import minimize
from gsa_jax._cli.bench import baseline
from gsa_jax._cli.bench.machine import timed
from gsa_jax._cli.bench.report import Row
from gsa_jax._continuous.gsa import GSA
from gsa_jax._discrete.spins.models import Ising

_SECONDS = 0.3  # For each timed run.
_MOST_GROWTH = 30  # The largest factor by which the steps grow from one trial run to the next.
_TORUS_SIDE = 64


class _Rate(NamedTuple):
    compile_seconds: float
    evals_per_second: float


def _rate(count_evals: Callable[[int], int]) -> _Rate:
    """Time a function that takes a number of steps, and returns the evaluations that it made."""
    n_steps = 1
    cold_seconds, _ = timed(count_evals, n_steps)
    seconds, n_evals = timed(count_evals, n_steps)
    compile_seconds = max(cold_seconds - seconds, 0)
    while seconds < _SECONDS / 2:
        n_steps = int(n_steps * min(_SECONDS / seconds, _MOST_GROWTH))
        seconds, n_evals = timed(count_evals, n_steps)
    repeated_seconds, _ = timed(count_evals, n_steps)
    return _Rate(compile_seconds, n_evals / min(seconds, repeated_seconds))


def on_function(n_chains: int, dim: int, dtype: str) -> Row:
    """The paper's annealer on Rastrigin's function, with no polish."""
    problem = problems.rastrigin(dim)
    plain = jax.jit(functools.partial(baseline.anneal, problem.fun, dim=dim, n_chains=n_chains))

    def by_solver(n_steps: int) -> int:
        result = minimize(
            problem.fun,
            problem.bounds,
            method=GSA(),
            n_chains=n_chains,
            n_steps=n_steps,
            polish=False,
            progress=False,
        )
        return result.nfev

    def by_baseline(n_steps: int) -> int:
        plain(jax.random.key(0), n_steps).block_until_ready()
        return n_chains * (1 + n_steps * dim)

    with jax.enable_x64(dtype == "float64"):
        rate = _rate(by_solver)
        baseline_rate = _rate(by_baseline)
    return {
        "chains": n_chains,
        "dim": dim,
        "dtype": dtype,
        **rate._asdict(),
        "baseline_evals_per_second": baseline_rate.evals_per_second,
    }


def _torus() -> Ising:
    """A square lattice that wraps round, with random couplings of -1 and 1."""
    import scipy.sparse  # Slow to import, and every command loads this module.

    size = _TORUS_SIDE**2
    sites = np.arange(size).reshape(_TORUS_SIDE, _TORUS_SIDE)
    neighbours = np.concatenate([np.roll(sites, 1, axis).ravel() for axis in (0, 1)])
    couplings = np.random.default_rng(0).choice([-1, 1], 2 * size)
    return Ising(scipy.sparse.coo_array((couplings, (np.tile(sites.ravel(), 2), neighbours))))


def on_sparse_spins() -> Row:
    model = _torus()
    with jax.enable_x64(False):
        rate = _rate(lambda n_steps: minimize(model, n_steps=n_steps, polish=False, progress=False).nfev)
    return {"spins": model.size, **rate._asdict()}
