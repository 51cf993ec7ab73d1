"""From a model, a `Permutation` or a `move` to a task and its moves."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.method import evaluation_weight
from gsa_jax._discrete.costs import CostTask, trace_move
from gsa_jax._discrete.model_task import ModelTask, is_too_coarse, model_problem, prepare_model
from gsa_jax._discrete.neighbourhood import Span
from gsa_jax._discrete.orders import OwnMoves, Rearrangements
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.prepare import PreparedSpins, sweeps_per_step
from gsa_jax._discrete.spins.walk import Flips
from gsa_jax._discrete.starts import state_space, vector_space
from gsa_jax._discrete.states import States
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

_BLOCK_WIDTH, _COSTLY_BLOCK_WIDTH = 32, 16  # For spins,
_COSTLY_SWEEP = 2**18  # by the operations in one chain's sweep.
_HUGE = 2**18  # Spins, from which a block is half as wide again.
_PROPOSAL_WEIGHT = 1 / 16  # The time of one on spins or a tour, in cheap evaluations.


class Discrete(NamedTuple):
    """A task, with what its annealing needs to know."""

    task: Task
    neighbourhood: Any
    block_width: int
    proposal_cost: int  # In operations.
    proposal_weight: float
    span: Span = Span(0, 0)
    spins: PreparedSpins | None = None
    is_too_coarse: AnyArray = np.False_


def is_discrete(fun: Any, bounds: Any, move: Any) -> bool:
    return isinstance(fun, SpinModel | Tour) or isinstance(bounds, Permutation) or move is not None


def _from_model(objective: Objective, options: Any, hardware: Hardware) -> Discrete:
    model = objective.fun
    prepared, spins = prepare_model(model, hardware)
    problem = model_problem(model, prepared)
    space = vector_space(options, prepared.states)
    pattern = getattr(model, "_pattern", None)
    data = jax.tree.leaves(model), pattern and (pattern.rows, pattern.columns), type(model).__name__
    task = ModelTask(problem, space, objective, sources=[], functions=[], data=data)

    if isinstance(model, Tour):
        return Discrete(task, Reconnections(), 2, prepared.cost, _PROPOSAL_WEIGHT, prepared.span)

    is_coarse = is_too_coarse(model)
    if not is_traced(is_coarse) and is_coarse:
        advice = "" if problem.value_dtype == np.float64 else f" {X64_ADVICE}"
        message = (
            f"{problem.value_dtype} cannot hold this model's least differences beside its largest terms."
        )
        warn(f"{message} The answer may be far from the minimum.{advice}", RuntimeWarning)
    flips = Flips(n_sweeps=1 if isinstance(options.method, GSA) else sweeps_per_step(model.size))
    # A sweep of a costly model is so slow that a few long anneals do better than many short ones.
    width = _BLOCK_WIDTH if prepared.cost * model.size < _COSTLY_SWEEP else _COSTLY_BLOCK_WIDTH
    width = width if model.size < _HUGE else width // 2
    return Discrete(task, flips, width, prepared.cost, _PROPOSAL_WEIGHT, prepared.span, spins, is_coarse)


def _from_cost(objective: Objective, options: Any, space: Space, neighbourhood: Any) -> Discrete:
    constraints = as_constraints(options.constraints, space.searched_leaves)
    task = build_task(CostTask, objective, constraints, space, prepare).with_finite_penalties()
    return Discrete(
        task,
        neighbourhood,
        block_width=16,
        proposal_cost=task.problem.traits.cost + 4 * space.box.dim,
        proposal_weight=evaluation_weight(task.problem),
    )


def _from_states(objective: Objective, options: Any) -> Discrete:
    if not callable(options.move):
        raise TypeError(f"move must be a function move(key, state), got {options.move!r}.")
    space = state_space(options)
    move = trace_move(options.move, space.layout, space.box)
    return _from_cost(objective, options, space, OwnMoves(move))


def _check_sense(objective: Objective, bounds: Any, options: Any, is_on_host: bool) -> None:
    is_model, method = isinstance(objective.fun, SpinModel | Tour), options.method
    kind = type(objective.fun).__name__ if is_model else "a Permutation" if options.move is None else "move"
    senseless = {
        "bounds": bounds is not None and (is_model or options.move is not None),
        "move": is_model and options.move is not None,
        "args": is_model and len(objective.arguments) > 0,
        "has_aux": is_model and objective.has_aux,
        "constraints": is_model and options.constraints not in (None, (), []),
        "least_squares": type(objective.loss) is not Loss,
        "A host_function": is_on_host,
        "An optax polish": not isinstance(options.polish, bool | np.bool),
        "relax=True": isinstance(method, Population) and method.relax,
        "GSA's sampler or move": isinstance(method, GSA)
        and (method.sampler, method.move) != (GSA.sampler, GSA.move),
    }
    for option, is_given in senseless.items():
        if is_given:
            advice = " Add a penalty to the model, or anneal your own cost with Permutation or move." * (
                option == "constraints"
            )
            raise ValueError(f"{option} cannot be used with {kind}.{advice}")
    if options.x0 is not None and options.starts is not None:
        raise ValueError("Give x0 or starts, not both: to keep a known point, make it one of the starts.")


def build_discrete(
    objective: Objective, bounds: Any, options: Any, hardware: Hardware, *, is_on_host: bool
) -> Discrete:
    _check_sense(objective, bounds, options, is_on_host)
    if isinstance(objective.fun, SpinModel | Tour):
        with solver_settings():
            return _from_model(objective, options, hardware)
    if options.move is not None:
        return _from_states(objective, options)
    space = vector_space(options, States(bounds.n, np.dtype(np.int32), is_order=True))
    return _from_cost(objective, options, space, Rearrangements())
