"""Helpers for derivative rules that leave constants alone.

A tangent of 0 is not harmless: times an infinite slope, as that of sqrt(t) at 0, it is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gsa_jax._arrays import PyTree


class Perturbation(NamedTuple):
    """The leaves of a tree that have tangents."""

    values: list[jax.Array]
    tangents: list[jax.Array]
    tree_with: Callable[[list[jax.Array]], PyTree]  # The whole tree, with these leaves replaced.

    @classmethod
    def of(cls, tree: PyTree, tangent: PyTree) -> "Perturbation":
        leaves, structure = jax.tree.flatten(tree)
        moving = {
            index: leaf
            for index, leaf in enumerate(jax.tree.leaves(tangent))
            if not isinstance(leaf, SymbolicZero) and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
        }

        def tree_with(values: list[jax.Array]) -> PyTree:
            replacements = dict(zip(moving, values, strict=True))
            new_leaves = [replacements.get(index, leaf) for index, leaf in enumerate(leaves)]
            return jax.tree.unflatten(structure, new_leaves)

        values = [jnp.asarray(leaves[index]) for index in moving]
        return cls(values, [jnp.asarray(leaf) for leaf in moving.values()], tree_with)

    def change(self, function: Callable[[PyTree], jax.Array]) -> jax.Array:
        """The first-order change in a function of the tree, by forward mode."""
        _, change = jax.jvp(lambda values: function(self.tree_with(values)), (self.values,), (self.tangents,))
        return change

    def scalar_change(self, function: Callable[[PyTree], jax.Array]) -> jax.Array:
        """Like `change` for a scalar function, by reverse mode, which is all that some functions have."""
        value, slopes = jax.value_and_grad(lambda values: function(self.tree_with(values)))(self.values)
        terms = [jnp.sum(slope * tangent).real for slope, tangent in zip(slopes, self.tangents, strict=True)]
        return sum(terms, jnp.zeros_like(value)).astype(value.dtype)

    def unknown(self, like: jax.Array) -> jax.Array:
        """NaN, as something linear in the tangents, so that it reaches every input in reverse mode too."""
        total = sum(tangent.sum().real.astype(like.dtype) for tangent in self.tangents)
        return jnp.broadcast_to(jnp.nan * total, like.shape).astype(like.dtype)


@jax.custom_jvp
def without_derivative(inputs: PyTree, value: jax.Array) -> jax.Array:
    """A value that depends on the inputs in no way that can be differentiated: its derivative is NaN."""
    return value


def _unknown_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    inputs, value = primals
    input_tangents, _ = tangents
    return without_derivative(inputs, value), Perturbation.of(inputs, input_tangents).unknown(value)


without_derivative.defjvp(_unknown_slope, symbolic_zeros=True)
