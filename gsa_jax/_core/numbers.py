"""The paper's three numbers, as a user gives them and as a kernel holds them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, check_scalar, computed_once, namespace
from gsa_jax._core.options import Method
from gsa_jax._core.own_rules import Schedule, traced_schedule
from gsa_jax._problem.tracing import Function
from gsa_jax._tsallis.acceptance import allowed_rise
from gsa_jax._tsallis.cooling import cooling
from gsa_jax._tsallis.special import nonzero
from gsa_jax._tsallis.stream import Stream, Use


class AnnealingMethod(Method):
    """A method that takes the three numbers."""

    q_visit: Any
    q_accept: Any
    initial_temp: Any
    schedule: Schedule | None = None

    def __post_init__(self) -> None:
        check_scalar("q_visit", self.q_visit, 1, 3, closed=True)
        check_scalar("q_accept", self.q_accept, -math.inf, math.inf)
        check_scalar("initial_temp", self.initial_temp, 0, math.inf)

    @property
    def _is_valid(self) -> AnyArray:
        numbers = self.q_visit, self.q_accept, self.initial_temp
        xp = namespace(numbers)
        q_visit, q_accept, temp = map(xp.asarray, numbers)
        return (q_visit >= 1) & (q_visit < 3) & xp.isfinite(q_accept) & (temp > 0) & xp.isfinite(temp)


class Numbers(NamedTuple):
    q_visit: AnyArray
    q_accept: AnyArray
    initial_temp: AnyArray
    inverse_greed: AnyArray  # 1 / (1 - q_accept). In a step, a division is an XLA kernel of its own.
    schedule: Function | None = None  # The user's, in place of Eq. 14.

    @classmethod
    def of(cls, method: AnnealingMethod, dtype: np.dtype) -> "Numbers":
        given = method.q_visit, method.q_accept, method.initial_temp
        q_visit, q_accept, temp = (namespace(number).asarray(number, dtype) for number in given)
        schedule = None if method.schedule is None else traced_schedule(method.schedule, dtype)
        return cls(q_visit, q_accept, temp, 1 / nonzero(1 - q_accept), schedule)

    def temperature(self, step: jax.Array) -> jax.Array:
        """In the user's units. It is never quite 0, and step 0 has that of step 1."""
        step = jnp.maximum(step, 1)
        temp = self.initial_temp * self.cooling(step) if self.schedule is None else self.schedule(step)
        return jnp.fmax(temp, jnp.finfo(temp.dtype).tiny)

    def cooling(self, step: jax.Array) -> jax.Array:
        """Eq. 14, as a fraction of T(1)."""
        return cooling(step.astype(self.q_visit.dtype), self.q_visit)

    def rises_from(self, uniform: jax.Array, temp: AnyArray) -> jax.Array:
        """Eq. 5, as how far uphill a move may go."""
        greed = nonzero(1 - self.q_accept).astype(jnp.float32)
        rises = allowed_rise(uniform, greed) * self.inverse_greed.astype(jnp.float32)
        return temp * rises.astype(temp.dtype)

    def rises(self, stream: Stream, count: int, temp: jax.Array) -> jax.Array:
        """The allowed rises for `count` moves of each chain, of shape (count, chains)."""
        uniform = stream.uniform(count, jnp.float32, Use.ACCEPTANCE)
        # Else they would be drawn inside the walk, one move at a time.
        return computed_once(self.rises_from(uniform, temp))
