"""From residuals to the value that a fit minimizes, with SciPy's robust losses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_scalar, namespace
from gsa_jax._continuous.descents.slopes import product
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.tracing import as_real

# rho(z) and its slope, for z the square of a residual over f_scale.
_LOSSES: dict[str, Callable[[Any, AnyArray], tuple[AnyArray, AnyArray]]] = {
    "linear": lambda xp, z: (z, xp.ones_like(z)),
    "soft_l1": lambda xp, z: (2 * z / (xp.sqrt(1 + z) + 1), 1 / xp.sqrt(1 + z)),
    "huber": lambda xp, z: (
        xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
        1 / xp.sqrt(xp.maximum(z, 1)),
    ),
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z)),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z**2)),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squares(Loss):
    scale: AnyArray
    kind: Any = static_field()  # A name, or a function that gives rho and its two derivatives.

    def numbers(self, output: Any, n_leading: int = 0) -> AnyArray:
        return flat_residuals(output, n_leading)

    def rows(self, name: str, output: Any) -> jax.Array:
        return as_real(name, self.numbers(output))

    @property
    def fixed_shape(self) -> None:
        return None

    @property
    def identity(self) -> list:
        return [self.kind if isinstance(self.kind, str) else "function", float(self.scale)]

    def _at(self, residuals: AnyArray) -> Any:
        z = (residuals / self.scale.astype(residuals.dtype)) ** 2
        return self.kind(z) if callable(self.kind) else _LOSSES[self.kind](namespace(z), z)

    def total(self, residuals: AnyArray) -> AnyArray:
        """Along the first axis. For the linear loss, the sum of squares."""
        if self.kind == "linear":
            return (residuals**2).sum(axis=0)
        return self.scale.astype(residuals.dtype) ** 2 * self._at(residuals)[0].sum(axis=0)

    def weights(self, residuals: AnyArray) -> AnyArray:
        """Those of the sum of squares that has the same gradient here."""
        return self._at(residuals)[1]

    def slopes(self, rows: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The Hessian is Gauss and Newton's."""
        residuals = rows.astype(jacobian.dtype)
        weighted = 2 * jacobian.T * self.weights(residuals)
        return jnp.nan_to_num(product(weighted, residuals)), jnp.nan_to_num(product(weighted, jacobian))


def read_loss(loss: Any, f_scale: Any) -> Squares:
    if not callable(loss) and not (isinstance(loss, str) and loss in _LOSSES):
        raise ValueError(f"loss must be one of {', '.join(_LOSSES)} or a function, got {loss!r}.")
    check_scalar("f_scale", f_scale, 0, np.inf)
    return Squares(namespace(f_scale).asarray(f_scale, jax.dtypes.canonicalize_dtype(float)), loss)


def flat_residuals(tree: PyTree, n_leading: int = 0) -> AnyArray:
    """All the leaves as one real vector. A complex leaf gives its real parts, then its imaginary ones."""
    xp, parts = namespace(tree), []
    for leaf in map(xp.asarray, jax.tree.leaves(tree)):
        flat = leaf.reshape(*leaf.shape[:n_leading], -1)
        parts += [flat.real, flat.imag] if xp.iscomplexobj(flat) else [flat]
    if not sum(part.size for part in parts):
        raise ValueError(f"residuals must return at least one number, but returned {tree!r}.")
    return xp.concatenate(parts, axis=-1)
