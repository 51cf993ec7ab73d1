"""Counts that stay exact up to 2^54 where JAX has no 64-bit integers."""

from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace

_BASE = 2**24
_MOST = 2**30


class Count(NamedTuple):
    high: AnyArray
    low: AnyArray

    @classmethod
    def of(cls, number: int) -> "Count":
        return cls(*map(np.int32, divmod(min(number, _MOST * _BASE), _BASE)))

    def plus(self, number: Any) -> "Count":
        low = self.low + number
        return Count(self.high + low // _BASE, low % _BASE)

    def total(self) -> "Count":
        """The sum over blocks, a byte at a time so that nothing overflows."""
        total = Count(self.high.sum(dtype=np.int32), np.int32(0))
        for unit in 1, 2**8, 2**16:
            high, low = divmod((self.low // unit % 256).sum(dtype=np.int32), _BASE // unit)
            total = Count(total.high + high, total.low).plus(low * unit)
        return total

    def short_of(self, limit: "Count") -> AnyArray:
        """How many more would reach the limit: exact up to 2^30, and about that much beyond it."""
        xp = namespace(self, limit)
        high = xp.clip(limit.high - self.high, -1, _MOST // _BASE)
        return xp.maximum(high * _BASE + limit.low - self.low, 0)

    def exact(self) -> Any:
        """A Python int, or an int64 array for a batch. Under a trace, JAX's widest integer or a float."""
        if namespace(self) is np:
            number = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low)
            return number if number.ndim else int(number)
        wide = self.high.astype(int)
        wide = wide if wide.dtype.itemsize == 8 else wide.astype(float)
        return wide * _BASE + self.low.astype(wide.dtype)
