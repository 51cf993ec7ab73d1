"""Random numbers addressed by position, seeded from a JAX key.

Threefry costs more than a cheap objective does. So the key is mixed into a 64-bit seed, and
each number is a keyed hash of where it is used: the step, the purpose, the row and the chain.
The hash fuses into the arithmetic that consumes it, and a chain's numbers do not depend on
which block or device holds the chain.
"""

import enum
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gsa_jax._arrays import AnyArray, computed_once, is_array, is_traced, namespace
from gsa_jax._tsallis.special import quarter_sine, quick_log

KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)

# Multiples of 2^32 over the golden ratio, mixed into a seed before and after a key's further words.
_FIRST_ROUNDS = np.uint32(0x9E3779B9), np.uint32(0x3C6EF372)
_LAST_ROUNDS = np.uint32(0xDAA66D2B), np.uint32(0x78DDE6E4)
_ROW_BITS = 25  # A row's number takes these low bits of a word, and the use takes the rest.
_SECOND_ANGLE = 32  # Added to a use, for the angle of a normal draw.
_LOW_BITS = 64  # Added to a use, for the second word of a float64.


def _traced_once(function: Callable[[AnyArray], AnyArray]) -> Callable[[AnyArray], AnyArray]:
    """Under a trace, `jit` spares the time to trace each use. NumPy values stay in NumPy."""
    jitted = jax.jit(function)
    return lambda word: jitted(word) if isinstance(word, jax.core.Tracer) else function(word)


def _words_of_int(number: int) -> list[AnyArray]:
    """The two words that `jax.random.key` makes of it, and then any bits past 64 as further words."""
    if -(2**31) <= number < 0:
        number %= 2**32
    n_bits = number.bit_length()
    if number < 0:
        n_bits += 1  # The sign.
    shifts = 32, 0, *range(64, n_bits, 32)
    return [np.array((number >> shift) % 2**32, np.uint32) for shift in shifts]


def _words_of(key: Any) -> list[AnyArray]:
    """The key's data, as 32-bit words."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return _words_of_int(int(key))
    if is_array(key):
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return _words_of(jax.random.key(key) if is_traced(key) else int(key))
        is_typed = key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        is_old_style = key.shape in [(2,), (4,)] and key.dtype == jnp.uint32
        if is_typed or is_old_style:
            data = jax.random.key_data(key) if is_typed else key
            return list(data if is_traced(data) else np.asarray(data))
    raise TypeError(f"key must be an int or a single JAX PRNG key, got {key!r}.")


def as_key(words: AnyArray) -> jax.Array:
    """For the user's own draws."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def words_of_key(key: Any) -> AnyArray:
    words = _words_of(key)
    return namespace(words).stack(words)


@np.errstate(over="ignore")
def seed_from_key(key: Any) -> AnyArray:
    """Two well-mixed words from an int, a typed key or an old-style `PRNGKey`.

    A known key compiles nothing.
    """
    left, right, *rest = _words_of(key)
    for word in (*_FIRST_ROUNDS, *rest, *_LAST_ROUNDS):  # A Feistel network.
        left, right = right, left ^ _mix(right + word)
    return namespace(left, right).stack([left, right])


@_traced_once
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
    RESTART = 8
    TAIL = 9
    NOISE = 10  # The keys of a noisy function.


class Stream(NamedTuple):
    """Independent random numbers for each lane. Draws have shape (rows, lanes).

    Like a JAX key, a stream serves one draw of each use. From a NumPy seed, `bits`
    and `uniform` run in NumPy, so that starting a run compiles nothing.

    A number is the hash of its lane's word with its row's word, so it costs one mix. Each of the two words
    depends on half the seed.
    """

    lanes: AnyArray
    lane_words: AnyArray
    row_key: AnyArray

    @classmethod
    @np.errstate(over="ignore")
    def at(cls, seed: AnyArray, label: AnyArray, lanes: AnyArray) -> "Stream":
        """An independent stream for each label."""
        word = np.uint32(label % 2**32) if isinstance(label, int) else label.astype(np.uint32)
        lane_key = seed[0] + _mix(seed[1] + word)
        lane_words = _mix(lanes.astype(np.uint32) + lane_key)
        row_key = seed[1] + _mix(lane_key)
        if is_traced(lane_words, row_key):
            lane_words, row_key = computed_once((lane_words, row_key))
        return cls(lanes, lane_words, row_key)

    def first(self, count: int) -> "Stream":
        """The stream of the first lanes. One lane serves for a choice that is made once for them all."""
        return Stream(self.lanes[:count], self.lane_words[:count], self.row_key)

    def from_row(self, first: AnyArray) -> "Stream":
        """The stream whose row 0 is this row, so that a large draw can be made in parts."""
        return self._replace(row_key=self.row_key + first.astype(np.uint32))

    def bits(self, rows: int, use: int) -> AnyArray:
        places = namespace(self).arange(rows, dtype=np.uint32)[:, None]
        row_words = _mix(places + np.uint32(use << _ROW_BITS) + self.row_key)
        return _mix(self.lane_words ^ row_words)

    def key_words(self, use: int) -> AnyArray:
        """Those of one JAX key, for all the lanes."""
        return self.first(1).bits(KEY_WORDS.size, use)[:, 0]

    def uniform(self, rows: int, dtype: DTypeLike, use: int) -> AnyArray:
        """Uniform on the open interval (0, 1), from the high bits."""
        coarse = to_uniform(self.bits(rows, use)).astype(dtype)
        if dtype == jnp.float32:
            return coarse
        # A second word supplies 29 more bits, to fill the gaps of 2^-23 between the coarse values.
        low = (self.bits(rows, use + _LOW_BITS) >> 3).astype(np.int32).astype(dtype)
        return coarse + ((low + 0.5) * 2.0**-29 - 0.5) * 2.0**-23

    def below(self, rows: int, limit: AnyArray, use: int) -> jax.Array:
        """Whole numbers from 0 up to a limit of at most 2^23, which is left out."""
        return (self.uniform(rows, jnp.float32, use) * limit).astype(jnp.int32)

    def direction(self, rows: int, dtype: DTypeLike, use: int) -> tuple[jax.Array, jax.Array]:
        """The cosine and the absolute sine of a uniform angle."""
        bits = self.bits(rows, use)
        fraction = to_uniform(bits) if dtype == jnp.float32 else self.uniform(rows, dtype, use)
        cosine_is_positive = bits & 1 == 0
        cosine = quarter_sine(fraction)
        return jnp.where(cosine_is_positive, cosine, -cosine), quarter_sine(1 - fraction)

    def normal(self, rows: int, dtype: DTypeLike, use: int) -> jax.Array:
        """Box and Muller's transform."""
        radius = jnp.sqrt(-2 * quick_log(self.uniform(rows, dtype, use)))
        cosine, _ = self.direction(rows, dtype, use + _SECOND_ANGLE)
        return radius * cosine


def to_uniform(bits: AnyArray) -> AnyArray:
    """A float32 in the open interval (0, 1), from a word's 23 high bits."""
    return ((bits >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23
