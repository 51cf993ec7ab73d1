"""Solving in float64 what was not written for JAX's default of float32."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gsa_jax._api.solve import set_up, solve
from gsa_jax._arrays import is_traced, is_under_trace, on_device
from gsa_jax._core.options import Options
from gsa_jax._discrete.model_task import needs_float64
from gsa_jax._discrete.task import is_discrete, order_space
from gsa_jax._discrete.tours.model import Permutation
from gsa_jax._host.task import uses_host
from gsa_jax._limits import MOST_COORDINATES, check_coordinates
from gsa_jax._numpy.dialect import is_written_for_float64
from gsa_jax._problem.constraints import as_constraints
from gsa_jax._problem.pitfalls import UntraceableError
from gsa_jax._problem.source import Objective, Source
from gsa_jax._problem.space import build_space
from gsa_jax._problem.starts import is_init, stand_in
from gsa_jax._run.checkpoint import Checkpoint
from gsa_jax._run.job import Job
from gsa_jax._run.watch import Snapshot
from gsa_jax._settings import in_float64, solver_settings


def _is_numpy_code(objective: Objective, bounds: Any, options: Options) -> bool:
    """Whether the functions were written for NumPy, and neither the start nor the bounds ask for float32."""
    if is_init(options.starts):
        space = build_space(None, x0=stand_in(options.starts))
        if space.box.dtype == np.float32 and not isinstance(bounds, Permutation):
            return False
    elif isinstance(bounds, Permutation):
        space = order_space(bounds, options)
    else:
        space = build_space(bounds, options.x0, options.starts)
        if space.box.dtype == np.float32:
            return False
    with warnings.catch_warnings(action="ignore"):  # They are given when the call is set up.
        constraints = as_constraints(options.constraints, space.searched_leaves)
    return is_written_for_float64(Source.of(objective, constraints), space)


def _needs_float64(objective: Objective, bounds: Any, options: Options) -> bool:
    if jax.config.values["jax_enable_x64"] or is_traced(objective, bounds, options) or is_under_trace():
        return False
    # A host function's points, and the random numbers of a move or of noise, follow the user's settings.
    if options.move is not None or options.noisy or uses_host(objective, options.constraints):
        return False
    if is_discrete(objective.fun, bounds=None, move=None):
        return needs_float64(objective.fun)
    with jax.enable_x64(True), solver_settings():
        return _is_numpy_code(objective, bounds, options)


def _resumes_in_float32(options: Options) -> bool:
    return options.checkpoint is not None and Checkpoint(options.checkpoint).is_in_float32


def _without_x64(callback: Callable[[Snapshot], Any]) -> Callable[[Snapshot], Any]:
    def call(snapshot: Snapshot) -> Any:
        with jax.enable_x64(False):
            return callback(snapshot)

    return call


def _solve_in_float64(
    objective: Objective, bounds: Any, options: Options, solve: Callable[[Job], Any], **kind: Any
) -> Any:
    """None if the call turns out to be traced, or to have a constraint in JAX that needs float32."""
    callback = None if options.callback is None else _without_x64(options.callback)
    with in_float64():
        try:
            job = set_up(objective, bounds, options._replace(callback=callback), **kind)
        except TypeError as error:
            if options.constraints is None or isinstance(error, UntraceableError):
                raise
            return None
        if job.is_traced:
            return None
        result = jax.device_get(solve(job))
    # With x64 off JAX would round its own arrays, so those in float64 stay NumPy's.
    with solver_settings():
        return on_device(result)


def rereadable(bounds: Any) -> Any:
    """An iterator's pairs in a list. Too many pairs are refused before they are read."""
    if isinstance(bounds, Iterator):
        bounds = list(itertools.islice(bounds, MOST_COORDINATES + 1))
    if isinstance(bounds, list | tuple):
        check_coordinates(len(bounds))
    return bounds


def solve_precisely(
    objective: Objective, bounds: Any, options: Options, *, solve: Callable[[Job], Any] = solve, **kind: Any
) -> Any:
    """What `solve` makes of the job: by default a `Result`. `kind` holds the keywords of `set_up`."""
    bounds = rereadable(bounds)
    if _needs_float64(objective, bounds, options) and not _resumes_in_float32(options):
        result = _solve_in_float64(objective, bounds, options, solve, **kind)
        if result is not None:
            return result
    return solve(set_up(objective, bounds, options, **kind))
