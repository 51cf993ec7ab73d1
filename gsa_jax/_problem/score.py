"""How points are compared: the smaller violation wins, then the smaller value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace


class Score(NamedTuple):
    """Never NaN, so that the order is total."""

    value: AnyArray
    violation: AnyArray | None  # 0 if feasible. None without constraints, which then cost nothing.
    total: AnyArray | None = None  # The sum of the violations, of which `violation` is the largest.

    def beats(self, other: "Score", margin: AnyArray | None = None) -> AnyArray:
        """Whether this score is better, or with a `margin`, has a value less than that much worse."""
        if margin is None:
            by_value = self.value < other.value
        else:
            by_value = (self.value <= other.value) | (self.value - other.value < margin)
        if self.violation is None:
            return by_value
        return (self.violation < other.violation) | ((self.violation == other.violation) & by_value)

    def forgive(self, slack: AnyArray | None) -> "Score":
        """The score that chains follow: the summed violation, which up to `slack` counts as none.

        Unlike the largest, the sum falls whenever any one constraint is mended.
        """
        if self.total is None:
            return self
        violation = self.total if slack is None else jnp.where(self.total <= slack, 0, self.total)
        return Score(self.value, violation)

    def lowest(self, axis: int = -1) -> "Score":
        """The best score along an axis."""
        if self.violation is None:
            return Score(self.value.min(axis), None)
        xp = namespace(self)
        is_best = self.violation == self.violation.min(axis, keepdims=True)
        is_best &= self.value == xp.where(is_best, self.value, np.inf).min(axis, keepdims=True)
        return jax.tree.map(lambda field: xp.where(is_best, field, np.inf).min(axis), self)

    def lowered(self, margin: AnyArray) -> "Score":
        """What another score must beat to be better by a margin."""
        return self._replace(value=self.value - margin)

    def argmin(self) -> AnyArray:
        """The first index of the best score along the first axis. XLA's own argmin is not vectorized."""
        xp = namespace(self)
        count = len(self.value)
        column_shape = (count,) + (1,) * (self.value.ndim - 1)
        indices = xp.arange(count, dtype=np.int32).reshape(column_shape)
        is_beaten = self.lowest(axis=0).beats(self)
        return xp.where(is_beaten, count, indices).min(axis=0)

    def at(self, index: Any) -> "Score":
        return jax.tree.map(lambda field: field[index], self)

    @property
    def is_feasible(self) -> AnyArray:
        return np.True_ if self.violation is None else self.violation == 0

    @property
    def feasible_value(self) -> AnyArray:
        """The value, or inf where a constraint is violated."""
        return namespace(self).where(self.is_feasible, self.value, np.inf)

    def worst(self) -> "Score":
        """A score of this shape that beats nothing."""
        return jax.tree.map(lambda field: namespace(field).full_like(field, np.inf), self)
