"""From a model, a `Permutation` or a `move` to a problem, a method and a polish."""

import dataclasses
import zlib
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, from_pandas, is_traced, namespace
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout, Design, Method, Sizes, evaluation_weight
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import OneSearch, Polish, count_starts
from gsa_jax._discrete.annealing import REVIEW_GAP, PaperSchedule, Rounds
from gsa_jax._discrete.costs import CostTask, trace_move
from gsa_jax._discrete.neighbourhood import ModelProblem, Prepared, Span
from gsa_jax._discrete.orders import OwnMoves, Rearrangements
from gsa_jax._discrete.spins import precision
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.prepare import SMALL, PreparedSpins, prepare_spins
from gsa_jax._discrete.spins.sharing import spin_method
from gsa_jax._discrete.spins.walk import Flips
from gsa_jax._discrete.states import States, flat_state, state_layout, vector_layout
from gsa_jax._discrete.tours.model import Permutation, Tour
from gsa_jax._discrete.tours.prepare import prepare_tour
from gsa_jax._discrete.tours.walk import Reconnections
from gsa_jax._hardware import Hardware
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.constraints import as_constraints
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.source import Objective
from gsa_jax._problem.space import Space
from gsa_jax._problem.task import Task, pose
from gsa_jax._problem.traits import Traits
from gsa_jax._programs import RecentCache
from gsa_jax._settings import X64_ADVICE, solver_settings, warn

_N_BLOCKS = 2  # The fewest. A few long anneals do better than many short ones.
_NARROWEST_BLOCK = 32
_BLOCK_WIDTH, _COSTLY_BLOCK_WIDTH = 32, 16  # For spins,
_COSTLY_SWEEP = 2**18  # by the operations in one chain's sweep.
_HUGE = 2**18  # Spins, from which a block is half as wide again.
_DEFAULT_WORK = 2**32  # Roughly the operations of a run with no stopping rule, if its rounds never agree.
_FEWEST_STEPS, _MOST_STEPS, _MOST_PAPER_STEPS = 16, 4096, 1000  # Of such a run.
_STEPS_WANTED = 32  # That a budget should pay for, before it pays for more chains.
_FIRST_TARGET_STEP = 4  # A round begins hot.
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


def sweeps_per_step(size: int) -> int:
    """Enough to hide what is done once in each step."""
    return min(max(2**17 // size, 4), 32) if size > SMALL else 8


def _read_starts(options: Any, size: int, allowed: str, is_allowed: Any) -> tuple[AnyArray | None, AnyArray]:
    """x0 or the starts as columns, and whether traced ones are valid."""
    name, given = ("x0", options.x0) if options.starts is None else ("starts", options.starts)
    if given is None:
        return None, np.True_
    xp = namespace(given)
    values = xp.asarray(from_pandas(given))
    if values.shape[name == "starts" :] != (size,) or not values.size:
        raise ValueError(
            f"{name} must have {size} entries{' in each row' * (name == 'starts')}, got shape {values.shape}."
        )
    values = values.reshape(-1, size)
    is_valid = is_allowed(xp, values).all()
    if xp is np and not is_valid:
        raise ValueError(f"{name} must hold {allowed}.")
    return values.T, is_valid


def _vector_space(options: Any, states: States) -> Space:
    if states.is_order:
        allowed = (
            f"each of 0 to {states.dim - 1} once",
            lambda xp, x: xp.sort(x, axis=1) == np.arange(states.dim),
        )
    else:
        low = -1 if states.is_signed else 0
        allowed = f"only {low} and 1", lambda xp, x: (x == low) | (x == 1)
    values, is_valid = _read_starts(options, states.dim, *allowed)
    return Space(
        states, vector_layout(states.dim), None if values is None else states.encode(values), is_valid, (0,)
    )


@dataclasses.dataclass(frozen=True)
class ModelTask(Task):
    """Spins or a tour. Its points are put in standard form, with exact values in place of the walk's."""

    has_exact_values: ClassVar[bool] = True
    never_finite_advice: ClassVar[str | None] = "No tour was found that avoids the forbidden edges."

    def restate(self, values: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        model = self.objective.fun
        values = model._standard(values)
        exact = model._values(values)
        if not is_traced(exact):  # A batch sums in another order than one point does.
            is_lowest = exact <= exact.min(initial=np.inf) + 1e-12 * np.abs(exact).max(initial=0)
            for point in {row.tobytes(): row for row in values[is_lowest][:64]}.values():
                exact[(values == point).all(axis=1)] = model(point)
        is_real = (fun < np.inf) & (exact == exact)
        return values, namespace(exact).where(is_real, exact, np.inf)


def prepare_model(model: SpinModel | Tour, hardware: Hardware) -> tuple[Prepared, PreparedSpins | None]:
    def prepared(model: SpinModel | Tour) -> tuple[Prepared, PreparedSpins | None]:
        if isinstance(model, Tour):
            return prepare_tour(model), None
        spins = prepare_spins(model, hardware)
        return spins.prepared, spins

    # Colouring a graph can take as long as solving it.
    return _remembered(model, prepared, "prepared", hardware.most_tile_shape)


def _remembered(model: Any, compute: Callable[[Any], Any], *name: Hashable) -> Any:
    """For as long as the model holds the same numbers."""
    if is_traced(model):
        return compute(jax.lax.stop_gradient(model))
    checksums = [zlib.crc32(np.ascontiguousarray(leaf).data) for leaf in jax.tree.leaves(model)]
    key = *name, jax.dtypes.canonicalize_dtype(float), *checksums
    return vars(model).setdefault("_remembered", RecentCache(3)).get(key, lambda: compute(model))


def is_too_coarse(model: SpinModel) -> AnyArray:
    return _remembered(model, precision.is_too_coarse, "precision")


def needs_float64(model: Any) -> bool:
    if not isinstance(model, SpinModel) or jax.config.values["jax_enable_x64"] or is_traced(model):
        return False
    return bool(is_too_coarse(model))


def model_problem(model: SpinModel | Tour, prepared: Prepared) -> ModelProblem:
    return ModelProblem(
        box=prepared.states,
        functions=[],
        limits=None,
        loss=Loss(),
        value_dtype=np.dtype(jax.dtypes.canonicalize_dtype(float)),
        n_rows=1,
        traits=Traits(cost=prepared.cost * model.size),
        model=prepared.model,
    )


def _pose_model(objective: Objective, options: Any, hardware: Hardware) -> Discrete:
    model = objective.fun
    prepared, spins = prepare_model(model, hardware)
    problem = model_problem(model, prepared)
    space = _vector_space(options, prepared.states)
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


def _pose_cost(objective: Objective, options: Any, space: Space, neighbourhood: Any) -> Discrete:
    constraints = as_constraints(options.constraints, space.searched_leaves)
    task = pose(CostTask, objective, constraints, space, prepare).with_finite_penalties()
    return Discrete(
        task,
        neighbourhood,
        block_width=16,
        proposal_cost=task.problem.traits.cost + 4 * space.box.dim,
        proposal_weight=evaluation_weight(task.problem),
    )


def _is_listed(node: Any) -> bool:
    return type(node) is list and bool(node) and all(isinstance(item, int | float) for item in node)


def _pose_states(objective: Objective, options: Any) -> Discrete:
    if not callable(options.move):
        raise TypeError(f"move must be a function move(key, state), got {options.move!r}.")
    if options.x0 is None and options.starts is None:
        raise ValueError("With move, x0 or starts must say where to begin.")
    given = from_pandas(options.starts if options.x0 is None else options.x0)
    given = jax.tree.map(
        lambda node: np.asarray(node) if _is_listed(node) else node, given, is_leaf=_is_listed
    )
    leading = () if options.starts is None else np.shape(jax.tree.leaves(given)[0])[:1]
    layout, states = state_layout(jax.tree.map(lambda leaf: leaf[0], given) if leading else given)
    starts = flat_state("starts", layout, states.dtype, given, leading).reshape(-1, states.dim).T

    space = Space(states, layout, starts, np.True_, tuple(slot.leaf for slot in layout.slots))
    return _pose_cost(objective, options, space, OwnMoves(trace_move(options.move, layout, states)))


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


def pose_discrete(
    objective: Objective, bounds: Any, options: Any, hardware: Hardware, *, is_on_host: bool
) -> Discrete:
    _check_sense(objective, bounds, options, is_on_host)
    if isinstance(objective.fun, SpinModel | Tour):
        with solver_settings():
            return _pose_model(objective, options, hardware)
    if options.move is not None:
        return _pose_states(objective, options)
    space = _vector_space(options, States(bounds.n, np.dtype(np.int32), is_order=True))
    return _pose_cost(objective, options, space, Rearrangements())


# The greedy rule that suits coordinates freezes these problems in worse states.
DEFAULT_SETTINGS = Population(q_accept=1.0)


def design_discrete(settings: Population | GSA, discrete: Discrete, *, has_polish: bool) -> Design:
    problem = discrete.task.problem
    neighbourhood = discrete.neighbourhood
    has_rounds = isinstance(settings, Population)
    default_chains = _N_BLOCKS * discrete.block_width
    evals_per_step = neighbourhood.evals_per_step(problem)
    n_steps = _DEFAULT_WORK // (default_chains * evals_per_step * discrete.proposal_cost)
    sizes = Sizes(
        default_chains=default_chains,
        default_steps=min(max(n_steps, _FEWEST_STEPS), _MOST_STEPS if has_rounds else _MOST_PAPER_STEPS),
        block_width=discrete.block_width,
        narrowest_block=min(_NARROWEST_BLOCK, discrete.block_width)
        if has_rounds
        else discrete.block_width // 2,
        fewest_blocks=_N_BLOCKS if has_rounds else 2 * _N_BLOCKS,
        evals_per_step=evals_per_step,
        has_rounds=has_rounds,
        evaluation_weight=discrete.proposal_weight,
        steps_wanted=_STEPS_WANTED,
        longest_gap=REVIEW_GAP if has_rounds else Sizes._field_defaults["longest_gap"],
        first_target_step=_FIRST_TARGET_STEP,
    )

    numbers = Numbers.of(settings, problem.value_dtype)
    span = jax.tree.map(lambda temp: namespace(temp).asarray(temp, problem.value_dtype), discrete.span)
    rounds = Rounds(numbers, neighbourhood, span, discrete.is_too_coarse)

    def build(layout: ChainLayout, limits: Limits) -> Method:
        cost = neighbourhood.cost(problem)
        n_starts = count_starts(layout, limits, iteration_cost=cost, operations=problem.traits.cost)
        polish = Polish(neighbourhood, n_starts, iteration_cost=cost) if has_polish else None
        if not has_rounds:
            return OneSearch(PaperSchedule(numbers, neighbourhood), polish, has_rounds)
        if discrete.spins is None or polish is None:
            return OneSearch(rounds, polish, has_rounds)
        return spin_method(rounds, polish, discrete.spins, layout, limits, evals_per_step)

    return Design(sizes, build)
