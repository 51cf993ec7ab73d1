"""`dual_annealing`: SciPy's arguments in, and SciPy's result out."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gsa_jax._api.options import Options
from gsa_jax._api.scipy.ledger import ANNEALING, LOCAL_SEARCH, NEVER_FINITE, Ledger, StopRun, out_of_calls
from gsa_jax._api.scipy.local import LocalSearch
from gsa_jax._api.setup import Kind, Setup, set_up
from gsa_jax._api.solve import solve
from gsa_jax._arrays import check_count, check_scalar, power_of_two_below
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.status import MESSAGES, Status
from gsa_jax._host.function import host_function
from gsa_jax._host.outside import OutsideOptimizer
from gsa_jax._host.session import Session
from gsa_jax._numpy.function import NumPyFunction
from gsa_jax._problem.source import Objective
from gsa_jax._run.watch import Snapshot

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_TEMP = 5230.0
_COMPILED_CHAINS = 2048
# On the host the solver's own time is by the move, so more chains make an evaluation cheaper.
_FEWEST_CHAINS = 8
_MOST_CHAINS = 16  # With 32 a cheap call takes a fifth less time, but a sixth more evaluations to its answer.
_HOST_MOVES = 256  # That `maxiter` should leave each chain.


def _read_bounds(bounds: Any, x0: Any) -> np.ndarray:
    pairs = (
        np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if hasattr(bounds, "lb") else list(bounds)
    )
    table = np.array(pairs, float)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table):
        raise ValueError(f"bounds must be one (min, max) pair for each coordinate, got {bounds!r}.")
    if x0 is not None and len(x0) != len(table):
        raise ValueError("Bounds size does not match x0")
    if not np.isfinite(table).all():
        raise ValueError("Some bounds values are inf values or nan values")
    if (table[:, 0] > table[:, 1]).any():
        raise ValueError("Bounds are not consistent min < max")
    return table


def _draw_key(rng: Any, seed: Any) -> int:
    if rng is not None and seed is not None:
        raise TypeError(
            "dual_annealing() got multiple values for argument now known as `rng`. Give rng or seed."
        )
    source = seed if rng is None else rng
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        # As in SciPy, np.random.seed governs a call that names no generator.
        return int((source or np.random).randint(2**31 - 1))
    return int(np.random.default_rng(source).integers(2**31 - 1))


def _anneal_on_host(
    prepare: Callable[..., Setup], ledger: Ledger, local: LocalSearch | None, polish: bool, allowed: int
) -> int:
    """Anneal for the evaluations that SciPy would, with local searches on top. Returns how many were made."""
    with jax.enable_x64(True):
        tuning = Tuning() if local is None else Tuning(optimizer=OutsideOptimizer())
        has_descents = polish or local is not None
        setup = prepare(
            Objective(host_function(ledger.func)),
            tuning,
            n_chains=min(max(power_of_two_below(allowed / _HOST_MOVES), _FEWEST_CHAINS), _MOST_CHAINS),
            n_steps=allowed,
            polish=has_descents,
        )
        session = Session(setup.job)
    spent, context = 0, ANNEALING
    with contextlib.closing(session), contextlib.suppress(StopRun):
        while session.request is not None:
            if context == LOCAL_SEARCH and session.request.purpose != "polish":
                ledger.report(LOCAL_SEARCH)
            points, context = session.points, ANNEALING if session.request.purpose == "walk" else LOCAL_SEARCH
            if context == ANNEALING:
                points = points[: allowed - spent]
                spent += len(points)
            elif local is not None:
                before, (point, value) = ledger.nfev, local.run(points[0])
                session.answer(np.array([*point, value, ledger.nfev - before]))
                continue
            session.answer(np.array([ledger.evaluate(point, context) for point in points]).reshape(-1, 1))
        ledger.report(LOCAL_SEARCH)
    return spent


def _anneal_compiled(
    prepare: Callable[..., Setup], ledger: Ledger, polish: bool, maxiter: int, dim: int
) -> tuple[int, Status]:
    def tell(snapshot: Snapshot) -> bool:
        ledger.offer(snapshot.x, snapshot.fun)
        with contextlib.suppress(StopRun):
            ledger.report(ANNEALING)
        return ledger.stop is not None

    def prepared() -> Setup:
        return prepare(
            Objective(ledger.func, ledger.args),
            Tuning(),
            n_chains=_COMPILED_CHAINS if ledger.maxfun >= 100 * _COMPILED_CHAINS * min(dim + 1, 36) else None,
            n_steps=maxiter,
            max_evals=None if ledger.maxfun == math.inf else int(ledger.maxfun),
            polish=polish,
            callback=tell if ledger.callback else None,
        )

    # float64, unless that would change the function: its random numbers, or whether its dtypes match.
    setup = None
    with jax.enable_x64(True), contextlib.suppress(TypeError):
        setup = prepared()
    is_double = setup is not None and not setup.job.solver.problem.traits.is_random
    with jax.enable_x64(True) if is_double else contextlib.nullcontext():
        result = solve(setup if setup and is_double else prepared())
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    ledger.offer(result.x, float(result.fun))
    ledger.nfev, ledger.njev = result.nfev, result.njev
    # Thousands of chains meet maxfun early. That is a failure only where SciPy's one chain would meet it too.
    if result.status == Status.MAX_EVALS and ledger.maxfun < 2 * dim * maxiter:
        ledger.stop = out_of_calls(ANNEALING)
    if result.status == Status.NOT_REPRODUCED:
        ledger.stop = result.message
    return result.nit, result.status


def dual_annealing(
    func: Callable[..., Any],
    bounds: Any,
    args: tuple = (),
    maxiter: int = 1000,
    minimizer_kwargs: dict[str, Any] | None = None,
    initial_temp: float = _SCIPY_TEMP,
    restart_temp_ratio: float = 2e-5,
    visit: float = 2.62,
    accept: float = -5.0,
    maxfun: float = 1e7,
    rng: Any = None,
    no_local_search: bool = False,
    callback: Callable[[np.ndarray, float, int], Any] | None = None,
    x0: Any = None,
    *,
    seed: Any = None,
) -> "OptimizeResult":
    """`scipy.optimize.dual_annealing`, with the same arguments, errors and result, run by `Population`.

    An ordinary function is called with float64 NumPy arrays, once for each counted evaluation. A function
    from `jax.jit` or `from_numpy` is compiled with thousands of chains.

    >>> result = gsa.dual_annealing(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, rng=0)
    >>> print(f"{result.x[0]:.3f}", result.message)
    1.000 ['Maximum number of iteration reached']
    """
    from scipy.optimize import OptimizeResult  # Slow to import, and only needed here.

    table = _read_bounds(bounds, x0)
    if not 0 < restart_temp_ratio < 1:
        raise ValueError("Restart temperature ratio has to be in range (0, 1)")
    maxiter = check_count("maxiter", maxiter) or 1
    if not maxfun >= 1:
        raise ValueError(f"maxfun must be at least 1, got {maxfun}.")
    check_scalar("initial_temp", initial_temp, 0, math.inf)
    check_scalar("visit", visit, 1, math.nextafter(3, 4), closed=True)
    check_scalar("accept", accept, -math.inf, math.inf)
    method = Population(min(visit, 2.99), accept, Population.initial_temp * initial_temp / _SCIPY_TEMP)
    ledger, key = Ledger(func, tuple(args), maxfun, callback), _draw_key(rng, seed)
    is_scipys = bool(minimizer_kwargs) and not no_local_search
    local = LocalSearch(ledger, table[:, 0], table[:, 1], minimizer_kwargs or {}) if is_scipys else None
    polish, status = not (no_local_search or is_scipys), Status.N_STEPS

    def prepare(objective: Objective, tuning: Tuning, **options: Any) -> Setup:
        start = None if x0 is None else np.asarray(x0, float)
        kind = Kind(dataclasses.replace(tuning, coldest=restart_temp_ratio))
        return set_up(
            objective, table, Options(start, key=key, method=method, progress=False, **options), kind
        )

    if isinstance(func, jax.stages.Wrapped | NumPyFunction):
        nit, status = _anneal_compiled(prepare, ledger, polish, maxiter, len(table))
        if not no_local_search and ledger.stop is None:
            with contextlib.suppress(StopRun):
                if local is not None and ledger.x is not None and ledger.nfev < maxfun:
                    local.run(ledger.x)
                ledger.report(LOCAL_SEARCH)
    else:
        nit = _anneal_on_host(prepare, ledger, local, polish, 1 + 2 * len(table) * maxiter) // (
            2 * len(table)
        )
    if ledger.x is None:
        raise ValueError(NEVER_FINITE)
    stop = MESSAGES[Status.UNBOUNDED] if ledger.fun == -math.inf else ledger.stop
    end = out_of_calls(ANNEALING) if status == Status.MAX_EVALS else "Maximum number of iteration reached"
    return OptimizeResult(
        message=[stop or end],
        success=stop is None,
        status=0,
        fun=np.float64(ledger.fun),
        x=ledger.x,
        nit=nit,
        nfev=ledger.nfev,
        njev=ledger.njev,
        nhev=ledger.nhev,
    )
