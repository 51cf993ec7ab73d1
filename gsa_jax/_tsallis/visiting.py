"""The visiting distribution, Eq. 21, and the Appendix's approximation of it.

Eq. 21 is an isotropic Student t with nu = (3-q)/(q-1) degrees of freedom. Jumps span more decades
than a float holds, so their lengths are logarithms until the last operation. Formulas are written
in 1/nu, which is 0 at q = 1, where each becomes the Gaussian.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gsa_jax._arrays import AnyArray, check_range, check_scalar, computed_once, float_dtype, namespace
from gsa_jax._tsallis.special import exprel, nonzero, quick_exp, quick_expm1, quick_log
from gsa_jax._tsallis.stream import Stream, Use, seed_from_key

# Attempts of the gamma sampler. Their number is fixed, since a GPU waits for the host in a loop of unknown
# length. All fail once in 10^10.
_GAMMA_ATTEMPTS = 8


class Law(NamedTuple):
    """What a sampler needs of q. At temperature T its scale is exp(log_scale) T^exponent."""

    nu: AnyArray  # Huge at q = 1.
    inverse_nu: AnyArray
    log_scale: AnyArray
    exponent: AnyArray

    def log_scale_at(self, temp: jax.Array) -> jax.Array:
        return self.log_scale + self.exponent * jnp.log(temp)


class _Formulas(abc.ABC):
    """What sets one sampler apart. A jump is a normal draw times the scale times a random tail factor."""

    @abc.abstractmethod
    def log_scale(self, q: AnyArray, inverse_nu: AnyArray) -> AnyArray:
        """The log of the scale at temperature 1, on NumPy or under a trace."""

    @abc.abstractmethod
    def scalar_tail(
        self, law: Law, radius_squared: jax.Array, sine: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """From a Box-Muller pair: the squared radius for the normal draw, and the log of the tail factor."""

    @abc.abstractmethod
    def isotropic_tail(self, law: Law, stream: Stream, dtype: np.dtype) -> jax.Array:
        """The log of each lane's tail factor, of shape (1, lanes). `Use.RADIUS` is taken by the caller."""


class _Exact(_Formulas):
    """Eq. 21 itself."""

    def log_scale(self, q: AnyArray, inverse_nu: AnyArray) -> AnyArray:
        return _exact_log_scale(q)

    def scalar_tail(
        self, law: Law, radius_squared: jax.Array, sine: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        # Bailey's polar form: the squared radius is nu expm1(radius_squared / nu).
        log_tail = radius_squared * (nonzero(law.inverse_nu) / 2)
        return quick_expm1(-2 * log_tail) * -law.nu, log_tail

    def isotropic_tail(self, law: Law, stream: Stream, dtype: np.dtype) -> jax.Array:
        return -_log_mean_chi_square(stream, law.inverse_nu) / 2


class _Mantegna(_Formulas):
    """The Appendix's sigma N1 / |N2|^(1/nu)."""

    def log_scale(self, q: AnyArray, inverse_nu: AnyArray) -> AnyArray:
        # The Appendix's sigma through lnGamma: its reflection formula loses a sign for some q < 1.5.
        xp = namespace(q)
        lgamma = jax.lax.lgamma if xp is jnp else math.lgamma
        gaussian = _exact_log_scale(q)  # For q = 1, where the two samplers agree.
        excess = xp.where(q > 1, q - 1, 1)
        log_gamma = lgamma(1 / excess - 0.5)
        log_numerator = math.log(math.pi) / 2 + (4 - q) * xp.log(excess)
        log_factor = log_numerator - (2 - q) * math.log(2) / excess - xp.log(3 - q)
        return xp.where(q > 1, (log_factor - log_gamma) * inverse_nu, gaussian)

    def scalar_tail(
        self, law: Law, radius_squared: jax.Array, sine: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        # Box and Muller's pair supplies both N1 and N2.
        log_tail = -law.inverse_nu / 2 * quick_log(radius_squared * sine * sine)
        return radius_squared, log_tail

    def isotropic_tail(self, law: Law, stream: Stream, dtype: np.dtype) -> jax.Array:
        return -law.inverse_nu * jnp.log(jnp.abs(stream.normal(1, dtype, Use.ANGLE)))


# To add a sampler, subclass `_Formulas` and name it in both of these.
Sampler = Literal["mantegna", "exact"]
_SAMPLERS: dict[Sampler, _Formulas] = {"mantegna": _Mantegna(), "exact": _Exact()}


def visiting_law(q_visit: AnyArray, sampler: Sampler, dtype: np.dtype) -> Law:
    xp = namespace(q_visit)
    q = xp.asarray(q_visit, dtype if xp is jnp else np.float64)
    inverse_nu = (q - 1) / (3 - q)
    log_scale = _SAMPLERS[sampler].log_scale(q, inverse_nu)
    return Law(
        nu=xp.asarray(1 / nonzero(inverse_nu), dtype),
        inverse_nu=xp.asarray(inverse_nu, dtype),
        log_scale=xp.asarray(log_scale, dtype),
        exponent=xp.asarray(1 / (3 - q), dtype),
    )


def scalar_jumps(stream: Stream, rows: int, sampler: Sampler, law: Law, log_scale: jax.Array) -> jax.Array:
    """Independent one-dimensional jumps, of shape (rows, lanes)."""
    # In one loop, the whole formula would need more registers than a CPU has.
    radius_squared = computed_once(-2 * quick_log(stream.uniform(rows, log_scale.dtype, Use.RADIUS)))
    cosine, sine = stream.direction(rows, log_scale.dtype, Use.ANGLE)
    radius_squared, log_tail = _SAMPLERS[sampler].scalar_tail(law, radius_squared, sine)
    return jnp.sqrt(radius_squared) * cosine * quick_exp(log_scale + computed_once(log_tail))


def isotropic_jumps(stream: Stream, dim: int, sampler: Sampler, law: Law, log_scale: jax.Array) -> jax.Array:
    """One jump in a uniform direction for each lane, of shape (dim, lanes)."""
    log_tail = _SAMPLERS[sampler].isotropic_tail(law, stream, log_scale.dtype)
    return stream.normal(dim, log_scale.dtype, Use.RADIUS) * quick_exp(log_scale + log_tail)


def _exact_log_scale(q: AnyArray) -> AnyArray:
    return -namespace(q).log(3 - q) / 2


def _log_mean_chi_square(stream: Stream, inverse_nu: jax.Array) -> jax.Array:
    """ln(chi^2_nu / nu), by Marsaglia and Tsang's gamma sampler at shape nu/2 + 1, scaled back.

    `jax.random.loggamma` loops until every draw is accepted, and an accelerator would wait in each turn.
    """
    dtype = inverse_nu.dtype
    slope = jnp.sqrt(inverse_nu / (4.5 + 6 * inverse_nu))

    normal = stream.normal(_GAMMA_ATTEMPTS, dtype, Use.TAIL)
    t = slope * normal
    # The test's leading terms cancel as nu grows, so small t takes the series of what is left.
    series = t * t * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t / 7)))
    remainder = jnp.where(jnp.abs(t) < 0.05, series, (jnp.log1p(t) - t) / (t * t) + 1 / 2 - t / 3)
    log_uniform = jnp.log(stream.uniform(_GAMMA_ATTEMPTS, dtype, Use.CHOICE))
    is_accepted = log_uniform < normal * normal * remainder / 3
    is_first_accepted = is_accepted & (is_accepted.cumsum(axis=0) == 1)
    t = jnp.sum(jnp.where(is_first_accepted, t, 0), axis=0, keepdims=True)
    boost = 2 * inverse_nu * jnp.log(stream.uniform(1, dtype, Use.ANGLE))
    return jnp.log1p(4 * inverse_nu / 3) + 3 * jnp.log1p(t) + boost


def _prepare(
    key: Any, q_visit: ArrayLike, temp: ArrayLike, sampler: Sampler, lanes: int
) -> tuple[Stream, Law, jax.Array]:
    """Check a public sampler's arguments, and give its stream, its law and the log of its scale."""
    check_scalar("q_visit", q_visit, 1, 3, closed=True)
    check_scalar("temp", temp, 0, math.inf)
    dtype = float_dtype(q_visit, temp)
    stream = Stream.at(jnp.asarray(seed_from_key(key)), label=0, lanes=jnp.arange(lanes))
    law = visiting_law(q_visit, sampler, dtype)
    return stream, law, law.log_scale_at(jnp.asarray(temp, dtype))


def _as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return (shape,) if isinstance(shape, int) else tuple(shape)


_scalar_jumps = jax.jit(scalar_jumps, static_argnames=("rows", "sampler"))
_isotropic_jumps = jax.jit(isotropic_jumps, static_argnames=("dim", "sampler"))


def sample_mantegna(
    key: Any, q_visit: ArrayLike, temp: ArrayLike, shape: int | Sequence[int] = ()
) -> jax.Array:
    """Independent one-dimensional jumps from the paper's Appendix: sigma N1 / |N2|^(1/nu).

    This is Eq. 21 exactly at q = 2, and otherwise shares only its tail exponent. At q = 1 it is the
    Gaussian of variance T/2. Draws too long for the dtype are shortened to stay finite.

    >>> gsa.sample_mantegna(jax.random.key(0), 2.62, 1.0, (3, 5)).shape
    (3, 5)
    """
    shape = _as_shape(shape)
    stream, law, log_scale = _prepare(key, q_visit, temp, "mantegna", math.prod(shape))
    return _scalar_jumps(stream, 1, "mantegna", law, log_scale).reshape(shape)


def sample_visiting(key: Any, q_visit: ArrayLike, temp: ArrayLike, shape: int | Sequence[int]) -> jax.Array:
    """Exact draws from Eq. 21. The last axis of `shape` is the dimension D.

    Draws too long for the dtype are shortened to stay finite.

    >>> gsa.sample_visiting(jax.random.key(0), 2.0, 1.0, (1000, 3)).shape
    (1000, 3)
    """
    shape = _as_shape(shape)
    stream, law, log_scale = _prepare(key, q_visit, temp, "exact", math.prod(shape[:-1]))
    dim = shape[-1] if shape else 1
    draw = _scalar_jumps if dim == 1 else _isotropic_jumps
    return draw(stream, dim, "exact", law, log_scale).T.reshape(shape)


def _log_gamma_ratio(inverse: jax.Array, step: float) -> jax.Array:
    """lnGamma(a + step) - lnGamma(a) - step ln(a) at a = 1/inverse, without cancellation at large a."""
    is_large = inverse < 0.1
    small = 1 / jnp.where(is_large, 1, inverse)
    direct = jax.lax.lgamma(small + step) - jax.lax.lgamma(small) - step * jnp.log(small)

    def stirling(x: jax.Array) -> jax.Array:
        return x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 * (1 / 1680 - x**2 / 1188))))

    log_growth = jnp.log1p(step * inverse)
    leading = step / exprel(log_growth) - step + (step - 0.5) * log_growth
    asymptotic = leading + stirling(inverse / (1 + step * inverse)) - stirling(inverse)
    return jnp.where(is_large, asymptotic, direct)


def visiting_logpdf(jump: ArrayLike, q_visit: ArrayLike, temp: ArrayLike) -> jax.Array:
    """The log density of Eq. 21. The last axis of `jump` is the dimension D.

    >>> print(f"{jnp.exp(gsa.visiting_logpdf(jnp.zeros(1), 2.0, 1.0)):.4f}")  # Cauchy: 1/pi
    0.3183
    """
    check_scalar("q_visit", q_visit, 1, 3, closed=True)
    check_range("temp", temp, 0, math.inf)
    dtype = float_dtype(jump, q_visit, temp)
    jumps = jnp.atleast_1d(jnp.asarray(jump, dtype))
    dim = jumps.shape[-1]
    law = visiting_law(q_visit, "exact", dtype)
    inverse_nu = jnp.asarray(law.inverse_nu)

    # The squared length is taken in units of the longest coordinate, so that it cannot overflow.
    longest = jax.lax.stop_gradient(jnp.abs(jumps).max(axis=-1))
    unit = jnp.where((longest > 0) & (longest < jnp.inf), longest, 1)
    square = jnp.sum((jumps / unit[..., None]) ** 2, axis=-1)
    log_scale = law.log_scale_at(jnp.asarray(temp, dtype))
    square, unit, log_scale = jnp.broadcast_arrays(square, unit, log_scale)
    log_square = jnp.log(jnp.where(square == 0, 1, square)) + 2 * (jnp.log(unit) - log_scale)

    safe_inverse_nu = jnp.where(inverse_nu > 0, inverse_nu, 1)
    student = (1 / safe_inverse_nu + dim) * jnp.logaddexp(0, log_square + jnp.log(safe_inverse_nu))
    gaussian = jnp.exp(jnp.where(inverse_nu > 0, 0, log_square))
    decay = jnp.where(square == 0, 0, jnp.where(inverse_nu > 0, student, gaussian))
    peak = _log_gamma_ratio(2 * inverse_nu, dim / 2) - dim * (math.log(2 * math.pi) / 2 + log_scale)
    return peak - decay / 2
