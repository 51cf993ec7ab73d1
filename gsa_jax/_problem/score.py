"""How points are compared: the smaller violation wins, then the smaller value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace


class Score(NamedTuple):
    """Never NaN, so that the order is total."""

    value: AnyArray
    violation: AnyArray | None  # 0 if feasible. None without constraints, which then cost nothing.

    def beats(self, other: "Score", margin: Any = None) -> AnyArray:
        """Whether this score is better, or with a `margin`, has a value less than that much worse."""
        if margin is None:
            by_value = self.value < other.value
        else:
            by_value = (self.value <= other.value) | (self.value - other.value < margin)
        if self.violation is None:
            return by_value
        return (self.violation < other.violation) | ((self.violation == other.violation) & by_value)

    def forgive(self, slack: AnyArray | None) -> "Score":
        """The score with violations up to `slack` counted as none."""
        if self.violation is None or slack is None:
            return self
        return Score(self.value, jnp.where(self.violation <= slack, 0, self.violation))

    def lowest(self) -> "Score":
        """The best score along the last axis."""
        if self.violation is None:
            return Score(self.value.min(axis=-1), None)
        least = self.violation.min(axis=-1, keepdims=True)
        values = namespace(self).where(self.violation == least, self.value, np.inf)
        return Score(values.min(axis=-1), least[..., 0])

    def argmin(self) -> AnyArray:
        """The first index of the best score in a vector."""
        return (~self.lowest().beats(self)).argmax() if self.violation is not None else self.value.argmin()

    def at(self, index: Any) -> "Score":
        return jax.tree.map(lambda field: field[index], self)

    def worst(self) -> "Score":
        """A score of this shape that beats nothing."""
        return jax.tree.map(lambda field: jnp.full_like(field, jnp.inf), self)


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` over pytrees, with a scalar condition or one that runs along the last axis."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), if_true, if_false)
