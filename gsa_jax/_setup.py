"""From the user's arguments to a search that is ready to run."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_count
from gsa_jax._methods.base import has_valid_numbers
from gsa_jax._methods.gsa import GSA, PaperChains
from gsa_jax._methods.method import Method
from gsa_jax._methods.population import Islands, Population
from gsa_jax._methods.relax import Relaxing
from gsa_jax._models.pose import is_discrete, pose_discrete
from gsa_jax._polish.descent import Polisher
from gsa_jax._polish.merit import with_constraints
from gsa_jax._polish.quasi_newton import QuasiNewton
from gsa_jax._polish.slopes import can_polish, require_slopes
from gsa_jax._problem.build import Objective, Posed, pose
from gsa_jax._problem.host import HostCall
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.space import build_space
from gsa_jax._problem.workers import count_workers
from gsa_jax._runtime import sizing
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.checkpoint import Checkpoint
from gsa_jax._runtime.plan import is_serial_platform, read_devices
from gsa_jax._runtime.schedule import Limits, read_limits
from gsa_jax._runtime.watch import Snapshot, check_callback
from gsa_jax._settings import solver_settings
from gsa_jax._tsallis.stream import seed_from_key


class Options(NamedTuple):
    """The keywords that every entry point shares with `minimize`, which describes them."""

    x0: PyTree = None
    starts: PyTree = None
    key: Any = 0
    method: Population | GSA | None = None
    n_chains: int | None = None
    n_steps: int | None = None
    target: Any = None
    max_evals: int | None = None
    max_time: float | None = None
    patience: int | None = None
    polish: Any = True
    constraints: Any = None
    move: Callable[..., PyTree] | None = None
    history: bool = False
    callback: Callable[[Snapshot], Any] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: Any = None

    @classmethod
    def read(cls, caller: str, given: dict[str, Any]) -> "Options":
        if unknown := given.keys() - cls._fields:
            raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
        return cls(**given)


class Setup(NamedTuple):
    search: Search
    posed: Posed
    options: Options  # With the method filled in.
    limits: Limits  # `max_evals` is less what is kept back to describe the answer.
    checkpoint: Checkpoint | None
    is_valid: AnyArray  # False if a traced input breaks a rule that would otherwise have raised.


def _check_options(options: Options) -> None:
    if not isinstance(options.method, GSA | Population | None):
        raise TypeError(
            f"method must be gsa_jax.Population(...) or gsa_jax.GSA(...), got {options.method!r}."
        )
    if options.callback is not None:
        check_callback(options.callback)
    for name in "history", "progress":
        if not isinstance(flag := getattr(options, name), bool | np.bool | None):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    polish = options.polish
    if not isinstance(polish, bool | np.bool) and not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(
            f"polish must be True, False or an optax optimizer such as optax.adam(1e-2), got {polish!r}."
        )


def _method(settings: Population | GSA, problem: Problem, has_polish: bool) -> Method:
    if isinstance(settings, GSA):
        return PaperChains.of(settings, problem)
    if settings.relax:
        require_slopes("relax=True", problem)
        return Relaxing.of(settings, problem)
    return Islands.of(settings, problem, has_polish)


def _polisher(polish: Any, problem: Problem) -> Polisher | None:
    if isinstance(polish, bool | np.bool):
        box = problem.box
        is_all_integer = (
            isinstance(box.coding and box.coding.integer, np.ndarray) and box.coding.integer.all()
        )
        is_useful = polish and can_polish(problem) and not is_all_integer
        return with_constraints(problem, QuasiNewton()) if is_useful else None
    from gsa_jax._polish.optax_polish import OptaxPolish, longest_line_search  # optax is slow to import.

    require_slopes("polish", problem)
    most_trials = longest_line_search(polish)
    if most_trials and not problem.traits.is_differentiable:
        raise ValueError("polish: an optimizer with a line search needs a fun that JAX can differentiate.")
    return with_constraints(problem, OptaxPolish(polish, most_trials))


def _less_reserve(limits: Limits, posed: Posed) -> Limits:
    if limits.max_evals is None:
        return limits
    if limits.max_evals <= posed.final_evals:
        raise ValueError(
            f"max_evals is {limits.max_evals}, but describing the answer takes {posed.final_evals}."
        )
    return limits._replace(max_evals=limits.max_evals - posed.final_evals)


def _layout_chains(
    posed: Posed, method: Method, options: Options, limits: Limits, saved: tuple[int, int] | None
) -> tuple[int, int]:
    """The number of chains, and the width of their blocks."""
    problem, devices, starts = posed.problem, read_devices(options.devices), posed.space.starts
    sizes, chosen = method.sizes(problem), check_count("n_chains", options.n_chains)
    workers = max(
        (count_workers(f.host.workers) for f in posed.functions if isinstance(f, HostCall)), default=1
    )
    default = -(-sizing.default_chains(problem, method, devices) // workers) * workers
    n_starts = None if options.starts is None or starts is None else starts.shape[1]
    if saved is not None and (chosen or n_starts) in (None, saved[0]):
        n_chains, width = saved
    else:
        n_chains = sizing.count_chains(
            chosen,
            n_starts,
            default,
            sizes._replace(fewest_chains=max(sizes.fewest_chains, workers)),
            limits.max_evals,
        )
        sizing.check_chains_fit(n_chains, problem, devices)
        width = sizing.block_width(n_chains, method, problem)
    return n_chains, width


def set_up(objective: Objective, bounds: Any, options: Options) -> Setup:
    limits = read_limits(
        options.n_steps, options.target, options.max_evals, options.max_time, options.patience
    )
    _check_options(options)
    if is_discrete(objective.fun, bounds, options.move):
        is_serial = is_serial_platform(read_devices(options.devices)[0].platform)
        posed, settings, method, polisher = pose_discrete(objective, bounds, options, is_serial)
    else:
        with solver_settings():
            space = build_space(bounds, options.x0, options.starts)
        posed, settings = pose(objective, options.constraints, space), options.method or Population()
        with solver_settings():
            polisher = _polisher(options.polish, posed.problem)
            method = _method(settings, posed.problem, polisher is not None)

    with solver_settings():
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        problem, limits = posed.problem, _less_reserve(limits, posed)
        n_chains, width = _layout_chains(
            posed, method, options, limits, checkpoint.layout if checkpoint else None
        )
        n_polished = sizing.count_polished(
            problem, polisher, method.is_shared, width, -(-n_chains // width), limits.max_evals
        )
        search = Search(problem, method, polisher, seed_from_key(options.key), n_chains, width, n_polished)
        if limits.max_evals is not None and search.n_counted > limits.max_evals:
            raise ValueError(
                f"max_evals is {options.max_evals}, too few to evaluate the starts of {search.n_counted} "
                "chains."
            )
        is_valid = posed.space.is_valid & has_valid_numbers(settings)
    return Setup(search, posed, options._replace(method=settings), limits, checkpoint, is_valid)
