"""From a model, a `Permutation` or a `move` to a task and its moves."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.options import Options
from gsa_jax._discrete.costs import CostTask, trace_move
from gsa_jax._discrete.model_task import ModelTask, is_too_coarse, model_problem, prepare_model
from gsa_jax._discrete.neighbourhood import Neighbourhood, Span
from gsa_jax._discrete.orders import OwnMoves, Rearrangements
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.prepare import PreparedSpins, sweeps_per_step
from gsa_jax._discrete.spins.walk import Flips
from gsa_jax._discrete.states import States, state_space, vector_space
from gsa_jax._discrete.tours.model import Permutation, Tour
from gsa_jax._discrete.tours.walk import Reconnections
from gsa_jax._hardware import Hardware
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.constraints import as_constraints
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.source import Objective
from gsa_jax._problem.space import Space
from gsa_jax._problem.task import Task, build_task
from gsa_jax._settings import X64_ADVICE, solver_settings, warn

_SPIN_BLOCK_WIDTH = 32
_COSTLY_SPIN_BLOCK_WIDTH = 16
_TOUR_BLOCK_WIDTH = 2
_COST_BLOCK_WIDTH = 16  # For the user's own cost.
_COSTLY_SWEEP = 2**18  # Operations in one chain's sweep, from which a spin model counts as costly.
_HUGE = 2**18  # Spins, from which a block's width is halved once more.
_MOVE_COST = 4  # Operations for each entry of a state, to make a trial of it.
_PROPOSAL_WEIGHT = 1 / 16  # The time of a proposal on spins or a tour, in cheap evaluations.


class Discrete(NamedTuple):
    """A task, with what its annealing needs to know."""

    task: Task
    neighbourhood: Neighbourhood
    block_width: int
    proposal_cost: int  # In operations.
    proposal_weight: float | None = None  # See `Sizes.evaluation_weight`.
    span: Span = Span(hot=0, cold=0)
    spins: PreparedSpins | None = None
    is_too_coarse: AnyArray = np.False_


def is_discrete(fun: object, bounds: object, move: object) -> bool:
    return isinstance(fun, SpinModel | Tour) or isinstance(bounds, Permutation) or move is not None


def order_space(permutation: Permutation, options: Options) -> Space:
    return vector_space(options, States(permutation.n, np.dtype(np.int32), is_order=True))


def _spin_block_width(size: int, proposal_cost: int) -> int:
    """A sweep of a costly model is so slow that a few long anneals do better than many short ones."""
    width = _SPIN_BLOCK_WIDTH if proposal_cost * size < _COSTLY_SWEEP else _COSTLY_SPIN_BLOCK_WIDTH
    return width if size < _HUGE else width // 2


def _warn_of_rounding(dtype: np.dtype) -> None:
    advice = "" if dtype == np.float64 else f" {X64_ADVICE}"
    cause = f"{dtype} cannot hold this model's least differences beside its largest terms."
    warn(f"{cause} The answer may be far from the minimum.{advice}", RuntimeWarning)


def _from_model(objective: Objective, options: Options, hardware: Hardware) -> Discrete:
    model = objective.fun
    prepared, spins = prepare_model(model, hardware)
    problem = model_problem(model, prepared)
    space = vector_space(options, prepared.states)
    pattern = getattr(model, "_pattern", None)
    entries = None if pattern is None else (pattern.rows, pattern.columns)
    data = (jax.tree.leaves(model), entries, type(model).__name__)  # By which a checkpoint knows the model.
    task = ModelTask(problem, space, objective, sources=[], functions=[], data=data)
    is_coarse = is_too_coarse(model)
    if not is_traced(is_coarse) and is_coarse:
        _warn_of_rounding(problem.value_dtype)

    if isinstance(model, Tour):
        return Discrete(
            task,
            Reconnections(),
            block_width=_TOUR_BLOCK_WIDTH,
            proposal_cost=prepared.cost,
            proposal_weight=_PROPOSAL_WEIGHT,
            span=prepared.span,
            is_too_coarse=is_coarse,
        )

    n_sweeps = 1 if isinstance(options.method, GSA) else sweeps_per_step(model.size)
    return Discrete(
        task,
        Flips(n_sweeps),
        block_width=_spin_block_width(model.size, prepared.cost),
        proposal_cost=prepared.cost,
        proposal_weight=_PROPOSAL_WEIGHT,
        span=prepared.span,
        spins=spins,
        is_too_coarse=is_coarse,
    )


def _from_cost(
    objective: Objective, options: Options, space: Space, neighbourhood: Neighbourhood
) -> Discrete:
    constraints = as_constraints(options.constraints, space.searched_leaves)
    task = build_task(CostTask, objective, constraints, space, prepare).with_finite_penalties()
    return Discrete(
        task,
        neighbourhood,
        block_width=_COST_BLOCK_WIDTH,
        proposal_cost=task.problem.traits.cost + _MOVE_COST * space.box.dim,
    )


def _from_states(objective: Objective, options: Options) -> Discrete:
    if not callable(options.move):
        raise TypeError(f"move must be a function move(key, state), got {options.move!r}.")
    space = state_space(options)
    move = trace_move(options.move, space.layout, space.box)
    return _from_cost(objective, options, space, OwnMoves(move))


def _kind_name(objective: Objective, options: Options) -> str:
    if isinstance(objective.fun, SpinModel | Tour):
        return type(objective.fun).__name__
    return "a Permutation" if options.move is None else "move"


def _check_options(objective: Objective, bounds: object, options: Options, *, is_on_host: bool) -> None:
    """Refuse what has no meaning for this kind of problem."""
    is_model = isinstance(objective.fun, SpinModel | Tour)
    method = options.method
    has_visiting = isinstance(method, GSA) and (method.sampler, method.move) != (GSA.sampler, GSA.move)
    senseless = {
        "bounds": bounds is not None and (is_model or options.move is not None),
        "move": is_model and options.move is not None,
        "args": is_model and len(objective.arguments) > 0,
        "has_aux": is_model and objective.has_aux,
        "constraints": is_model and options.constraints not in (None, (), []),
        "least_squares": type(objective.loss) is not Loss,
        "A host_function": is_on_host,
        "noisy=True": options.noisy,
        "An optax polish": not isinstance(options.polish, bool | np.bool),
        type(method).__name__: not isinstance(method, GSA | Population | None),
        "relax=True": isinstance(method, Population) and method.relax,
        "GSA's sampler or move": has_visiting,
    }
    for option, is_given in senseless.items():
        if is_given:
            advice = ""
            if option == "constraints":
                advice = " Add a penalty to the model, or anneal your own cost with Permutation or move."
            raise ValueError(f"{option} cannot be used with {_kind_name(objective, options)}.{advice}")
    if options.x0 is not None and options.starts is not None:
        raise ValueError("Give x0 or starts, not both: to keep a known point, make it one of the starts.")


def build_discrete(
    objective: Objective, bounds: Any, options: Options, hardware: Hardware, *, is_on_host: bool
) -> Discrete:
    _check_options(objective, bounds, options, is_on_host=is_on_host)
    if isinstance(objective.fun, SpinModel | Tour):
        with solver_settings():
            return _from_model(objective, options, hardware)
    if options.move is not None:
        return _from_states(objective, options)
    return _from_cost(objective, options, order_space(bounds, options), Rearrangements())
