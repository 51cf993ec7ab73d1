"""Counts that stay exact up to 2^54 where JAX has no 64-bit integers."""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace

_BASE = 2**24
_MOST = 2**30  # The most that is put in an int32, so that a sum has room to spare.


class Count(NamedTuple):
    """The number `high * _BASE + low`, in two int32 values."""

    high: AnyArray
    low: AnyArray

    @classmethod
    def of(cls, number: int) -> "Count":
        high, low = divmod(min(number, _MOST * _BASE), _BASE)
        return cls(np.int32(high), np.int32(low))

    def plus(self, number: AnyArray) -> "Count":
        low = self.low + number
        return Count(self.high + low // _BASE, low % _BASE)

    def plus_all(self, numbers: AnyArray) -> "Count":
        """Add an array of counts. Under a trace that goes a byte at a time, so that nothing overflows."""
        if namespace(self, numbers) is np:
            return Count.of(self.exact() + int(numbers.sum(dtype=np.int64)))
        total = Count(self.high + (numbers // _BASE).sum(dtype=np.int32), self.low)
        for unit in 1, 2**8, 2**16:
            byte_sum = (numbers // unit % 256).sum(dtype=np.int32)
            high, low = divmod(byte_sum, _BASE // unit)
            total = Count(total.high + high, total.low).plus(low * unit)
        return total

    def roughly(self) -> AnyArray:
        return self.high.astype(np.float32) * _BASE + self.low.astype(np.float32)

    def short_of(self, limit: "Count") -> AnyArray:
        """How many more would reach the limit: exact up to 2^30, and about that much beyond it."""
        xp = namespace(self, limit)
        high = xp.minimum(xp.maximum(limit.high - self.high, -1), _MOST // _BASE)
        return xp.maximum(high * _BASE + limit.low - self.low, 0)

    def exact(self) -> AnyArray:
        """A Python int, or an int64 array for a batch. Under a trace, JAX's widest integer or a float."""
        if namespace(self) is np:
            number = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low)
            return number if number.ndim else int(number)
        wide = self.high.astype(int)
        if wide.dtype.itemsize != 8:
            wide = wide.astype(float)
        return wide * _BASE + self.low.astype(wide.dtype)
