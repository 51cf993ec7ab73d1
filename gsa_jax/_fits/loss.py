"""From residuals to the value that a fit minimizes, and what they say of the noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_scalar, matmul, namespace
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.tracing import as_real

_NUDGE = 1e-2  # Of f_scale, for the slope of a robust loss's pull.
_LEAST_COUNT = 0.1  # Of the mean count or of 1. An empty bin is never stiffer than one that expects this.


def _soft_l1(z: AnyArray) -> tuple[AnyArray, AnyArray]:
    root = namespace(z).sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root


def _huber(z: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(z)
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root


def _cauchy(z: AnyArray) -> tuple[AnyArray, AnyArray]:
    return namespace(z).log1p(z), 1 / (1 + z)


def _arctan(z: AnyArray) -> tuple[AnyArray, AnyArray]:
    return namespace(z).arctan(z), 1 / (1 + z**2)


# Each gives SciPy's rho(z) and its slope, for z the square of a residual over f_scale.
_ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Noise(NamedTuple):
    """The covariance is `variance` times the inverse of the Jacobian's square, with these weights."""

    variance: AnyArray
    weights: AnyArray
    rise: AnyArray  # Of the total, one standard error from its minimum.


def _variance(sum_of_squares: AnyArray, dof: AnyArray) -> AnyArray:
    xp = namespace(sum_of_squares, dof)
    return xp.where(dof > 0, sum_of_squares / dof.astype(sum_of_squares.dtype), np.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squares(Loss):
    """The sum of squares."""

    scale: AnyArray  # f_scale.

    knows_its_noise: ClassVar[bool] = False

    def numbers(self, output: PyTree, n_leading: int = 0) -> AnyArray:
        return flat_residuals(output, n_leading)

    def rows(self, name: str, output: PyTree) -> jax.Array:
        return as_real(name, self.numbers(output))

    @property
    def fixed_shape(self) -> None:
        return None

    @property
    def identity(self) -> list[str | float]:
        return ["linear", float(self.scale)]

    def total(self, residuals: AnyArray) -> AnyArray:
        return (residuals**2).sum(axis=0)

    def weights(self, residuals: AnyArray) -> AnyArray:
        """The weights of a sum of squares that has the same gradient as this loss, at these residuals."""
        return namespace(residuals).ones_like(residuals)

    def stiffness(self, residuals: AnyArray) -> AnyArray:
        """The weights for Gauss and Newton's Hessian."""
        return self.weights(residuals)

    def slopes(self, rows: jax.Array, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        residuals = rows.astype(columns.dtype)
        gradient = 2 * matmul(columns, self.weights(residuals) * residuals)
        hessian = 2 * jnp.inner(columns * self.stiffness(residuals), columns, precision="highest")
        return jnp.nan_to_num(gradient), jnp.nan_to_num(hessian)

    def noise(self, residuals: AnyArray, dof: AnyArray, *, is_absolute: bool) -> Noise:
        """If it `is_absolute`, the residuals are known to have a variance of 1."""
        variance = residuals.dtype.type(1) if is_absolute else _variance(self.total(residuals), dof)
        return Noise(variance, self.weights(residuals), rise=variance)

    def for_scipy(self, residuals: np.ndarray) -> np.ndarray:
        """What SciPy is to square, under `scipy_options`, for the same total."""
        return residuals

    @property
    def scipy_options(self) -> dict[str, object]:
        return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Robust(Squares):
    """SciPy's robust losses: the sum of rho(z), which grows more slowly than the squares z."""

    # A name in `_ROBUST`, or a function that gives rho and its two derivatives.
    kind: str | Callable[[AnyArray], AnyArray] = jax.tree.static()

    @property
    def identity(self) -> list[str | float]:
        return [self.kind if isinstance(self.kind, str) else "function", float(self.scale)]

    def _rho(self, residuals: AnyArray) -> AnyArray:
        """As in SciPy, entry k is the k-th derivative of rho."""
        z = (residuals / self.scale.astype(residuals.dtype)) ** 2
        return self.kind(z) if callable(self.kind) else _ROBUST[self.kind](z)

    def total(self, residuals: AnyArray) -> AnyArray:
        return self.scale.astype(residuals.dtype) ** 2 * self._rho(residuals)[0].sum(axis=0)

    def weights(self, residuals: AnyArray) -> AnyArray:
        return self._rho(residuals)[1]

    def _pull(self, residuals: AnyArray) -> AnyArray:
        """Huber's psi: half the slope of the loss in each residual."""
        return self.weights(residuals) * residuals

    def noise(self, residuals: AnyArray, dof: AnyArray, *, is_absolute: bool) -> Noise:
        """Huber's estimate, in which a point that the loss rejects carries no information."""
        xp = namespace(self, residuals, dof)
        nudge = _NUDGE * self.scale.astype(residuals.dtype)
        firmness = xp.mean(self._pull(residuals + nudge) - self._pull(residuals - nudge)) / (2 * nudge)
        weights = self.weights(residuals)
        if is_absolute:
            return Noise(residuals.dtype.type(1), weights, rise=xp.abs(firmness) / weights.mean())
        variance = _variance(xp.sum(self._pull(residuals) ** 2), dof) / firmness**2
        variance = xp.where(firmness > 0, variance, np.inf)
        return Noise(variance, weights / weights.mean(), rise=variance * xp.abs(firmness))

    @property
    def scipy_options(self) -> dict[str, object]:
        return {"loss": self.kind, "f_scale": float(self.scale)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poisson(Squares):
    """The deviance: twice the logarithm of the likelihood, below that of a model that hits every count."""

    counts: AnyArray

    knows_its_noise: ClassVar[bool] = True

    @property
    def identity(self) -> list[str | float]:
        return ["poisson", 1.0]

    def _deviances(self, residuals: AnyArray) -> AnyArray:
        xp = namespace(self, residuals)
        other_axes = (1,) * (residuals.ndim - 1)
        counts = self.counts.reshape(-1, *other_axes)
        excess = counts * xp.log1p(residuals / xp.where(counts > 0, counts, 1))
        return xp.where(residuals + counts >= 0, 2 * xp.maximum(residuals - excess, 0), np.nan)

    def total(self, residuals: AnyArray) -> AnyArray:
        return self._deviances(residuals).sum(axis=0)

    def weights(self, residuals: AnyArray) -> AnyArray:
        expected = residuals + self.counts
        return 1 / namespace(expected).maximum(expected, np.finfo(residuals.dtype).tiny ** 0.5)

    def stiffness(self, residuals: AnyArray) -> AnyArray:
        xp = namespace(self, residuals)
        least = _LEAST_COUNT * xp.clip(self.counts.mean(), 1 / len(self.counts), 1)
        return xp.where(self.counts > 0, self.weights(residuals), 1 / xp.maximum(residuals, least))

    def noise(self, residuals: AnyArray, dof: AnyArray, *, is_absolute: bool) -> Noise:
        """Fisher's information."""
        return super().noise(residuals, dof, is_absolute=True)

    def for_scipy(self, residuals: np.ndarray) -> np.ndarray:
        return np.sign(residuals) * np.sqrt(self._deviances(residuals))


def read_loss(loss: Any, f_scale: Any, counts: np.ndarray | None = None) -> Squares:
    names = ("linear", *_ROBUST, "poisson")
    if not callable(loss) and not (isinstance(loss, str) and loss in names):
        raise ValueError(f"loss must be one of {', '.join(names)} or a function, got {loss!r}.")
    check_scalar("f_scale", f_scale, 0, np.inf)
    scale = namespace(f_scale).asarray(f_scale, jax.dtypes.canonicalize_dtype(float))
    if loss == "poisson":
        if counts is None:
            raise ValueError('loss="poisson" needs the counts, which residuals do not show. Use curve_fit.')
        return Poisson(scale, counts)
    return Squares(scale) if loss == "linear" else Robust(scale, loss)


def flat_residuals(tree: PyTree, n_leading: int = 0) -> AnyArray:
    """All the leaves as one real vector. A complex leaf gives its real parts, then its imaginary ones."""
    xp = namespace(tree)
    parts = []
    for leaf in map(xp.asarray, jax.tree.leaves(tree)):
        flat = leaf.reshape(*leaf.shape[:n_leading], -1)
        parts += [flat.real, flat.imag] if xp.iscomplexobj(flat) else [flat]
    if not sum(part.size for part in parts):
        raise ValueError(f"residuals must return at least one number, but returned {tree!r}.")
    return xp.concatenate(parts, axis=-1)


def unflat_residuals(flat: AnyArray, types: PyTree) -> PyTree:
    """The inverse of `flat_residuals`, for a tree of these shapes and dtypes."""
    leaf_types, structure = jax.tree.flatten(types)
    leaves = []
    for leaf_type in leaf_types:
        size = leaf_type.size
        leaf = flat[:size]
        flat = flat[size:]
        if leaf_type.dtype.kind == "c":
            leaf = leaf + 1j * flat[:size]
            flat = flat[size:]
        leaves.append(leaf.reshape(leaf_type.shape).astype(leaf_type.dtype))
    return jax.tree.unflatten(structure, leaves)
