"""Random numbers addressed by position, seeded from a JAX key.

Threefry costs more than a cheap objective does. So the key is spent once, on a 64-bit seed, and
each number is a keyed hash of where it is used: the step, the purpose, the row and the chain.
The hash fuses into the arithmetic that consumes it, and a chain's numbers do not depend on
which block or device holds the chain.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gsa_jax._arrays import is_array
from gsa_jax._tsallis.special import quarter_sine, quick_log


@jax.jit
def _draw_seed(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def seed_from_key(key: Any) -> jax.Array:
    """Two random words from an int, a typed key or an old-style `PRNGKey`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return _draw_seed(jax.random.key(int(key)))
    if is_array(key):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return _draw_seed(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return _draw_seed(jax.random.key(key))
        if key.shape in [(2,), (4,)] and key.dtype == jnp.uint32:
            return _draw_seed(key)
    raise TypeError(f"key must be an int or a single JAX PRNG key, got {key!r}.")


def _mix(word: jax.Array) -> jax.Array:
    """A bijection of 32-bit words with full avalanche; the constants are Wellons's lowbias32."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


class Stream(NamedTuple):
    """Independent random numbers for each lane. Draws have shape (rows, lanes).

    Like a JAX key, a stream serves one draw: `fold` it for another.
    """

    inner: jax.Array
    outer: jax.Array
    lanes: jax.Array

    @classmethod
    def from_seed(cls, seed: jax.Array, lanes: jax.Array) -> "Stream":
        return cls(seed[0], seed[1], lanes.astype(jnp.uint32))

    def fold(self, label: jax.Array | int) -> "Stream":
        """An independent stream for each label."""
        inner = self.inner + _mix(self.outer + jnp.asarray(label).astype(jnp.uint32))
        return Stream(inner, self.outer + _mix(inner), self.lanes)

    def shared(self) -> "Stream":
        """A one-lane stream, for a choice made once for all these lanes."""
        return self._replace(lanes=self.lanes[:1])

    def bits(self, rows: int, word: int = 0) -> jax.Array:
        """Random words. Each value of `word` gives independent ones."""
        keys = self.fold(jnp.arange(rows, dtype=jnp.uint32)[:, None] + np.uint32((word + 128) << 24))
        return _mix(_mix(self.lanes[None] + keys.inner) ^ keys.outer)

    def uniform(self, rows: int, dtype: DTypeLike, word: int = 0) -> jax.Array:
        """Uniform on the open interval (0, 1), from the high bits of `word`."""
        high = (self.bits(rows, word) >> 9).astype(jnp.int32).astype(dtype)
        if dtype == jnp.float32:
            return (high + 0.5) * 2.0**-23
        low = (self.bits(rows, word + 64) >> 3).astype(jnp.int32).astype(dtype)
        return (high + (low + 0.5) * 2.0**-29) * 2.0**-23

    def direction(self, rows: int, dtype: DTypeLike, word: int = 0) -> tuple[jax.Array, jax.Array]:
        """The cosine and the absolute sine of a uniform angle."""
        fraction, cosine_is_positive = self.uniform(rows, dtype, word), self.bits(rows, word) & 1 == 0
        cosine = quarter_sine(fraction)
        return jnp.where(cosine_is_positive, cosine, -cosine), quarter_sine(1 - fraction)

    def normal(self, rows: int, dtype: DTypeLike, word: int = 0) -> jax.Array:
        """Box and Muller's transform."""
        return (
            jnp.sqrt(-2 * quick_log(self.uniform(rows, dtype, word)))
            * self.direction(rows, dtype, word + 32)[0]
        )
