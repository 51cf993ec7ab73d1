"""The cooling schedule, Eq. 14."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from gsa_jax._arrays import check_range, float_dtype
from gsa_jax._tsallis.special import nonzero


def temperature(t: ArrayLike, initial_temp: ArrayLike, q_visit: ArrayLike) -> jax.Array:
    """The temperature at step t = 1, 2, ... (Eq. 14). The arguments broadcast.

    T(t) = T(1) (2^(q-1) - 1) / ((1+t)^(q-1) - 1), which is T(1) ln 2 / ln(1+t) at q = 1.

    >>> print(f"{gsa.temperature(4, 100.0, 2.0):.1f}")
    25.0
    """
    check_range("t", t, 0, math.inf)
    check_range("initial_temp", initial_temp, 0, math.inf)
    check_range("q_visit", q_visit, 1, 3, closed=True)
    dtype = float_dtype(t, initial_temp, q_visit)
    arguments = [jnp.asarray(value, dtype) for value in (t, initial_temp, q_visit)]
    step, first_temp, q = jnp.broadcast_arrays(*arguments)
    return first_temp * cooling(step, q)


def cooling(step: jax.Array, q_visit: jax.Array) -> jax.Array:
    """T(t) / T(1), unchecked."""
    excess = nonzero(q_visit - 1)
    return jnp.expm1(excess * math.log(2)) / jnp.expm1(excess * jnp.log1p(step))
