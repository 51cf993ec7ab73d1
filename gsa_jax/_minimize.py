"""The one call that most users need."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_traced
from gsa_jax._result.build import build_result
from gsa_jax._result.result import Result
from gsa_jax._runtime import traced
from gsa_jax._runtime.checkpoint import Checkpoint
from gsa_jax._runtime.engine import open_engine
from gsa_jax._runtime.hosted import Driver, Watchers
from gsa_jax._runtime.plan import build_plan
from gsa_jax._runtime.schedule import Limits, build_schedule, count_steps, read_limits
from gsa_jax._runtime.sizing import check_history_fits
from gsa_jax._runtime.watch import Snapshot
from gsa_jax._search.gsa import GSA
from gsa_jax._search.population import Population
from gsa_jax._setup import Setup, set_up
from gsa_jax._tsallis.stream import seed_from_key

_compiled_drive = jax.jit(traced.drive, static_argnums=(0, 1))


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    x0: PyTree = None,
    starts: PyTree = None,
    args: Any = (),
    key: Any = 0,
    method: Population | GSA | None = None,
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
) -> Result:
    """Find the global minimum of `fun(x, *args)` with many annealing chains.

    It works inside `jit`, `vmap` and `scan`, less `max_time`, `callback`, `progress`, `checkpoint` and
    host functions. Under `grad` the result is a constant.

    Args:
        fun: A scalar JAX function of one point, or a `host_function`. NaN counts as +inf.
        bounds: (low, high) pairs, a (D, 2) array, SciPy's `Bounds`, or a `Bounds` of pytrees.
            Infinite or absent bounds need `x0` or `starts`.
        x0: One known point, which the result is never worse than.
        starts: One start for each chain, along a leading axis.
        args: Further arguments of `fun`. Arrays are traced, so new data compiles nothing.
        key: An int or a JAX PRNG key.
        method: `Population()`, the default, or `GSA(...)` for the paper's independent chains.
        n_chains: By default 1,024 for `Population` and 4,096 for `GSA`, or fewer if evaluations are scarce.
        n_steps: The number of temperatures. By default 512 for `Population` and 1,000 for `GSA`.
            Given `max_time` or `max_evals` instead, `Population` runs until that is spent, and given
            `target` or `patience`, at least four times as long.
        target: Stop once a feasible value is at or below this.
        max_evals: A hard cap on evaluations, with or without gradient, polish included.
        max_time: Seconds, not counting compilation.
        patience: Stop after this many steps in which the best value has not fallen.
        polish: True for L-BFGS inside the box, False, or any optax optimizer.
        constraints: One or several `Constraint`s, or SciPy's linear or nonlinear ones.
        history: Keep a record of each step in `Result.history`.
        callback: Called between steps with the run's state. Returning True stops the run.
        progress: Show a bar. By default, only in a terminal or notebook and after two seconds.
        checkpoint: A file to save the run to, and to resume from if it exists.
        devices: Devices or a mesh to spread the chains over. By default all local devices.

    Raises:
        ValueError, TypeError: For a mistake that is known before the run. Others go in `Result.status`.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2 - 10 * jnp.cos(6 * x)), [(-5, 7)] * 4)
    >>> print(f"{result.fun:.3f}")
    -40.000
    """
    limits = read_limits(n_steps, target, max_evals, max_time, patience)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}.")
    for name, flag in ("history", history), ("progress", progress):
        if not isinstance(flag, bool | np.bool | None):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    setup = set_up(
        fun,
        bounds,
        x0=x0,
        starts=starts,
        args=args,
        seed=seed_from_key(key),
        method=method,
        n_chains=n_chains,
        max_evals=limits.max_evals,
        polish=polish,
        constraints=constraints,
        devices=devices,
    )
    if setup.host.closes_over_tracer or is_traced(setup.search, target):
        on_host = {
            "max_time": limits.max_time,
            "callback": callback,
            "progress": progress,
            "checkpoint": checkpoint,
        }
        on_host["A host_function"] = setup.search.problem.needs_host
        for name, value in on_host.items():
            if value is not None and value is not False:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used inside jit, vmap, scan or grad."
                )
        return _run_traced(setup, limits, bool(history), devices)
    saver = None if checkpoint is None else Checkpoint(checkpoint, _settings(method, limits, polish, history))
    return run_on_host(setup, limits, Watchers(bool(history), callback, progress, saver), devices)


def _settings(method: Population | GSA | None, limits: Limits, polish: Any, history: bool) -> dict[str, Any]:
    """The arguments that shape a run, as JSON values. `max_time` is free: it holds for each call."""
    method = method or Population()
    fields = {
        name: value if isinstance(value, str | bool) else float(value)
        for name, value in dataclasses.asdict(method).items()
    }
    return {
        "method": {"name": type(method).__name__, **fields},
        "n_steps": limits.n_steps,
        "target": None if limits.target is None else float(limits.target),
        "max_evals": limits.max_evals,
        "patience": limits.patience,
        "polish": bool(polish) if isinstance(polish, bool | np.bool) else "optax",
        "history": bool(history),
    }


def _run_traced(setup: Setup, limits: Limits, history: bool, devices: Any) -> Result:
    search, schedule = jax.lax.stop_gradient((setup.search, build_schedule(setup.search, limits)))
    length = count_steps(search, limits) if history else None
    check_history_fits(search, length or 0)
    # jit's cache would keep a closed-over tracer beyond the end of its trace.
    drive = traced.drive if setup.host.closes_over_tracer else _compiled_drive
    run, status = drive(build_plan(search, devices, is_traced=True), length, search, schedule)
    return build_result(search, run, *schedule.outcome(status, run.tally, setup.is_valid))


def run_on_host(setup: Setup, limits: Limits, watchers: Watchers, devices: Any) -> Result:
    search, host = setup.search, setup.host
    if watchers.history and all(rule is None for rule in limits[1:]):
        check_history_fits(search, count_steps(search, limits))
    schedule = build_schedule(search, limits, watchers.callback is not None)
    with open_engine(build_plan(search, devices, is_traced=False), search, host) as engine:
        run, status = Driver(engine, schedule, limits, watchers).drive()
    skipped = sum(evaluator.skipped for evaluator in host.evaluators if evaluator.name == "fun")
    run = run._replace(tally=run.tally._replace(evals=run.tally.evals.plus(-skipped)))
    return build_result(search, run, *schedule.outcome(np.int32(status), run.tally, setup.is_valid))
