"""Descents by the user's own optax optimizer."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.quasi_newton import is_held
from gsa_jax._continuous.descents.slopes import Slopes, evals_per_slope
from gsa_jax._core.agreement import rounding
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.problem import Problem

# Many, since a schedule may begin at a rate of 0, and a slow gain along a valley takes time to show.
_STALLS_TO_STOP = 20
_NEAR_POWER = 0.75  # Of eps: a minimum that is nearer than this, in units, has been reached.
_LEVEL_SHARE = 0.03  # Of the value. A slope that would gain more in one unit is never that of a minimum.


class State(NamedTuple):
    trial: AnyArray
    leaves: list[AnyArray]  # Of optax's state. Keys are held as their words, so that they can be saved.
    value: AnyArray  # At the last trial, or NaN before the first.
    stalls: AnyArray
    n_trials: AnyArray  # Of the last line search.
    is_new: AnyArray
    gradient: AnyArray  # At the last trial.
    stride: AnyArray  # From there to this one, in units.
    lowest: AnyArray  # Of the values.
    floor: AnyArray  # Since the descent has seemed to be at a minimum, no value should have been below this.
    has_slope: AnyArray  # The last trial was at a minimum.

    @property
    def is_done(self) -> jax.Array:
        return self.stalls >= _STALLS_TO_STOP


def _norm(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=0))


def _judge(
    problem: Problem, state: State, value: jax.Array, gradient: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether each trial is at a minimum, and its `floor`.

    An optax optimizer gives no sign of its end, but the change in the gradient says how far that is. In a
    narrow valley it tells only of the walls, so the slope must be level and the value stop falling too.
    """
    steepness = _norm(gradient)
    curvature = _norm(gradient - state.gradient) / state.stride
    distance = jnp.where(steepness == 0, 0, steepness / curvature)
    resolution = problem.eps**_NEAR_POWER
    noise = rounding(problem.eps, value) + steepness * resolution
    is_zero = jnp.abs(value) <= curvature * resolution**2
    is_level = is_zero | (steepness <= _LEVEL_SHARE * jnp.abs(value))
    is_near = is_level & (steepness * distance <= noise)
    # A value near 0 may be a sum of terms as large as the curvature.
    is_lowest = jnp.isfinite(value) & (value <= state.lowest + noise + problem.eps * curvature)
    # Without a stride nothing new is known, and a start with no slope may be on a plateau.
    has_moved = state.stride > 0
    was_at_minimum = state.has_slope
    seems_minimal = jnp.where(has_moved, is_near & is_lowest, was_at_minimum)
    has_held = ~was_at_minimum | (value >= state.floor)
    new_floor = (value - noise).astype(value.dtype)
    return seems_minimal & has_held, jnp.where(was_at_minimum, state.floor, new_floor)


def _is_key(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain_leaves(state: optax.OptState) -> list[jax.Array]:
    return [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(state)]


def _rebuilt(leaves: list[jax.Array], like: optax.OptState) -> optax.OptState:
    models, structure = jax.tree.flatten(like)
    typed = [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(model)) if _is_key(model) else leaf
        for leaf, model in zip(leaves, models, strict=True)
    ]
    return jax.tree.unflatten(structure, typed)


def _line_search_steps(state: optax.OptState) -> list[jax.Array]:
    return [steps for _, steps in optax.tree.get_all_with_path(state, "num_linesearch_steps")]


class _Leaves(NamedTuple):
    """Where the point's searched leaves lie in the flat vector. With no slots, it is seen flat."""

    slots: tuple[Slot, ...] = ()
    structure: Any = None

    def split(self, flat: AnyArray) -> PyTree:
        """With None for the leaves that are not searched, as Equinox's filters give."""
        if not self.slots:
            return flat
        leaves = [None] * self.structure.num_leaves
        for slot in self.slots:
            leaves[slot.leaf] = flat[slot.offset : slot.end].reshape(slot.shape)
        return self.structure.unflatten(leaves)

    def join(self, tree: PyTree) -> jax.Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@functools.lru_cache(maxsize=16)
def _longest_line_search(optimizer: optax.GradientTransformation, leaves: _Leaves, dim: int) -> int:
    """optax does not show its limit, so this counts the trials of a search in which every one fails."""
    optimizer = optax.with_extra_args_support(optimizer)
    ones = leaves.split(np.ones(dim, np.float32))
    if not _line_search_steps(jax.eval_shape(optimizer.init, ones)):
        return 0

    def failed(point: PyTree) -> AnyArray:
        extras = {"value": 1.0, "grad": point, "value_fn": lambda x: jnp.nan * leaves.join(x)[0]}
        _, state = optimizer.update(point, optimizer.init(point), point, **extras)
        return sum(_line_search_steps(state))

    with jax.ensure_compile_time_eval():
        return int(jax.jit(failed)(ones))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSteps(Optimizer):
    """The optimizer sees the point in the user's units. Each update is clipped to the box."""

    optimizer: optax.GradientTransformation = jax.tree.static()
    leaves: _Leaves = jax.tree.static()
    most_trials: int = jax.tree.static()  # Of one line search.

    @classmethod
    def of(cls, optimizer: Any, problem: Problem, layout: Layout | None) -> "OptaxSteps":
        leaves = _Leaves() if layout is None else _Leaves(layout.slots, layout.structure)
        return cls(optimizer, leaves, most_trials=_longest_line_search(optimizer, leaves, problem.box.dim))

    def _first_state(self, position: jax.Array) -> optax.OptState:
        return self.optimizer.init(self.leaves.split(position))

    def _types(self, dim: int, dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
        point = jax.ShapeDtypeStruct((dim,), dtype)
        return jax.eval_shape(lambda point: _plain_leaves(self._first_state(point)), point)

    def model_size(self, dim: int) -> int:
        return sum(leaf.size for leaf in self._types(dim, np.dtype(np.float32)))

    @property
    def needs_all_slopes(self) -> bool:
        return True

    def cost(self, problem: Problem) -> int:
        return evals_per_slope(problem) + self.most_trials

    def own_evals(self, state: State) -> AnyArray:
        return state.n_trials.max()

    def start(self, problem: Problem, position: AnyArray) -> State:
        dim, count = position.shape
        types = self._types(dim, position.dtype)
        return State(
            trial=position,
            leaves=[np.zeros((*leaf.shape, count), leaf.dtype) for leaf in types],
            value=np.full(count, np.nan, problem.value_dtype),
            stalls=np.zeros(count, np.int32),
            n_trials=np.zeros(count, np.int32),
            is_new=np.ones(count, bool),
            gradient=np.zeros(position.shape, position.dtype),
            stride=np.zeros(count, position.dtype),
            lowest=np.full(count, np.inf, problem.value_dtype),
            floor=np.full(count, -np.inf, problem.value_dtype),
            has_slope=np.zeros(count, bool),
        )

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        state = self.resume(state, is_chosen)
        trial = jnp.where(is_chosen, position, state.trial)
        return state._replace(trial=trial, is_new=state.is_new | is_chosen)

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        return state._replace(
            stalls=jnp.where(is_chosen, 0, state.stalls),
            stride=jnp.where(is_chosen, 0, state.stride),
            lowest=jnp.where(is_chosen, jnp.inf, state.lowest),
            has_slope=state.has_slope & ~is_chosen,
        )

    def _update_one(
        self, problem: Problem, state: State, value: jax.Array, gradient: jax.Array, penalty: Penalty | None
    ) -> State:
        box = problem.box.flat
        position = state.trial

        def inside(point: jax.Array) -> jax.Array:
            return box.project(jnp.where(box.is_continuous & ~jnp.isnan(point), point, position))

        def value_at(point: PyTree) -> jax.Array:
            outputs = problem.outputs_at(box.decode(inside(self.leaves.join(point))))
            value = problem.loss.total(outputs.fun)
            if penalty is not None:
                batch_of_one = jax.tree.map(lambda field: field[..., None], penalty)
                value += batch_of_one.at(problem, outputs.constraints[:, None])[0]
            return value.astype(box.dtype)

        first = self._first_state(position)
        before = _rebuilt(select(state.is_new, _plain_leaves(first), state.leaves), like=first)
        optimizer = optax.with_extra_args_support(self.optimizer)
        point = self.leaves.split(position)
        slopes = self.leaves.split(gradient)
        change, after = optimizer.update(
            slopes, before, point, value=value.astype(box.dtype), grad=slopes, value_fn=value_at
        )
        return state._replace(
            trial=inside(position + self.leaves.join(change).astype(box.dtype)),
            leaves=jax.tree.map(lambda new, old: new.astype(old.dtype), _plain_leaves(after), state.leaves),
            n_trials=jnp.int32(sum(_line_search_steps(after))),
        )

    def update(
        self,
        problem: Problem,
        state: State,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> State:
        is_free = ~is_held(state.trial, slopes.gradient, *problem.box.walls)
        gradient = jnp.where(is_free, slopes.gradient, 0)
        update_each = jax.vmap(functools.partial(self._update_one, problem), in_axes=-1, out_axes=-1)
        moved = update_each(state, slopes.value, gradient / unit, penalty)
        is_at_minimum, floor = _judge(problem, state, slopes.value, gradient)
        stride = _norm((moved.trial - state.trial) / unit)

        is_stationary = (stride == 0) & (_norm(gradient) == 0)
        is_stalled = (jnp.abs(slopes.value - state.value) < tolerance) | state.is_done
        stalls = jnp.where(is_stalled | is_at_minimum, state.stalls + 1, 0)
        return moved._replace(
            value=slopes.value,
            stalls=jnp.where(is_stationary, _STALLS_TO_STOP, stalls),
            is_new=jnp.zeros_like(state.is_new),
            gradient=gradient,
            stride=stride,
            lowest=jnp.minimum(state.lowest, slopes.value),
            floor=floor,
            has_slope=is_at_minimum,
        )
