"""From the user's arguments to a search that is ready to run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_count
from gsa_jax._problem.problem import HostSide, Problem, build_problem
from gsa_jax._problem.space import build_space
from gsa_jax._runtime.plan import read_devices
from gsa_jax._runtime.sizing import block_width, check_chains_fit, count_chains
from gsa_jax._search.block import Search
from gsa_jax._search.gsa import GSA
from gsa_jax._search.numbers import has_valid_numbers
from gsa_jax._search.optax_polish import OptaxPolish
from gsa_jax._search.polisher import Polisher
from gsa_jax._search.population import Population
from gsa_jax._search.quasi_newton import QuasiNewton
from gsa_jax._search.slopes import can_polish, require_slopes


class Setup(NamedTuple):
    search: Search
    host: HostSide
    is_valid: AnyArray  # False if a traced input breaks a rule that would otherwise have raised.


def _read_polish(polish: Any, problem: Problem) -> Polisher | None:
    if isinstance(polish, bool | np.bool):
        return QuasiNewton() if polish and can_polish(problem) else None
    if not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(
            f"polish must be True, False or an optax optimizer such as optax.adam(1e-2), got {polish!r}."
        )
    require_slopes("polish", problem)
    return OptaxPolish(polish)


def set_up(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    seed: AnyArray,
    x0: PyTree = None,
    starts: PyTree = None,
    args: Any = (),
    method: Any = None,
    n_chains: Any = None,
    max_evals: int | None = None,
    polish: Any = True,
    constraints: Any = None,
    devices: Any = None,
) -> Setup:
    method = Population() if method is None else method
    if not isinstance(method, GSA | Population):
        raise TypeError(f"method must be gsa_jax.Population(...) or gsa_jax.GSA(...), got {method!r}.")
    n_chains = check_count("n_chains", n_chains)
    space = build_space(bounds, x0, starts)
    problem, host = build_problem(fun, args, constraints, space)
    strategy = method._strategy(problem)
    sizes = strategy.sizes(problem)
    n_starts = None if starts is None or space.starts is None else space.starts.shape[1]
    n_chains = count_chains(n_chains, n_starts, sizes, max_evals)
    check_chains_fit(n_chains, space, read_devices(devices))
    width = block_width(n_chains, sizes, problem)
    search = Search(problem, strategy, _read_polish(polish, problem), space.starts, seed, n_chains, width)
    if max_evals is not None and search.n_counted > max_evals:
        raise ValueError(
            f"max_evals is {max_evals}, too few to evaluate the starts of {search.n_counted} chains."
        )
    return Setup(search, host, space.is_valid & has_valid_numbers(method))
