"""Telling whether a compiled program's values are the function's own, to within rounding."""

import contextlib
import enum
import functools
from collections.abc import Callable

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_array
from gsa_jax._problem.source import Source
from gsa_jax._problem.space import Space
from gsa_jax._settings import solver_settings

_N_NUDGES = 6  # Nearby points at which a function is called, to learn its rounding.
_NUDGE = 256  # The distance to a nearby point, in roundings of a coordinate.
_MARGIN = 4  # The error allowed, as a multiple of the most that a nudge changes the value.

Outputs = Callable[[np.ndarray], np.ndarray]  # A function of a flat point in the user's units.


def _copied(leaf: np.ndarray) -> np.ndarray:
    return leaf if isinstance(leaf, jax.Array) else leaf.copy()


def _widened(leaf: np.ndarray) -> np.ndarray:
    """In the default dtypes that NumPy code is written for, and as a scalar if it has no axes."""
    dtype = {"f": float, "i": int}.get(leaf.dtype.kind, leaf.dtype)
    return leaf.astype(dtype)[()]


def _converted(convert: Callable[[np.ndarray], object], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: convert(leaf) if is_array(leaf) else leaf, tree)


def call_plainly(source: Source, space: Space, point: np.ndarray, *, with_jax: bool = False) -> PyTree:
    """All that the function returns, with nothing traced.

    It gets a NumPy array and the user's own `args`, or `with_jax`, JAX's arrays in place of both.
    """
    x = space.layout.unflatten(point)
    with solver_settings(), np.errstate(all="ignore"):
        if source.is_numpy:
            return source.fun(_converted(_widened, x), *source.arguments)
        convert = jax.device_put if with_jax else _copied
        fun, arguments, x = _converted(convert, (source.fun, source.arguments, x))
        return fun(x, *arguments)


def call_widely(source: Source, space: Space, point: np.ndarray) -> PyTree:
    """The same for a JAX function under x64, with the point in 64 bits."""
    x = _converted(_widened, space.layout.unflatten(point))
    with solver_settings():
        fun, arguments, x = _converted(jax.device_put, (source.fun, source.arguments, x))
        return fun(x, *arguments)


class Verdict(enum.Enum):
    AGREES = enum.auto()
    DIFFERS = enum.auto()
    IS_NOISY = enum.auto()  # The function does not even agree with itself.


class Comparison:
    """Most values agree at once. Only for the others is the function called again, to learn its rounding."""

    def __init__(self, own: Outputs, space: Space, eps: float) -> None:
        """`eps` is that of the coarsest arithmetic in the program."""
        self._own = own
        self._space = space
        self._eps = eps

    def _at(self, points: np.ndarray) -> list[np.ndarray]:
        """The outputs at those points where the function does not raise."""
        outputs = []
        for point in points:
            with contextlib.suppress(Exception):
                outputs.append(self._own(point))
        return outputs

    @functools.cached_property
    def _elsewhere(self) -> list[np.ndarray]:
        return self._at(self._space.samples())

    def _nearby(self, point: np.ndarray) -> list[np.ndarray]:
        return self._at(self._space.box.around(point, count=_N_NUDGES, distance=_NUDGE * self._eps))

    def _is_rounding(self, point: np.ndarray, own: np.ndarray, error: np.ndarray) -> bool:
        # Rounding follows the size of the terms, which near a root is far above that of their sum.
        allowed = self._eps**0.5 * (_finite_or_zero(np.abs(own)) + _least_change(self._elsewhere, own))
        if (error <= allowed).all():
            return True

        # Rounding can also move a point across a discontinuity, or out of the function's domain.
        nearby = np.reshape(self._nearby(point), (-1, *own.shape))
        allowed += _MARGIN * _finite_or_zero(np.abs(nearby - own)).max(axis=0, initial=0)
        is_at_edge = (np.isfinite(nearby) != np.isfinite(own)).any(axis=0)
        return bool(((error <= allowed) | is_at_edge).all())

    @np.errstate(all="ignore")
    def verdict(self, point: np.ndarray, own: np.ndarray, claimed: np.ndarray) -> Verdict:
        """`own` is what the function gave at the point. If it is called again, the last call is there."""
        error = _errors(own, claimed)
        if (error <= self._eps**0.5 * _finite_or_zero(np.abs(own))).all():
            return Verdict.AGREES
        is_rounding = self._is_rounding(point, own, error)
        if not np.array_equal(self._own(point), own, equal_nan=True):
            return Verdict.IS_NOISY
        return Verdict.AGREES if is_rounding else Verdict.DIFFERS


@np.errstate(all="ignore")
def _errors(own: np.ndarray, claimed: np.ndarray) -> np.ndarray:
    is_same = (own == claimed) | (np.isnan(own) & np.isnan(claimed))
    return np.where(is_same, 0, np.abs(own - claimed))


def worst_row(own: np.ndarray, claimed: np.ndarray) -> int:
    return int(_errors(own, claimed).argmax())


def _finite_or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _least_change(outputs: list[np.ndarray], own: np.ndarray) -> np.ndarray:
    """For each output, the least by which it differs at another point."""
    with np.errstate(all="ignore"):
        changes = np.abs(np.reshape(outputs, (-1, *own.shape)) - own)
    return _finite_or_zero(np.where(changes > 0, changes, np.inf).min(axis=0, initial=np.inf))
