"""The time to a known answer, for the default method and for a plain annealer, in float32."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax import problems
from gsa_jax._api.least_squares import least_squares
from gsa_jax._api.minimize import minimize
from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._cli.bench import baseline
from gsa_jax._cli.bench.machine import timed
from gsa_jax._cli.bench.report import BASELINE_SECONDS, Row
from gsa_jax._discrete.spins.models import Ising

_N_RUNS = 5
_MAX_TIME = 2.0  # Seconds, for a run with a target.
_TOLERANCE = 1e-3  # Above a function's minimum, or as a share of a fit's.
_DIM = 10
_N_FITS = 500
_TIMES = np.linspace(0, 10, 60, dtype=np.float32)
_NOISE = 0.05  # In the data of the fits.
_RIGHT_SHARE = 0.99  # Of the fits, for the batch to count as solved.
_N_SPINS = 1024
_PATTERNS_PER_SPIN = 3  # With under one, the planted state would be very hard to find.
_BASELINE_CHAINS = 64
_BASELINE_CHAINS_PER_FIT = 8


class Case(NamedTuple):
    """Both functions return whether they reached the answer."""

    name: str
    solve: Callable[[int], bool]  # From a key.
    solve_plainly: Callable[[int], bool]  # From a number of steps.


def _function(name: str) -> Case:
    problem = getattr(problems, name)(_DIM)
    target = problem.minimum + _TOLERANCE
    plain = jax.jit(functools.partial(baseline.anneal, problem.fun, dim=_DIM, n_chains=_BASELINE_CHAINS))

    def solve(key: int) -> bool:
        result = minimize(
            problem.fun, problem.bounds, key=key, target=target, max_time=_MAX_TIME, progress=False
        )
        return result.success

    def solve_plainly(n_steps: int) -> bool:
        return bool(plain(jax.random.key(0), n_steps) <= target)

    return Case(f"{name} {_DIM}", solve, solve_plainly)


def _wave(parameters: AnyArray) -> AnyArray:
    """Each parameter runs from -5 to 5, as the baseline needs."""
    xp = namespace(parameters)
    height, decay, frequency, phase = parameters
    return height * xp.exp(-(decay + 5) / 5 * _TIMES) * xp.sin((frequency + 5) * _TIMES + phase)


def _least_sum_of_squares(y: np.ndarray, truth: np.ndarray) -> float:
    from scipy.optimize import leastsq  # Slow to import, and every command loads this module.

    best, _ = leastsq(lambda parameters: _wave(parameters) - y, truth)
    return np.sum((_wave(best) - y) ** 2)


def _fits() -> Case:
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, -4.5, -4, -2], [3, -2.5, 3, 2], (_N_FITS, 4))
    data = np.array([_wave(truth) + _NOISE * rng.normal(size=len(_TIMES)) for truth in truths])
    targets = (1 + _TOLERANCE) * np.array(list(map(_least_sum_of_squares, data, truths)))

    def are_right(sums_of_squares: jax.Array) -> bool:
        return bool(np.mean(np.asarray(sums_of_squares) <= targets) >= _RIGHT_SHARE)

    def fit(y: AnyArray, key: int) -> jax.Array:
        return least_squares(lambda parameters: _wave(parameters) - y, [(-5, 5)] * 4, key=key).fun

    def fit_plainly(y: jax.Array, n_steps: jax.Array) -> jax.Array:
        def sum_of_squares(parameters: jax.Array) -> jax.Array:
            return jnp.sum((_wave(parameters) - y) ** 2)

        return baseline.anneal(
            sum_of_squares, jax.random.key(0), n_steps, dim=4, n_chains=_BASELINE_CHAINS_PER_FIT
        )

    plain = jax.jit(jax.vmap(fit_plainly, in_axes=(0, None)))
    return Case(
        f"{_N_FITS} fits",
        solve=lambda key: are_right(jax.vmap(functools.partial(fit, key=key))(data)),
        solve_plainly=lambda n_steps: are_right(plain(data, n_steps)),
    )


def _dense_spins() -> Case:
    """The energy is a sum of squared overlaps with patterns that are orthogonal to one planted state."""
    rng = np.random.default_rng(0)
    planted = rng.choice([-1, 1], _N_SPINS)
    patterns = rng.normal(size=(_PATTERNS_PER_SPIN * _N_SPINS, _N_SPINS))
    patterns -= np.outer(patterns @ planted, planted) / _N_SPINS
    couplings = patterns.T @ patterns / _N_SPINS
    np.fill_diagonal(couplings, 0)
    target = planted @ couplings @ planted + 1  # One wrong spin costs about 12.
    model = Ising(couplings)
    plain = jax.jit(functools.partial(baseline.anneal_spins, n_chains=_BASELINE_CHAINS))
    on_device = jnp.asarray(couplings)

    def solve(key: int) -> bool:
        return minimize(model, key=key, target=target, max_time=_MAX_TIME, progress=False).success

    def solve_plainly(n_sweeps: int) -> bool:
        return bool(plain(on_device, jax.random.key(0), n_sweeps) <= target)

    return Case(f"{_N_SPINS} dense spins", solve, solve_plainly)


CASES: list[Callable[[], Case]] = [
    functools.partial(_function, "rastrigin"),
    functools.partial(_function, "rosenbrock"),
    _fits,
    _dense_spins,
]


def _baseline_seconds(case: Case) -> float | None:
    """Of the shortest run that succeeds, among ever longer ones. It is not charged for those that fail."""
    case.solve_plainly(1)  # Compiles it.
    n_steps = 1
    while True:
        seconds, is_solved = timed(case.solve_plainly, n_steps)
        if is_solved:
            return seconds
        if seconds > BASELINE_SECONDS:
            return None
        n_steps *= 2


def time_to_answer(build_case: Callable[[], Case]) -> Row:
    with jax.enable_x64(False):
        case = build_case()
        first_seconds, _ = timed(case.solve, 0)
        runs = [timed(case.solve, key) for key in range(_N_RUNS)]
        times, outcomes = zip(*runs, strict=True)
        return {
            "problem": case.name,
            "compile_seconds": max(first_seconds - times[0], 0),
            "seconds": float(np.median(times)),
            "solved": sum(outcomes),
            "runs": _N_RUNS,
            "baseline_seconds": _baseline_seconds(case),
        }
