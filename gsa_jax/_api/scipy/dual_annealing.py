"""`dual_annealing`: SciPy's arguments in, and SciPy's result out."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gsa_jax._api.scipy.account import (
    ANNEALING,
    LOCAL_SEARCH,
    NEVER_FINITE,
    CallAccount,
    LocalSearch,
    StopRun,
    out_of_calls,
)
from gsa_jax._api.solve import set_up, solve
from gsa_jax._arrays import check_count, check_scalar, power_of_two_below
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.options import read_options
from gsa_jax._core.status import MESSAGES, Status
from gsa_jax._host.descents import OutsideOptimizer
from gsa_jax._host.function import host_function
from gsa_jax._host.session import Session
from gsa_jax._numpy.function import NumPyFunction
from gsa_jax._problem.source import Objective
from gsa_jax._result.result import Result
from gsa_jax._run.job import Job
from gsa_jax._run.watch import Snapshot
from gsa_jax._settings import in_float64

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_TEMP = 5230.0  # SciPy's default initial_temp, which stands for Population's default.
_HIGHEST_VISIT = 2.99  # SciPy allows 3, and Population does not.
_KEY_LIMIT = 2**31 - 1

# A compiled function gets this many chains if maxfun leaves each enough steps, and else the default number.
_COMPILED_CHAINS = 2048
_FEWEST_COMPILED_STEPS = 100
_MOST_EVALS_PER_STEP = 36  # A chain's step is reckoned at dim + 1 evaluations, up to this.

# On the host the solver's own time is by the move, so more chains make an evaluation cheaper.
_FEWEST_HOST_CHAINS = 8
_MOST_HOST_CHAINS = 16  # With 32 a cheap call is a fifth shorter, but its answer takes a sixth more evals.
_MOVES_PER_HOST_CHAIN = 256  # What `maxiter` should leave each chain.


class _Annealing(NamedTuple):
    """The arguments that describe the search, whether it is compiled or runs on the host."""

    bounds: np.ndarray  # (D, 2).
    x0: Any
    key: int
    method: Population
    restart_temp_ratio: float
    maxiter: int
    polish: bool  # With our own descents, and not those of `minimizer_kwargs`.

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def evals_per_iteration(self) -> int:
        """What SciPy's one chain spends."""
        return 2 * self.dim

    def set_up(self, objective: Objective, tuning: Tuning, **options: Any) -> Job:
        x0 = None if self.x0 is None else np.asarray(self.x0, float)
        all_options = read_options(
            "dual_annealing", x0=x0, key=self.key, method=self.method, progress=False, **options
        )
        tuning = dataclasses.replace(tuning, coldest=self.restart_temp_ratio)
        return set_up(objective, self.bounds, all_options, tuning=tuning)


def _read_bounds(bounds: Any, x0: Any) -> np.ndarray:
    is_scipy_bounds = hasattr(bounds, "lb")
    pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if is_scipy_bounds else list(bounds)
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
        return int((source or np.random).randint(_KEY_LIMIT))
    return int(np.random.default_rng(source).integers(_KEY_LIMIT))


def _open_session(
    annealing: _Annealing, account: CallAccount, local: LocalSearch | None, max_moves: int
) -> Session:
    n_chains = power_of_two_below(max_moves / _MOVES_PER_HOST_CHAIN)
    n_chains = min(max(n_chains, _FEWEST_HOST_CHAINS), _MOST_HOST_CHAINS)
    with in_float64():
        tuning = Tuning() if local is None else Tuning(optimizer=OutsideOptimizer())
        job = annealing.set_up(
            Objective(host_function(account.func)),
            tuning,
            n_chains=n_chains,
            n_steps=max_moves,
            polish=annealing.polish or local is not None,
        )
        return Session(job)


def _local_search_row(local: LocalSearch, account: CallAccount, start: np.ndarray) -> np.ndarray:
    """The answer that `OutsideOptimizer` expects: the point reached, its value, and the evaluations spent."""
    nfev_before = account.nfev
    point, value = local.run(start)
    return np.array([*point, value, account.nfev - nfev_before])


def _anneal_on_host(annealing: _Annealing, account: CallAccount, local: LocalSearch | None) -> int:
    """Anneal for the evaluations that SciPy would, with local searches on top. Returns SciPy's `nit`."""
    max_moves = 1 + annealing.evals_per_iteration * annealing.maxiter
    session = _open_session(annealing, account, local, max_moves)
    n_moves = 0
    context = ANNEALING
    with contextlib.closing(session), contextlib.suppress(StopRun):
        while session.request is not None:
            purpose = session.request.purpose
            if context == LOCAL_SEARCH and purpose != "polish":
                account.report(LOCAL_SEARCH)
            context = ANNEALING if purpose == "walk" else LOCAL_SEARCH

            points = session.points
            if context == ANNEALING:
                points = points[: max_moves - n_moves]  # Fewer answers than points end the run.
                n_moves += len(points)
            if context == LOCAL_SEARCH and local is not None:
                session.answer(_local_search_row(local, account, points[0]))
            else:
                values = [account.evaluate(point, context) for point in points]
                session.answer(np.array(values).reshape(-1, 1))
        account.report(LOCAL_SEARCH)
    return n_moves // annealing.evals_per_iteration


def _set_up_compiled(annealing: _Annealing, account: CallAccount) -> Job:
    def report_progress(snapshot: Snapshot) -> bool:
        account.offer(snapshot.x, snapshot.fun)
        with contextlib.suppress(StopRun):
            account.report(ANNEALING)
        return account.stop is not None

    evals_per_step = min(annealing.dim + 1, _MOST_EVALS_PER_STEP)
    can_afford_chains = account.maxfun >= _FEWEST_COMPILED_STEPS * _COMPILED_CHAINS * evals_per_step
    return annealing.set_up(
        Objective(account.func, account.args),
        Tuning(),
        n_chains=_COMPILED_CHAINS if can_afford_chains else None,
        n_steps=annealing.maxiter,
        max_evals=None if account.maxfun == math.inf else int(account.maxfun),
        polish=annealing.polish,
        callback=report_progress if account.callback else None,
    )


def _solve_compiled(annealing: _Annealing, account: CallAccount) -> Result:
    """In float64, unless that would change the function: its random numbers, or whether its dtypes match."""
    with in_float64():
        try:
            job = _set_up_compiled(annealing, account)
        except TypeError:
            job = None
        if job is not None and not job.solver.problem.traits.is_random:
            return solve(job)
    return solve(_set_up_compiled(annealing, account))


def _anneal_compiled(annealing: _Annealing, account: CallAccount) -> tuple[int, Status]:
    """Anneal, and enter the outcome in the account. Returns the number of steps, and why they ended."""
    result = _solve_compiled(annealing, account)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    account.offer(result.x, float(result.fun))
    account.nfev = result.nfev
    account.njev = result.njev
    # Thousands of chains meet maxfun early. That is a failure only where SciPy's one chain would meet it too.
    scipy_evals = annealing.evals_per_iteration * annealing.maxiter
    if result.status == Status.MAX_EVALS and account.maxfun < scipy_evals:
        account.stop = out_of_calls(ANNEALING)
    if result.status == Status.NOT_REPRODUCED:
        account.stop = result.message
    return result.nit, result.status


def _last_local_search(account: CallAccount, local: LocalSearch | None) -> None:
    """A compiled run cannot stop for SciPy's minimizer, so that runs once, from the best point."""
    with contextlib.suppress(StopRun):
        if local is not None and account.x is not None and account.nfev < account.maxfun:
            local.run(account.x)
        account.report(LOCAL_SEARCH)


def _scipy_result(account: CallAccount, nit: int, status: Status) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # Slow to import, and only needed here.

    if account.x is None:
        raise ValueError(NEVER_FINITE)
    failure = MESSAGES[Status.UNBOUNDED] if account.fun == -math.inf else account.stop
    ending = out_of_calls(ANNEALING) if status == Status.MAX_EVALS else "Maximum number of iteration reached"
    return OptimizeResult(
        message=[failure or ending],
        success=failure is None,
        status=0,
        fun=np.float64(account.fun),
        x=account.x,
        nit=nit,
        nfev=account.nfev,
        njev=account.njev,
        nhev=account.nhev,
    )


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
    table = _read_bounds(bounds, x0)
    if not 0 < restart_temp_ratio < 1:
        raise ValueError("Restart temperature ratio has to be in range (0, 1)")
    maxiter = check_count("maxiter", maxiter) or 1
    if not maxfun >= 1:
        raise ValueError(f"maxfun must be at least 1, got {maxfun}.")
    check_scalar("initial_temp", initial_temp, 0, math.inf)
    check_scalar("visit", visit, 1, math.nextafter(3, 4), closed=True)
    check_scalar("accept", accept, -math.inf, math.inf)

    method = Population(
        q_visit=min(visit, _HIGHEST_VISIT),
        q_accept=accept,
        initial_temp=Population.initial_temp * initial_temp / _SCIPY_TEMP,
    )
    account = CallAccount(func, tuple(args), maxfun, callback)
    key = _draw_key(rng, seed)
    local = None
    if minimizer_kwargs and not no_local_search:
        local = LocalSearch(account, lower=table[:, 0], upper=table[:, 1], kwargs=minimizer_kwargs)
    polish = local is None and not no_local_search
    annealing = _Annealing(table, x0, key, method, restart_temp_ratio, maxiter, polish)

    if isinstance(func, jax.stages.Wrapped | NumPyFunction):
        nit, status = _anneal_compiled(annealing, account)
        if not no_local_search and account.stop is None:
            _last_local_search(account, local)
    else:
        nit = _anneal_on_host(annealing, account, local)
        status = Status.N_STEPS
    return _scipy_result(account, nit, status)
