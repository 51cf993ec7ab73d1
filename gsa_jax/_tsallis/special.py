"""Elementary functions that the formulas share.

On a cheap objective they are most of the work. XLA's versions guard against every special input, so
in float32 the samplers use short polynomials, good to a few roundings on the inputs that can occur.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gsa_jax._arrays import AnyArray


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> list[float]:
    """The coefficients, lowest power first, of a polynomial that follows the function from low to high."""
    series = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return [float(coefficient) for coefficient in series.coef]


# The layout of a float32.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_SQRT_HALF = 0x3F3504F3

_LOG_SERIES = _fit(lambda f: np.log1p(f) / f, degree=7, low=0.5**0.5 - 1, high=2**0.5 - 1)
_EXP2_SERIES = _fit(lambda f: np.expm1(f * math.log(2)) / f, degree=5, low=-0.5, high=0.5)


def exprel(x: jax.Array) -> jax.Array:
    """(exp(x) - 1) / x, and 1 at x = 0. It carries each formula smoothly through q = 1."""
    safe = jnp.where(x == 0, 1, x)
    return jnp.where(x == 0, 1 + x / 2, jnp.expm1(safe) / safe)


def nonzero(x: AnyArray) -> AnyArray:
    """x, or for 0 a number so small that a quotient by it takes its limit to rounding."""
    return x + (x == 0).astype(x.dtype) * 2.0**-60


def _polynomial(x: jax.Array, coefficients: Sequence[float]) -> jax.Array:
    """Estrin's scheme, lowest power first. Its halves are independent, so the processor overlaps them."""
    terms: list[AnyArray] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        unpaired = terms[2 * len(pairs) :]
        terms = pairs + unpaired
        x = x * x
    return terms[0]


@jax.jit
def quick_log(x: jax.Array) -> jax.Array:
    """ln(x) for positive, finite x."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    # x = 2^exponent (1 + fraction), with 1 + fraction between sqrt(1/2) and sqrt(2).
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> _MANTISSA_BITS
    fraction = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32) - 1
    return exponent.astype(jnp.float32) * math.log(2) + fraction * _polynomial(fraction, _LOG_SERIES)


@jax.jit
def quick_expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1, which stops growing at x = 85."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    power, excess = _split_exp(x)
    return power * excess + (power - 1)


@jax.jit
def quick_exp(x: jax.Array) -> jax.Array:
    """exp(x), kept between the smallest normal number and a sixteenth of the largest."""
    if x.dtype != jnp.float32:
        return jnp.exp(jnp.minimum(x, math.log(float(jnp.finfo(x.dtype).max) / 16)))
    power, excess = _split_exp(x)
    return power * excess + power


def _split_exp(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A power of two and a small excess, with exp(x) = power (1 + excess)."""
    scaled = jnp.clip(x * (1 / math.log(2)), -126, 123)
    whole = jnp.round(scaled)
    power_bits = (whole.astype(jnp.int32) + _EXPONENT_BIAS) << _MANTISSA_BITS
    power = jax.lax.bitcast_convert_type(power_bits, jnp.float32)
    return power, (scaled - whole) * _polynomial(scaled - whole, _EXP2_SERIES)


@jax.jit
def quarter_sine(fraction: jax.Array) -> jax.Array:
    """sin(pi/2 fraction) on [0, 1], to rounding.

    The Taylor series needs no range reduction, so it vectorizes where XLA's own sine does not.
    """
    n_terms = 6 if fraction.dtype == jnp.float32 else 11
    series = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(n_terms)]
    return fraction * _polynomial(fraction * fraction, series)
