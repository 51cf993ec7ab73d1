"""The acceptance rule, Eq. 5."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from gsa_jax._arrays import check_range, float_dtype
from gsa_jax._tsallis.special import quick_expm1, quick_log


def acceptance_probability(delta: ArrayLike, temp: ArrayLike, q_accept: ArrayLike) -> jax.Array:
    """The probability of accepting a change `delta` in energy (Eq. 5). The arguments broadcast.

    It is 1 downhill. Uphill it is [1 + (q-1) delta/T]^(-1/(q-1)), 0 where the bracket is negative,
    and exp(-delta/T) at q = 1. A NaN change is never accepted.

    >>> print(f"{gsa.acceptance_probability(1.0, 15.0, -5.0):.4f}")
    0.9184
    """
    check_range("temp", temp, 0, math.inf)
    check_range("q_accept", q_accept, -math.inf, math.inf)
    dtype = float_dtype(delta, temp, q_accept)
    arguments = [jnp.asarray(value, dtype) for value in (delta, temp, q_accept)]
    rise, temperature, q = jnp.broadcast_arrays(*arguments)
    bracket = (q - 1) * rise / temperature
    is_possible = (bracket > -1) & (rise < jnp.inf)
    exponent = jnp.log1p(jnp.where(is_possible, bracket, 0)) / jnp.where(q == 1, 1, q - 1)
    uphill = jnp.exp(-jnp.where(q == 1, rise / temperature, exponent))
    return jnp.where(rise <= 0, 1, jnp.where(is_possible, uphill, 0))


def allowed_rise(uniform: jax.Array, greed: jax.Array) -> jax.Array:
    """Eq. 5 inverted: any rise below this value times T / greed is accepted, where greed is 1 - q_accept.

    It does not depend on the energies, so a whole sweep's worth is computed in one pass.
    """
    return -quick_expm1(greed * quick_log(uniform))
