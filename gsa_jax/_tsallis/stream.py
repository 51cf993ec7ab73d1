"""Random numbers addressed by position, seeded from a JAX key.

Threefry costs more than a cheap objective does. So the key is spent once, on a 64-bit seed, and
each number is a keyed hash of where it is used: the step, the purpose, the row and the chain.
The hash fuses into the arithmetic that consumes it, and a chain's numbers do not depend on
which block or device holds the chain.
"""

import enum
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_array, namespace
from gsa_jax._tsallis.special import quarter_sine, quick_log


@jax.jit
def _draw_seed(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def _key_from_int(number: int) -> jax.Array:
    """`jax.random.key`, which alone would drop or refuse the bits past 32."""
    if -(2**31) <= number < 2**32:
        return jax.random.key(number)
    high, low = divmod(number % 2**64, 2**32)
    key = jax.random.wrap_key_data(np.array([high, low], np.uint32), impl="threefry2x32")
    for shift in range(64, number.bit_length() + (number < 0), 32):
        key = jax.random.fold_in(key, (number >> shift) % 2**32)
    return key


def seed_from_key(key: Any) -> jax.Array:
    """Two random words from an int, a typed key or an old-style `PRNGKey`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return _draw_seed(_key_from_int(int(key)))
    if is_array(key):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return _draw_seed(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return _draw_seed(jax.random.key(key))
        if key.shape in [(2,), (4,)] and key.dtype == jnp.uint32:
            return _draw_seed(key)
    raise TypeError(f"key must be an int or a single JAX PRNG key, got {key!r}.")


def _mix(word: AnyArray) -> AnyArray:
    """A bijection of 32-bit words with full avalanche; the constants are Wellons's lowbias32."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


class Use(enum.IntEnum):
    """What a draw is for. Within a step, each use gets independent numbers."""

    RADIUS = 0
    ANGLE = 1
    ACCEPTANCE = 2
    PLACE = 3
    PARTNER = 4
    ROUND = 5
    SHAPE = 6
    CHOICE = 7


_SECOND_ANGLE, _LOW_BITS = 32, 64  # Added to a use, for draws that take more than one word.


class Stream(NamedTuple):
    """Independent random numbers for each lane. Draws have shape (rows, lanes).

    Like a JAX key, a stream serves one draw of each use: `fold` it for more. From a NumPy seed, `bits`
    and `uniform` run in NumPy, so that starting a run compiles nothing.
    """

    inner: AnyArray
    outer: AnyArray
    lanes: AnyArray

    @classmethod
    def from_seed(cls, seed: AnyArray, lanes: AnyArray) -> "Stream":
        return cls(seed[0], seed[1], lanes.astype(np.uint32))

    @np.errstate(over="ignore")
    def fold(self, label: AnyArray) -> "Stream":
        """An independent stream for each label."""
        word = np.uint32(label % 2**32) if isinstance(label, int) else label.astype(np.uint32)
        inner = self.inner + _mix(self.outer + word)
        return Stream(inner, self.outer + _mix(inner), self.lanes)

    def shared(self) -> "Stream":
        """A one-lane stream, for a choice made once for all these lanes."""
        return self._replace(lanes=self.lanes[:1])

    def bits(self, rows: int, use: int) -> AnyArray:
        xp = namespace(self)
        keys = self.fold(xp.arange(rows, dtype=np.uint32)[:, None] + np.uint32((use + 128) << 24))
        return _mix(_mix(self.lanes[None] + keys.inner) ^ keys.outer)

    def uniform(self, rows: int, dtype: DTypeLike, use: int) -> AnyArray:
        """Uniform on the open interval (0, 1), from the high bits."""
        coarse = to_uniform(self.bits(rows, use)).astype(dtype)
        if dtype == jnp.float32:
            return coarse
        low = (self.bits(rows, use + _LOW_BITS) >> 3).astype(np.int32).astype(dtype)
        return coarse + ((low + 0.5) * 2.0**-29 - 0.5) * 2.0**-23

    def below(self, rows: int, limit: Any, use: int) -> jax.Array:
        """Whole numbers from 0 up to a limit of at most 2^23, which is left out."""
        return (self.uniform(rows, jnp.float32, use) * limit).astype(jnp.int32)

    def direction(self, rows: int, dtype: DTypeLike, use: int) -> tuple[jax.Array, jax.Array]:
        """The cosine and the absolute sine of a uniform angle."""
        fraction, cosine_is_positive = self.uniform(rows, dtype, use), self.bits(rows, use) & 1 == 0
        cosine = quarter_sine(fraction)
        return jnp.where(cosine_is_positive, cosine, -cosine), quarter_sine(1 - fraction)

    def normal(self, rows: int, dtype: DTypeLike, use: int) -> jax.Array:
        """Box and Muller's transform."""
        radius = jnp.sqrt(-2 * quick_log(self.uniform(rows, dtype, use)))
        return radius * self.direction(rows, dtype, use + _SECOND_ANGLE)[0]


def to_uniform(bits: AnyArray) -> AnyArray:
    return ((bits >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23
