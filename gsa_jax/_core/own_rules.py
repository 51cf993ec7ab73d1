"""A user's own cooling and jumps, traced and checked."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsa_jax._problem.tracing import Function, as_real, as_scalar, trace_plain
from gsa_jax._tsallis.stream import KEY_WORDS, as_key

Schedule = Callable[[Any], Any]
OwnSampler = Callable[[Any, Any, tuple[int, int]], Any]

SCHEDULE_FORM = "schedule(step), and returns the temperature"
SAMPLER_FORM = "sampler(key, temp, shape), and returns jumps of that shape"


def traced_schedule(schedule: Schedule, dtype: np.dtype) -> Function:
    def call(schedule: Schedule, step: jax.Array) -> jax.Array:
        return as_scalar("schedule", schedule(step)).reshape(()).astype(dtype)

    function, _ = trace_plain("schedule", call, schedule, jax.ShapeDtypeStruct((), np.int32))
    return function


def traced_sampler(sampler: OwnSampler, shape: tuple[int, int], dtype: np.dtype) -> Function:
    """As a function of a temperature and a key's words."""

    def call(sampler: OwnSampler, temp: jax.Array, words: jax.Array) -> jax.Array:
        jumps = as_real("sampler", sampler(as_key(words), temp, shape))
        if jumps.shape != shape:
            raise ValueError(
                f"sampler must return the shape that it is given, {shape}, with a row for each chain and a "
                f"column for each coordinate. It returned {jumps.shape}."
            )
        return jumps.astype(dtype)

    function, _ = trace_plain("sampler", call, sampler, jax.ShapeDtypeStruct((), dtype), KEY_WORDS)
    if not function.reads(-1):
        raise ValueError(
            "sampler does not use its key, so every jump would be the same. Draw with jax.random."
        )
    return function
