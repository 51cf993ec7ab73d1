"""The space that chains move in: a box of real coordinates, and the way back to the user's values.

A coordinate is the user's own value unless it is integer or logarithmic, so bounds and `x0` are hit
exactly. Positions have shape (D, chains), and the box's arrays (D, 1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace, rows_from

# Wrapping a jump of more box widths than this leaves too few bits to land between lattice points.
_LONGEST_WRAP = 256
_LENGTH_PER_SIZE = 4  # An unbounded coordinate's length, as a multiple of the size of its starting points.
_EXPONENT_MARGIN = 1e-4  # Below the log of the largest float, so that exp cannot overflow.


def _may_have_any(flags: AnyArray) -> bool:
    return is_traced(flags) or bool(flags.any())


class Coding(NamedTuple):
    """Integer and logarithmic coordinates. The limits and the anchor are in the user's units."""

    integer: AnyArray
    log: AnyArray
    lower: AnyArray
    upper: AnyArray
    anchor: AnyArray  # x0, which exp(log(x0)) would miss by a rounding error.
    coded_anchor: AnyArray


class Box(NamedTuple):
    lower: AnyArray
    upper: AnyArray
    length: AnyArray  # The width, or where that is infinite the size of the starting points.
    inverse_length: AnyArray  # Stored, since in a step a division is an XLA kernel of its own.
    scale: AnyArray  # The length, or the size of the starting points where that is smaller.
    coding: Coding | None
    periodic: AnyArray | None

    @property
    def dim(self) -> int:
        return self.lower.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def is_finite(self) -> AnyArray:
        return (self.lower > -np.inf) & (self.upper < np.inf)

    @property
    def is_continuous(self) -> jax.Array:
        """The coordinates along which a gradient can be followed."""
        is_free = jnp.asarray(self.lower < self.upper)
        return is_free if self.coding is None else is_free & ~self.coding.integer

    @property
    def has_integers(self) -> bool:
        """Whether any coordinate is an integer. Traced flags count as true."""
        return self.coding is not None and _may_have_any(self.coding.integer)

    def rows(self, first: jax.Array | int, count: int) -> "Box":
        return jax.tree.map(lambda column: rows_from(column, first, count), self)

    @property
    def flat(self) -> "Box":
        """The box for one position, of shape (D,)."""
        return jax.tree.map(jnp.ravel, self)

    def clip(self, position: AnyArray) -> AnyArray:
        xp = namespace(self, position)
        largest = float(np.finfo(self.dtype).max)
        lower = xp.maximum(self.lower, -largest)
        upper = xp.minimum(self.upper, largest)
        return xp.minimum(xp.maximum(position, lower), upper)

    @property
    def walls(self) -> tuple[AnyArray, AnyArray]:
        """The limits that stop a descent. A periodic coordinate has none."""
        if self.periodic is None:
            return self.lower, self.upper
        lower = jnp.where(self.periodic, -jnp.inf, self.lower)
        upper = jnp.where(self.periodic, jnp.inf, self.upper)
        return lower, upper

    def project(self, position: jax.Array) -> jax.Array:
        """The nearest positions in the box, which along a periodic coordinate lie across the seam."""
        if self.periodic is not None:
            position = jnp.where(self.periodic, self.wrap(position, jnp.zeros_like(position)), position)
        return self.clip(position)

    def from_unit(self, uniform: AnyArray, fallback: AnyArray) -> AnyArray:
        """Uniform points of the box, and `fallback` along infinite coordinates."""
        centre = self.lower / 2 + self.upper / 2
        half_width = self.upper / 2 - self.lower / 2
        # Only one product is inexact. Given two, XLA may fuse either with the sum, and bits would vary.
        inside = centre + half_width * (2 * uniform - 1)
        return self.clip(namespace(self, uniform).where(self.is_finite, inside, fallback))

    def samples(self, rng: np.random.Generator, count: int, start: np.ndarray | None) -> np.ndarray:
        """Random positions. Along an infinite coordinate they lie around the start."""
        uniform = rng.random((self.dim, count)).astype(self.dtype)
        with np.errstate(invalid="ignore"):
            fallback = self.lower if start is None else start + (uniform - 0.5) * self.scale
            return self.from_unit(uniform, fallback)

    def around(self, point: np.ndarray, count: int, distance: float) -> np.ndarray:
        """Points (n, D) in the user's units, at about this relative distance from `point`, on either side."""
        box = jax.tree.map(np.ravel, self)
        limits = box if box.coding is None else box.coding
        size = np.abs(point) + (distance * box.scale if box.coding is None else 0)
        shifts = distance * size * np.random.default_rng(0).normal(size=(count // 2, self.dim))
        if box.coding is not None:
            shifts *= ~box.coding.integer
        return np.clip(point + np.vstack([shifts, -shifts]), limits.lower, limits.upper).astype(self.dtype)

    def wrap(self, position: jax.Array, uniform: jax.Array) -> jax.Array:
        """Bring positions into the box as on a torus, which keeps a symmetric jump symmetric.

        A coordinate with one bound reflects from it instead.
        """
        turns = (position - self.lower) * self.inverse_length
        fraction = jnp.where(jnp.abs(turns) < _LONGEST_WRAP, turns - jnp.floor(turns), uniform)
        return self._bring_back(position, fraction)

    def reflect(self, position: jax.Array) -> jax.Array:
        """Bring positions into the box as between mirrors, which keeps the objective continuous."""
        turns = (position - self.lower) * (0.5 * self.inverse_length)
        fraction = 2 * jnp.abs(turns - jnp.round(turns))
        if self.periodic is not None:
            fraction = jnp.where(self.periodic, 2 * turns - jnp.floor(2 * turns), fraction)
        return self._bring_back(position, jnp.where(fraction <= 1, fraction, 0))

    def _bring_back(self, position: jax.Array, fraction: jax.Array) -> jax.Array:
        nearest = self.clip(position)
        returned = self.from_unit(fraction, fallback=nearest + (nearest - position))
        return jnp.where(nearest == position, position, returned)

    def distances(self, position: AnyArray, other: AnyArray) -> AnyArray:
        """From positions (D, n) to one other, (D, 1), in box lengths along the furthest coordinate."""
        distance = jnp.abs(position - other) / self.length
        if self.periodic is not None:
            distance = jnp.where(self.periodic, jnp.minimum(distance, 1 - distance), distance)
        if self.coding is not None:  # Whole values are distinct however wide their range.
            whole_distance = jnp.abs(jnp.round(position) - jnp.round(other))
            distance = jnp.where(self.coding.integer, whole_distance, distance)
        return distance.max(axis=0)

    @property
    def metric(self) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        """What a result needs to tell minima apart: `length`, `integer`, `log` and `periodic`, each (D,)."""
        all_false = np.zeros((self.dim, 1), bool)
        integer = all_false if self.coding is None else self.coding.integer
        log = all_false if self.coding is None else self.coding.log
        return jax.tree.map(lambda column: column[:, 0], (self.length, integer, log, self.periodic))

    def decode(self, position: AnyArray) -> AnyArray:
        """The user's values at these positions."""
        coding = self.coding
        if coding is None:
            return position
        xp = namespace(position, coding)
        highest = float(np.log(np.finfo(self.dtype).max)) - _EXPONENT_MARGIN
        exponent = xp.where(coding.log, xp.minimum(position, highest), 0)
        values = xp.where(coding.log, xp.exp(exponent), position)
        values = xp.where(coding.integer, xp.round(values) + 0, values)  # Adding 0 turns -0.0 into 0.0.
        exact = xp.where(position == coding.coded_anchor, coding.anchor, values)
        exact = xp.where((position <= self.lower) | (exact < coding.lower), coding.lower, exact)
        exact = xp.where((position >= self.upper) | (exact > coding.upper), coding.upper, exact)
        if xp is np:
            return exact
        # Gradients flow as if no value had been replaced, so polish can leave a bound again.
        return jax.lax.stop_gradient(exact) + (values - jax.lax.stop_gradient(values))


def encode(values: AnyArray, log: AnyArray) -> AnyArray:
    xp = namespace(values, log)
    return xp.where(log, xp.log(xp.where(log, values, 1)), values)


def build_box(
    lower: AnyArray,
    upper: AnyArray,
    integer: AnyArray,
    log: AnyArray,
    periodic: AnyArray,
    starts: AnyArray | None,
) -> tuple[Box, AnyArray | None]:
    """The box for these columns of limits, and the positions of `starts`, (D, n), in it."""
    xp = namespace(lower, upper, integer, log, starts)
    # Each whole value owns the half unit on either side, so the end values come up as often as the rest.
    margin = xp.where(integer, 0.5, 0).astype(lower.dtype)
    low = encode(lower - margin, log)
    high = encode(upper + margin, log)
    positions = starts
    if starts is not None and _may_have_any(log):
        positions = xp.clip(encode(starts, log), low, high)

    size = xp.ones_like(low)
    if positions is not None:
        size = xp.maximum(positions.max(axis=1), -positions.min(axis=1))[:, None]
    # Only a plain coordinate has a size: an angle or a logarithm has no natural zero.
    has_size = (size > 0) & ~(integer | log | periodic) & (positions is not None)
    default_size = xp.where(size.max() > 0, size.max(), 1)
    size = xp.where(size > 0, size, default_size)

    has_width = xp.isfinite(low) & xp.isfinite(high) & (low < high)
    length = xp.where(has_width, high - low, _LENGTH_PER_SIZE * size)
    length = xp.minimum(length, float(np.finfo(lower.dtype).max) / 4)
    scale = xp.where(has_size, xp.minimum(_LENGTH_PER_SIZE * size, length), length)

    coding = None
    if _may_have_any(integer) or _may_have_any(log):
        anchor = lower if starts is None else starts[:, :1]
        coded_anchor = low if positions is None else positions[:, :1]
        coding = Coding(integer, log, lower, upper, anchor, coded_anchor)
    box = Box(
        lower=low,
        upper=high,
        length=length,
        inverse_length=1 / length,
        scale=scale,
        coding=coding,
        periodic=periodic if _may_have_any(periodic) else None,
    )
    return box, positions


def anywhere(box: Box, uniform: AnyArray, known: AnyArray | None, is_nearby: AnyArray) -> AnyArray:
    """Points of the box. Those that are to be nearby keep to the known point's scale, if that is smaller."""
    if known is None:
        return box.from_unit(uniform, fallback=box.lower)
    nearby = known + (uniform - 0.5) * box.scale
    is_kept_near = is_nearby & (box.scale < box.length)
    xp = namespace(uniform, known, box)
    return xp.where(is_kept_near, box.clip(nearby), box.from_unit(uniform, fallback=nearby))
