"""Samples and the evidence, by population annealing."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsa_jax._api.minimize import minimize
from gsa_jax._api.precision import rereadable, solve_precisely
from gsa_jax._api.solve import carry_out, set_up
from gsa_jax._arrays import ceil_div, check_count, is_traced
from gsa_jax._continuous.restarts.method import Restarts
from gsa_jax._core.options import Options, read_options
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.walk import Flips
from gsa_jax._discrete.tours.model import Permutation, Tour
from gsa_jax._host.function import HostCall, host_function
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.bounds import Bounds, as_bounds
from gsa_jax._problem.box import Box
from gsa_jax._problem.packing import pack
from gsa_jax._problem.source import Objective
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import jitted
from gsa_jax._run.job import Job
from gsa_jax._sampling.basins import MOST_DESCENTS, Basins, grouped
from gsa_jax._sampling.build import build_samples
from gsa_jax._sampling.method import FEWEST_CHAINS, N_POPULATIONS, Sampling
from gsa_jax._sampling.samples import Samples
from gsa_jax._settings import solver_settings


def _basins_on_box(function: Function | HostCall, box: Box, enable_x64: bool, values: np.ndarray) -> Basins:
    starts = values[:MOST_DESCENTS]
    limits = box if box.coding is None else box.coding
    _, integer, log, periodic = box.metric
    bounds = Bounds(
        limits.lower[:, 0], limits.upper[:, 0], integer, log, False if periodic is None else periodic
    )
    fun = function.__call__ if isinstance(function, Function) else host_function(function.at, vectorized=True)
    with jax.enable_x64(enable_x64):
        ends = jax.device_get(minimize(fun, bounds, starts=starts, method=Restarts()).chains)
    return grouped(starts, ends.x, ends.fun, box.metric)


def _basins_of_spins(model: SpinModel, enable_x64: bool, values: np.ndarray) -> Basins:
    starts = values[:MOST_DESCENTS]
    with jax.enable_x64(enable_x64), solver_settings():
        task = set_up(Objective(model), None, Options(starts=starts)).task
        refined = jitted(
            Flips.refine, Flips(n_sweeps=1), task.problem, task.space.starts, np.int32(MOST_STEPS)
        )
        position, score = jax.device_get(refined.points)
        ends, fun = task.reported(task.decode(position).T, score.value)
    return grouped(starts, ends, fun, task.problem.box.metric)


def _descent(job: Job) -> tuple:
    """What finds the basins of the job's samples, with its first arguments."""
    task = job.task
    if isinstance(task.objective.fun, SpinModel):
        return _basins_of_spins, task.objective.fun, job.enable_x64
    return _basins_on_box, task.functions[0], task.problem.box, job.enable_x64


def _draw(job: Job, *, count: int | None) -> Samples:
    return carry_out(job, functools.partial(build_samples, count=count, descent=pack(_descent(job))))


def _in_whole_populations(n_chains: int | None) -> int | None:
    if n_chains is None:
        return None
    if n_chains < FEWEST_CHAINS:
        raise ValueError(
            f"n_chains must be at least {FEWEST_CHAINS}, since they form {N_POPULATIONS} populations, "
            f"got {n_chains}. Most problems need a thousand or more."
        )
    return ceil_div(n_chains, N_POPULATIONS) * N_POPULATIONS


def _check_finite(bounds: Any) -> None:
    """Traced bounds are left to the verdict."""
    given = as_bounds(bounds)[0]
    ends = [np.asarray(end) for end in jax.tree.leaves((given.lower, given.upper)) if not is_traced(end)]
    if bounds is None or any(end.dtype.kind == "f" and np.isinf(end).any() for end in ends):
        raise ValueError(
            "sample needs finite bounds on every coordinate, since it begins from the uniform distribution "
            "on them. For another prior, give bounds that hold it, and add minus its logarithm to fun."
        )


def sample(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    args: Any = (),
    temperature: Any = 1.0,
    n_chains: int | None = None,
    key: Any = 0,
    devices: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Samples:
    """Draw samples in proportion to `exp(-fun(x, *args) / temperature)`, and estimate that weight's mean, Z.

    If `fun` is a negative log-likelihood, these are the posterior and the evidence for a uniform prior on the
    box. It works inside `jit` and `vmap`, but there it takes no `progress`, `checkpoint` or host function.

    Args:
        fun: A scalar function of one point in JAX or NumPy, a `host_function`, or an `Ising`, `QUBO` or
            `MaxCut`. NaN and +inf have no weight.
        bounds: As for `minimize`, but finite. Where `log=True`, the prior is uniform in the logarithm.
        args: Further arguments of `fun`. New data of the same shape compiles nothing.
        temperature: The last one. `Samples.path` holds those on the way to it.
        n_chains: The number of samples. Four times as many halve the error. By default 16,384, or down to
            2,048 if evaluations are dear, or as many more as fill an accelerator. A host function has 1,024.
        key: An int or a JAX PRNG key.
        devices: Devices or a mesh to spread the populations over. By default all local devices.
        progress: Show a bar. By default, only in a terminal or notebook and after two seconds.
        checkpoint: A file to save the run to, and to resume from if it exists.

    Raises:
        ValueError, TypeError: For a mistake that is known before the run. Others go in `Samples.message`.

    >>> samples = gsa.sample(lambda x: jnp.sum(x**2) / 2, [(-5, 5)])
    >>> print(f"{samples.log_z:.1f} {samples.x.std():.1f}")  # ln(sqrt(2 pi) / 10), and 1.
    -1.4 1.0
    """
    if isinstance(fun, Tour) or isinstance(bounds, Permutation):
        raise TypeError(
            "sample takes a function on a box, or a spin model. It cannot sample tours or orders."
        )
    if not isinstance(fun, SpinModel):
        bounds = rereadable(bounds)
        _check_finite(bounds)
    count = check_count("n_chains", n_chains)
    options = read_options(
        "sample",
        method=Sampling(temperature),
        n_chains=_in_whole_populations(count),
        key=key,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
    )
    return solve_precisely(Objective(fun, args), bounds, options, solve=functools.partial(_draw, count=count))
