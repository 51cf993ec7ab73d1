"""The one call that most users need."""

import os
from collections.abc import Callable
from typing import Any

from gsa_jax._api.precision import solve_precisely
from gsa_jax._arrays import PyTree
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.restarts.method import Restarts
from gsa_jax._core.options import Options, read_options
from gsa_jax._problem.source import Objective
from gsa_jax._result.result import Result
from gsa_jax._run.watch import Snapshot


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    x0: PyTree = None,
    starts: PyTree = None,
    args: Any = (),
    key: Any = 0,
    method: Population | GSA | Restarts | None = None,
    n_chains: int | None = None,
    n_steps: int | None = None,
    target: Any = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    patience: int | None = None,
    polish: Any = True,
    constraints: Any = None,
    history: bool = False,
    callback: Callable[[Snapshot], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    has_aux: bool = False,
    move: Callable[[Any, PyTree], PyTree] | None = None,
    noisy: bool = False,
) -> Result:
    """Find the global minimum of `fun(x, *args)` with many annealing chains.

    It works inside `jit`, `vmap` and `scan`, less `max_time`, `callback`, `progress`, `checkpoint` and
    host functions. `x` and `fun` of the result can be differentiated.

    Args:
        fun: A scalar function of one point in JAX or NumPy, a `host_function`, or a model such as `Ising`
            or `Tour`. NaN counts as +inf.
        bounds: (low, high) pairs, a (D, 2) array, SciPy's `Bounds`, or a `Bounds` of pytrees.
            Infinite or absent bounds need `x0` or `starts`. A `Permutation` makes the point an order.
        x0: One known point, which the result is never worse than.
        starts: One start for each chain, along a leading axis, or a function `init(key)` that draws one.
        args: Further arguments of `fun`. New data of the same shape compiles nothing.
        key: An int or a JAX PRNG key.
        method: `Population()`, the default, `GSA(...)` for the paper's independent chains, or
            `Restarts(...)` for a plain descent from each start.
        n_chains: By default 256 for `Population` and 4,096 for `GSA`, or as many more as fill the cores or
            the accelerator. Fewer if evaluations are scarce or dear.
        n_steps: For `GSA`, the number of temperatures, by default 1,000. With none of this and the next four
            rules, `Population` ends when its restarts agree on the best value. With any, it goes on to that.
        target: Stop once a feasible value is at or below this.
        max_evals: A hard cap on evaluations, with or without gradient, polish included.
        max_time: Seconds, not counting compilation.
        patience: Stop after this many steps in which the best value has not fallen.
        polish: True for quasi-Newton descents inside the box, False for none, or any optax optimizer.
            `Population` makes them all through its search, and `GSA` at the end.
        constraints: One or several `Constraint`s, or SciPy's.
        history: Keep a record of each step in `Result.history`.
        callback: Called with the run's state, ever less often as it goes on. Returning True stops it.
        progress: Show a bar. By default, only in a terminal or notebook and after two seconds.
        checkpoint: A file to save the run to, and to resume from if it exists.
        devices: Devices or a mesh to spread the chains over. By default all local devices.
        has_aux: `fun` returns a pair (value, aux), and `Result.aux` is the second part at `Result.x`.
        move: `move(key, state)` gives a neighbouring state, for a search over any pytree from `x0`.
        noisy: `fun` gives another value in each call, and its mean is to be minimized. A function in JAX is
            called as `fun(x, key, *args)`, and a `host_function` makes its own noise. `Result.fun` and
            `fun_stderr` then come from fresh evaluations at `x`, which count in `max_evals`.

    Raises:
        ValueError, TypeError: For a mistake that is known before the run. Others go in `Result.status`.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2 - 10 * jnp.cos(6 * x)), [(-5, 7)] * 4)
    >>> print(f"{result.fun:.3f}")
    -40.000
    """
    given = locals()
    options = read_options("minimize", **{name: given[name] for name in Options._fields})
    return solve_precisely(Objective(fun, args, has_aux=bool(has_aux)), bounds, options)
