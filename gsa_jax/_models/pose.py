"""From a model, a `Permutation` or a `move` to a problem, a method and a polish."""

import functools
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, from_pandas, is_traced, namespace
from gsa_jax._chains.orders import OwnMoves, Rearrangements
from gsa_jax._chains.spins import Flips
from gsa_jax._chains.tours import Reconnections
from gsa_jax._methods.base import Numbers
from gsa_jax._methods.discrete import PaperSchedule, Rounds
from gsa_jax._methods.gsa import GSA
from gsa_jax._methods.method import Sizes
from gsa_jax._methods.population import Population
from gsa_jax._models.orders import Permutation, Tour
from gsa_jax._models.prepare import SMALL, Prepared, prepare_spins, prepare_tour
from gsa_jax._models.spins import SpinModel
from gsa_jax._problem.build import Objective, Posed, pose
from gsa_jax._problem.host import HostFunction
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.space import Space
from gsa_jax._problem.states import States, flat_state, state_layout, vector_layout
from gsa_jax._problem.tracing import Traits, trace
from gsa_jax._settings import solver_settings

_N_BLOCKS = 2  # A few long anneals do better than many short ones.
_DEFAULT_WORK = 2**32  # Roughly the operations of a run with no stopping rule, if its rounds never agree.
# The range of an anneal, as a multiple of a typical local field, or of the gap between near neighbours.
_SPIN_RANGE, _TOUR_RANGE = (1.0, 0.13), (0.4, 0.04)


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


def _vector_space(options: Any, states: States, is_order: bool) -> Space:
    if is_order:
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


def _restated(model: SpinModel | Tour, found: Any) -> Any:
    """Exact values, in place of the walk's running ones."""
    values = model._standard(found.values)
    exact = model._values(values)
    if not is_traced(exact):  # A batch sums in another order than one point does.
        is_lowest = exact <= exact.min(initial=np.inf) + 1e-12 * np.abs(exact).max(initial=0)
        for point in {row.tobytes(): row for row in values[is_lowest][:64]}.values():
            exact[(values == point).all(axis=1)] = model(point)
    return found._replace(
        values=values, fun=namespace(exact).where((found.fun < np.inf) & (exact == exact), exact, np.inf)
    )


def _pose_model(objective: Objective, options: Any, is_serial: bool) -> tuple[Posed, Prepared]:
    model, dtype = objective.fun, np.dtype(jax.dtypes.canonicalize_dtype(float))
    is_tour = isinstance(model, Tour)
    prepare = functools.partial(prepare_tour if is_tour else prepare_spins, is_serial=is_serial)
    if is_traced(model):
        prepared = prepare(jax.lax.stop_gradient(model))
    else:  # Colouring a graph can take as long as solving it.
        kept = vars(model).setdefault("_prepared", {})
        prepared = kept[is_serial, dtype] = kept.get((is_serial, dtype)) or prepare(model)
    space = _vector_space(options, prepared.states, is_tour)
    traits = Traits(
        0, prepared.cost * model.size, 0, is_differentiable=False, is_arithmetic=True, is_random=False
    )
    problem = Problem(prepared.states, [], None, None, dtype, 1, traits, model=prepared.model)
    pattern = getattr(model, "_pattern", None)
    data = jax.tree.leaves(model), pattern and (pattern.rows, pattern.columns), type(model).__name__
    return Posed(problem, space, objective, [], data, restate=functools.partial(_restated, model)), prepared


def _is_listed(node: Any) -> bool:
    return type(node) is list and bool(node) and all(isinstance(item, int | float) for item in node)


def _pose_states(objective: Objective, options: Any) -> tuple[Posed, OwnMoves]:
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

    def move(function: Any, words: jax.Array, state: PyTree) -> jax.Array:
        moved = function(jax.random.wrap_key_data(words, impl="threefry2x32"), state)
        return jax.numpy.asarray(flat_state("What move returns", layout, states.dtype, moved))

    inputs = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((states.dim,), states.dtype)
    space = Space(states, layout, starts, np.True_, tuple(slot.leaf for slot in layout.slots))
    return pose(objective, options.constraints, space), OwnMoves(
        trace("move", move, options.move, layout, *inputs)[0]
    )


def _check_sense(objective: Objective, bounds: Any, options: Any) -> None:
    is_model, method = isinstance(objective.fun, SpinModel | Tour), options.method
    kind = type(objective.fun).__name__ if is_model else "a Permutation" if options.move is None else "move"
    senseless = {
        "bounds": bounds is not None and (is_model or options.move is not None),
        "move": is_model and options.move is not None,
        "args": is_model and len(objective.arguments) > 0,
        "has_aux": is_model and objective.has_aux,
        "constraints": is_model and options.constraints not in (None, (), []),
        "least_squares": objective.loss is not None,
        "A host_function": isinstance(objective.fun, HostFunction),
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
    objective: Objective, bounds: Any, options: Any, is_serial: bool
) -> tuple[Posed, Any, Any, Any]:
    """The problem, the method's settings, the method and the polisher."""
    _check_sense(objective, bounds, options)
    # The greedy rule that suits coordinates freezes these problems in worse states.
    settings, scale, temps = options.method or Population(q_accept=1.0), 0, (0.0, 0.0)
    neighbourhood: Any
    if isinstance(objective.fun, SpinModel | Tour):
        with solver_settings():
            posed, (_, _, scale, cost) = _pose_model(objective, options, is_serial)
        if isinstance(objective.fun, Tour):
            neighbourhood, width, temps = Reconnections(), 2, _TOUR_RANGE
        else:
            sweeps = 1 if isinstance(settings, GSA) else sweeps_per_step(objective.fun.size)
            neighbourhood, width, temps = Flips(sweeps), 32 if objective.fun.size < 2**18 else 8, _SPIN_RANGE
    else:
        if options.move is None:
            space = _vector_space(options, States(bounds.n, np.dtype(np.int32)), is_order=True)
            posed, neighbourhood = pose(objective, options.constraints, space), Rearrangements()
        else:
            posed, neighbourhood = _pose_states(objective, options)
        if posed.problem.on_host:
            raise ValueError("A host_function cannot be used with a Permutation or move.")
        width, cost = 16, posed.problem.traits.cost + 4 * posed.problem.box.dim

    evals, dtype = neighbourhood.evals_per_step(posed.problem), posed.problem.value_dtype
    n_steps = min(max(_DEFAULT_WORK // (_N_BLOCKS * width * evals * cost), 16), 4096)
    sizes = Sizes(
        _N_BLOCKS * width,
        min(n_steps, 1000) if isinstance(settings, GSA) else n_steps,
        width,
        evals,
        steps_wanted=32,
    )
    fields = Numbers.of(settings, dtype), neighbourhood, sizes
    hot, cold = (namespace(scale).asarray(share * scale, dtype) for share in temps)
    method = PaperSchedule(*fields) if isinstance(settings, GSA) else Rounds(*fields, hot, cold)
    return posed, settings, method, neighbourhood if options.polish else None
