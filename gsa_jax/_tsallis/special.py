"""Elementary functions that the formulas share."""

import math

import jax
import jax.numpy as jnp


def exprel(x: jax.Array) -> jax.Array:
    """(exp(x) - 1) / x, and 1 at x = 0. It carries each formula smoothly through q = 1."""
    safe = jnp.where(x == 0, 1, x)
    return jnp.where(x == 0, 1 + x / 2, jnp.expm1(safe) / safe)


def quarter_sine(fraction: jax.Array) -> jax.Array:
    """sin(pi/2 fraction) on [0, 1], to rounding.

    The Taylor series needs no range reduction, so it vectorizes where XLA's own sine does not.
    """
    terms = 6 if fraction.dtype == jnp.float32 else 11
    square, total = fraction * fraction, jnp.zeros_like(fraction)
    for power in range(2 * terms - 1, 0, -2):
        total = (math.pi / 2) ** power / math.factorial(power) - square * total
    return fraction * total
