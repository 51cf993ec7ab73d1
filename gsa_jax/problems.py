"""Test problems with known minima.

>>> problem = gsa.problems.rastrigin(5)
>>> print(gsa.minimize(problem.fun, problem.bounds).fun - problem.minimum < 1e-4)
True
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import check_count
from gsa_jax._limits import check_coordinates

__all__ = [
    "Problem",
    "ackley",
    "griewank",
    "himmelblau",
    "lennard_jones",
    "quartic",
    "rastrigin",
    "rosenbrock",
    "schwefel",
]

# Added for each coordinate, so that the minimum is 0.
_QUARTIC_DEPTH = 57.32932563017132 / 4
_SCHWEFEL_DEPTH = 418.9828872724337

# Lowest known energies, from the Cambridge Cluster Database.
_CLUSTER_ENERGIES = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    7: -16.505384,
    13: -44.326801,
    19: -72.659782,
    26: -108.315616,
    38: -173.928427,
    55: -279.248470,
    75: -397.492331,
}


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function of a vector, a (low, high) pair for each coordinate, and the lowest value if known."""

    fun: Callable[[jax.Array], jax.Array]
    bounds: list[tuple[float, float]]
    minimum: float | None


def _cube(
    fun: Callable[[jax.Array], jax.Array], dim: int, half_width: float, minimum: float | None = 0.0
) -> Problem:
    count = check_count("dim", dim) or 1
    check_coordinates(count)
    return Problem(fun, [(-half_width, half_width)] * count, minimum)


def _quartic(x: jax.Array) -> jax.Array:
    return jnp.sum((x**2 - 8) ** 2 + 5 * x + _QUARTIC_DEPTH)


def _rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 - 10 * jnp.cos(2 * math.pi * x) + 10)


def _rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _ackley(x: jax.Array) -> jax.Array:
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return funnel + math.e - jnp.exp(jnp.mean(jnp.cos(2 * math.pi * x)))


def _griewank(x: jax.Array) -> jax.Array:
    bowl = jnp.sum(x**2) / 4000 + 1
    indices = jnp.arange(1, len(x) + 1, dtype=x.dtype)
    return bowl - jnp.prod(jnp.cos(x / jnp.sqrt(indices)))


def _schwefel(x: jax.Array) -> jax.Array:
    return jnp.sum(_SCHWEFEL_DEPTH - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def _himmelblau(x: jax.Array) -> jax.Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _lennard_jones(x: jax.Array) -> jax.Array:
    is_self = np.eye(len(x) // 3, dtype=bool)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in x.reshape(-1, 3).T)
    inverse_sixth = jnp.where(is_self, 0, 1 / jnp.where(is_self, 1, squares) ** 3)
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def quartic(dim: int = 4) -> Problem:
    """The paper's example, Eq. 22: 2^dim minima, the lowest at -2.903534 in every coordinate."""
    return _cube(_quartic, dim, half_width=5.0)


def rastrigin(dim: int = 10) -> Problem:
    """A bowl with a minimum near every point of the integer lattice, the lowest at 0."""
    return _cube(_rastrigin, dim, half_width=5.12)


def rosenbrock(dim: int = 10) -> Problem:
    """A narrow curved valley that ends at 1 in every coordinate."""
    if dim == 1:
        raise ValueError("rosenbrock needs at least 2 coordinates: with one it is a constant.")
    return _cube(_rosenbrock, dim, half_width=5.0)


def ackley(dim: int = 10) -> Problem:
    """A rippled plain with one funnel, at 0."""
    return _cube(_ackley, dim, half_width=32.768)


def griewank(dim: int = 10) -> Problem:
    """A wide bowl with ripples that couple the coordinates, lowest at 0."""
    return _cube(_griewank, dim, half_width=600.0)


def schwefel(dim: int = 10) -> Problem:
    """Deceptive: the lowest minimum, at 420.9687 in every coordinate, is far from the next best."""
    return _cube(_schwefel, dim, half_width=500.0)


def himmelblau() -> Problem:
    """Two dimensions, with four equal minima."""
    return _cube(_himmelblau, dim=2, half_width=5.0)


def lennard_jones(n_atoms: int = 13) -> Problem:
    """The energy of a cluster, with x, y and z for each atom in turn. Use `Population(relax=True)`.

    The minimum is given for 2, 3, 4, 7, 13, 19, 26, 38, 55 and 75 atoms.
    """
    count = check_count("n_atoms", n_atoms) or 1
    half_width = 0.7 * count ** (1 / 3)
    return _cube(_lennard_jones, dim=3 * count, half_width=half_width, minimum=_CLUSTER_ENERGIES.get(count))
