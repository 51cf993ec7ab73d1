"""Branches that stay branches under `vmap`.

Given a test that differs within a batch, JAX runs every branch, and first copies all that they read for each
member. That includes the user's data. Here the batch takes one branch together, and the members that did not
want it keep what they had. Outside `vmap` these compile to a plain conditional.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, select

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def least_in_batch(value: AnyArray) -> jax.Array:
    """The least over every `vmap` around it. So it is the same for all their members."""
    return value


@least_in_batch.def_vmap
def _least_over_axis(size: int, is_batched: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return least_in_batch(values.min(axis=0)), False


@jax.custom_batching.custom_vmap
def where_wanted(is_wanted: AnyArray, computed: PyTree, otherwise: PyTree) -> PyTree:
    """`select`, for a caller who knows that `computed` is right unless the members of a batch disagree."""
    return computed


@where_wanted.def_vmap
def _where_wanted_over_axis(
    size: int, is_batched: list, is_wanted: jax.Array, computed: PyTree, otherwise: PyTree
) -> tuple[PyTree, PyTree]:
    def with_axis(has_axis: bool, field: jax.Array) -> jax.Array:
        return field if has_axis else jnp.broadcast_to(field, (size, *field.shape))

    may_disagree, are_computed_batched, are_others_batched = is_batched
    if not may_disagree:  # An outer batch still may.
        shaped = jax.tree.map(lambda new, old: jnp.broadcast_to(old, new.shape), computed, otherwise)
        return where_wanted(is_wanted, computed, shaped), are_computed_batched
    computed = jax.tree.map(with_axis, are_computed_batched, computed)
    otherwise = jax.tree.map(with_axis, are_others_batched, otherwise)
    return jax.vmap(select)(is_wanted, computed, otherwise), jax.tree.map(lambda _: True, computed)


def for_any(condition: AnyArray) -> jax.Array:
    """Whether it holds for any member of any batch."""
    return ~least_in_batch(~condition)


def branch(condition: AnyArray, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the condition holds. Else that is skipped."""
    computed = jax.lax.cond(for_any(condition), compute, lambda: otherwise)
    return where_wanted(condition, computed, otherwise)


@jax.custom_batching.custom_vmap
def _or_batched(condition: AnyArray) -> jax.Array:
    """True for a whole batch if it may differ there. XLA then drops the branch, and waits for nothing."""
    return condition


@_or_batched.def_vmap
def _true_over_axis(size: int, is_batched: list[bool], conditions: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.bool(True), False


@jax.custom_jvp
def _shielded(is_taken: jax.Array, operand: jax.Array) -> jax.Array:
    """So that the slopes of a branch that is not taken, which may be NaN, never reach the operand."""
    return operand


@_shielded.defjvp
def _shielded_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    is_taken, operand = primals
    _, tangent = tangents
    return operand, jnp.where(is_taken, tangent, 0)


def switch(
    index: jax.Array, branches: Sequence[Callable[..., Tree]], blank: Tree, *operands: jax.Array
) -> Tree:
    """Like `lax.switch`, which under `vmap` also runs every branch. `blank` has their outputs' types."""
    outputs = blank
    for number, function in enumerate(branches):
        is_taken = index == number
        shielded = [
            _shielded(is_taken, operand) if jnp.issubdtype(operand.dtype, jnp.inexact) else operand
            for operand in operands
        ]
        computed = jax.lax.cond(_or_batched(is_taken), function, lambda *_: blank, *shielded)
        outputs = select(is_taken, computed, outputs)
    return outputs
