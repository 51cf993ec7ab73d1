"""Descents by the user's own optax optimizer."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gsa_jax._arrays import AnyArray, select
from gsa_jax._continuous.descents.descent import Optimizer, Penalty
from gsa_jax._continuous.descents.slopes import Slopes, evals_per_slope
from gsa_jax._problem.problem import Problem

_STALLS_TO_STOP = 20  # Many, since a schedule may begin at a rate of 0.


class State(NamedTuple):
    trial: AnyArray
    leaves: list[AnyArray]  # Of optax's state. Keys are held as their words, so that they can be saved.
    value: AnyArray  # At the last trial, or NaN before the first.
    stalls: AnyArray
    n_trials: AnyArray  # Of the last line search.
    is_new: AnyArray

    @property
    def is_done(self) -> jax.Array:
        return self.stalls >= _STALLS_TO_STOP

    @property
    def has_slope(self) -> jax.Array:
        """An optimizer that gives no sign of its end cannot vouch for a minimum."""
        return jnp.zeros_like(self.is_new)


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


@functools.lru_cache(maxsize=16)
def longest_line_search(optimizer: optax.GradientTransformation) -> int:
    """optax does not show its limit, so this counts the trials of a search in which every one fails."""
    point = np.ones(1, np.float32)
    optimizer = optax.with_extra_args_support(optimizer)
    if not _line_search_steps(jax.eval_shape(optimizer.init, point)):
        return 0

    def failed(point: jax.Array) -> AnyArray:
        extras = {"value": point[0], "grad": point, "value_fn": lambda x: jnp.nan * x[0]}
        _, state = optimizer.update(point, optimizer.init(point), point, **extras)
        return sum(_line_search_steps(state))

    with jax.ensure_compile_time_eval():
        return int(jax.jit(failed)(point))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSteps(Optimizer):
    """The optimizer sees the flat vector in the user's units. Each update is clipped to the box."""

    optimizer: optax.GradientTransformation = jax.tree.static()
    most_trials: int = jax.tree.static()  # Of one line search.

    def cost(self, problem: Problem) -> int:
        return evals_per_slope(problem) + self.most_trials

    def own_evals(self, state: State) -> AnyArray:
        return state.n_trials.max()

    def start(self, problem: Problem, position: AnyArray) -> State:
        dim, count = position.shape
        point = jax.ShapeDtypeStruct((dim,), position.dtype)
        types = jax.eval_shape(lambda point: _plain_leaves(self.optimizer.init(point)), point)
        return State(
            trial=position,
            leaves=[np.zeros((*leaf.shape, count), leaf.dtype) for leaf in types],
            value=np.full(count, np.nan, problem.value_dtype),
            stalls=np.zeros(count, np.int32),
            n_trials=np.zeros(count, np.int32),
            is_new=np.ones(count, bool),
        )

    def restart(self, problem: Problem, state: State, is_chosen: jax.Array, position: jax.Array) -> State:
        state = self.resume(state, is_chosen)
        trial = jnp.where(is_chosen, position, state.trial)
        return state._replace(trial=trial, is_new=state.is_new | is_chosen)

    def resume(self, state: State, is_chosen: jax.Array) -> State:
        return state._replace(stalls=jnp.where(is_chosen, 0, state.stalls))

    def _update_one(
        self, problem: Problem, state: State, value: jax.Array, gradient: jax.Array, penalty: Penalty | None
    ) -> State:
        box = problem.box.flat
        position = state.trial

        def inside(point: jax.Array) -> jax.Array:
            return box.project(jnp.where(box.is_continuous & ~jnp.isnan(point), point, position))

        def value_at(point: jax.Array) -> jax.Array:
            outputs = problem.outputs_at(box.decode(inside(point)))
            value = problem.loss.total(outputs.fun)
            if penalty is not None:
                batch_of_one = jax.tree.map(lambda field: field[..., None], penalty)
                value += batch_of_one.at(problem, outputs.constraints[:, None])[0]
            return value.astype(box.dtype)

        first = self.optimizer.init(position)
        before = _rebuilt(select(state.is_new, _plain_leaves(first), state.leaves), like=first)
        optimizer = optax.with_extra_args_support(self.optimizer)
        change, after = optimizer.update(
            gradient, before, position, value=value.astype(box.dtype), grad=gradient, value_fn=value_at
        )
        return state._replace(
            trial=inside(position + change.astype(box.dtype)),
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
        update_each = jax.vmap(functools.partial(self._update_one, problem), in_axes=-1, out_axes=-1)
        moved = update_each(state, slopes.value, slopes.gradient / unit, penalty)
        is_stationary = ((moved.trial == state.trial) & (slopes.gradient == 0)).all(axis=0)
        is_stalled = (jnp.abs(slopes.value - state.value) < tolerance) | state.is_done
        stalls = jnp.where(is_stalled, state.stalls + 1, 0)
        return moved._replace(
            value=slopes.value,
            stalls=jnp.where(is_stationary, _STALLS_TO_STOP, stalls),
            is_new=jnp.zeros_like(state.is_new),
        )
