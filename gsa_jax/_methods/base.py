"""What methods do unless they say otherwise, and the numbers that all of them take."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_scalar, namespace
from gsa_jax._chains.distinct import best_distinct
from gsa_jax._chains.walk import Chains, Refined, Walked
from gsa_jax._methods.method import Clock, Drawn
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.acceptance import allowed_rise
from gsa_jax._tsallis.cooling import cooling
from gsa_jax._tsallis.special import nonzero
from gsa_jax._tsallis.stream import Stream, Use


class Numbers(NamedTuple):
    q_visit: AnyArray
    q_accept: AnyArray
    initial_temp: AnyArray
    inverse_greed: (
        AnyArray  # 1 / (1 - q_accept), worked out once: in a step, a division is a kernel of its own.
    )

    @classmethod
    def of(cls, settings: Any, dtype: np.dtype) -> "Numbers":
        q_visit, q_accept, temp = (namespace(number).asarray(number, dtype) for number in _given(settings))
        return cls(q_visit, q_accept, temp, 1 / nonzero(1 - q_accept))

    def cooling(self, step: jax.Array) -> jax.Array:
        """Eq. 14, as a fraction of T(1)."""
        return cooling(step.astype(self.q_visit.dtype), self.q_visit)

    def rises(self, stream: Stream, count: int, temp: jax.Array) -> jax.Array:
        """Eq. 5, as how far uphill each chain may go on each of some moves."""
        uniform, greed = stream.uniform(count, jnp.float32, Use.ACCEPTANCE), nonzero(1 - self.q_accept)
        rises = allowed_rise(uniform, greed.astype(jnp.float32)) * self.inverse_greed.astype(jnp.float32)
        return jax.lax.optimization_barrier(temp * rises.astype(temp.dtype))


def _given(settings: Any) -> tuple:
    return settings.q_visit, settings.q_accept, settings.initial_temp


def check_numbers(settings: Any) -> None:
    check_scalar("q_visit", settings.q_visit, 1, 3, closed=True)
    check_scalar("q_accept", settings.q_accept, -math.inf, math.inf)
    check_scalar("initial_temp", settings.initial_temp, 0, math.inf)


def has_valid_numbers(settings: Any) -> AnyArray:
    """The rules of `check_numbers` as a flag, for traced values, which cannot raise."""
    numbers = _given(settings)
    xp = namespace(numbers)
    q_visit, q_accept, temp = map(xp.asarray, numbers)
    return (q_visit >= 1) & (q_visit < 3) & xp.isfinite(q_accept) & (temp > 0) & xp.isfinite(temp)


class Independent:
    """Chains that start anywhere in the box and learn nothing from one another."""

    is_shared: ClassVar[bool] = False

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        box = problem.box
        uniform = stream.uniform(box.dim, box.dtype, Use.PLACE)
        if known is None:
            return box.spread(uniform, fallback=box.lower)
        # Every other chain starts at the scale of the known point, which may be far below the box's.
        xp, nearby = namespace(uniform, known, box), known + (uniform - 0.5) * box.scale
        is_nearby = (stream.lanes % 2 == 1) & (box.scale < box.length)
        return xp.where(is_nearby, box.clip(nearby), box.spread(uniform, fallback=nearby))

    def first_memory(self, problem: Problem, known: AnyArray | None) -> PyTree:
        return None

    def learn(
        self, problem: Problem, walked: Walked, memory: PyTree, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, PyTree]:
        return walked.chains, memory

    def polish_starts(
        self, problem: Problem, chains: Chains, memory: PyTree, stream: Stream, count: int, is_last: jax.Array
    ) -> tuple[jax.Array, Any]:
        sources = best_distinct(problem.box, chains.best, count)
        return chains.best.position[:, sources], sources

    def after_polish(
        self, problem: Problem, origins: jax.Array, chains: Chains, memory: PyTree, refined: Refined
    ) -> tuple[Chains, PyTree]:
        return chains, memory
