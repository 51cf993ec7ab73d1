"""Rugged functions and constrained problems. A minimum is a closed form, a grid's, or a published value."""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax.typing import ArrayLike

import gsa_jax as gsa
from benchmarks.scoreboard.case import Case

_SHEKEL_CENTRES = np.array(
    [[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]] * 2,
).T
_SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def _cube(low: float, high: float, dim: int) -> np.ndarray:
    return np.tile([float(low), float(high)], (dim, 1))


def _rotation(dim: int) -> np.ndarray:
    return scipy.stats.ortho_group.rvs(dim, random_state=dim)


def _sum_of_wells(
    wells: Callable[[ModuleType, ArrayLike], ArrayLike], bounds: np.ndarray, xp: ModuleType = jnp
) -> Case:
    """`wells` gives a term for each coordinate, so a fine grid finds the minimum of their sum."""
    grid = np.linspace(*bounds.T, 200_001)
    minimum = wells(np, grid).min(axis=0).sum()
    return Case(
        lambda x: wells(xp, x).sum(), bounds, minimum, margin=1e-3 + 2e-6 * abs(minimum), is_on_host=xp is np
    )


def _rotated(case: Case, bounds: np.ndarray) -> Case:
    rotation = _rotation(len(bounds))
    return dataclasses.replace(case, fun=lambda x: case.fun(rotation @ x), bounds=bounds)


def rastrigin(dim: int, xp: ModuleType = jnp) -> Case:
    return _sum_of_wells(lambda xp, x: x**2 - 10 * xp.cos(2 * np.pi * x) + 10, _cube(-5, 6, dim), xp)


def schwefel(dim: int) -> Case:
    return _sum_of_wells(lambda xp, x: -x * xp.sin(xp.sqrt(xp.abs(x))), _cube(-500, 500, dim))


def styblinski(dim: int, xp: ModuleType = jnp) -> Case:
    return _sum_of_wells(lambda xp, x: (x**4 - 16 * x**2 + 5 * x) / 2, _cube(-5, 5, dim), xp)


def michalewicz(dim: int) -> Case:
    rates = np.arange(1, dim + 1) / np.pi
    return _sum_of_wells(lambda xp, x: -xp.sin(x) * xp.sin(rates * x**2) ** 20, _cube(0, np.pi, dim))


def random_wells(dim: int) -> Case:
    """Each coordinate has its own sum of five waves."""
    heights, phases = np.random.default_rng(dim).uniform(0.3, 2 * np.pi, (2, 5, dim))

    def wells(xp: ModuleType, x: ArrayLike) -> ArrayLike:
        return sum(heights[k] * xp.cos((1.3 * k + 1) * x + phases[k]) for k in range(5))

    return _sum_of_wells(wells, _cube(-4, 4, dim))


def paired_wells(n_pairs: int) -> Case:
    """Each pair of coordinates has five wells in its plane, so that both must move at once."""
    rng = np.random.default_rng(n_pairs)
    centres = rng.uniform(-4, 4, (5, 2, n_pairs))
    depths = rng.uniform(1, 3, (5, n_pairs))

    def terms(xp: ModuleType, x: ArrayLike) -> ArrayLike:
        squares = ((x.reshape(2, n_pairs) - centres) ** 2).sum(axis=1)
        return -(depths / (1 + 2 * squares)).sum(axis=0)

    ends = [scipy.optimize.minimize(lambda x: terms(np, x).sum(), start.ravel()).x for start in centres]
    minimum = np.min([terms(np, end) for end in ends], axis=0).sum()
    return Case(lambda x: terms(jnp, x).sum(), _cube(-5, 5, 2 * n_pairs), minimum)


def coupled_wells(dim: int) -> Case:
    """A chain of tilted double wells, each pulled by its neighbours. Viterbi's algorithm finds the basin."""
    rng = np.random.default_rng(dim)
    tilts = rng.normal(scale=0.3, size=dim)
    springs = rng.uniform(-0.7, 0.7, dim - 1)

    def energy(x: ArrayLike) -> ArrayLike:
        return (3 * (x**2 - 1) ** 2 + tilts * x).sum() + (springs * x[1:] * x[:-1]).sum()

    grid = np.linspace(-1.5, 1.5, 601)
    paths = grid[:, None]
    costs = 3 * (grid**2 - 1) ** 2 + tilts[0] * grid
    for tilt, spring in zip(tilts[1:], springs, strict=True):
        through = costs + spring * np.outer(grid, grid)
        paths = np.column_stack([paths[through.argmin(axis=1)], grid])
        costs = through.min(axis=1) + 3 * (grid**2 - 1) ** 2 + tilt * grid
    return Case(energy, _cube(-2, 2, dim), scipy.optimize.minimize(energy, paths[costs.argmin()]).fun)


def rotated_rastrigin(dim: int) -> Case:
    return _rotated(rastrigin(dim), _cube(-5, 6, dim))


def rotated_styblinski(dim: int) -> Case:
    return _rotated(styblinski(dim), _cube(-9, 9, dim))


def _built_in(problem: gsa.problems.Problem) -> Case:
    return Case(problem.fun, np.array(problem.bounds), problem.minimum)


def rotated_ackley(dim: int) -> Case:
    return _rotated(_built_in(gsa.problems.ackley(dim)), _cube(-25, 35, dim))


def rotated_rosenbrock(dim: int) -> Case:
    return _rotated(_built_in(gsa.problems.rosenbrock(dim)), _cube(-5, 5, dim))


def griewank(dim: int) -> Case:
    return dataclasses.replace(_built_in(gsa.problems.griewank(dim)), bounds=_cube(-500, 700, dim))


def rotated_levy(dim: int) -> Case:
    def levy(x: jax.Array) -> jax.Array:
        w = 1 + (x - 1) / 4
        middle = jnp.sum((w[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(np.pi * w[:-1] + 1) ** 2))
        last = (w[-1] - 1) ** 2 * (1 + jnp.sin(2 * np.pi * w[-1]) ** 2)
        return jnp.sin(np.pi * w[0]) ** 2 + middle + last

    return _rotated(Case(levy, None, minimum=0.0), _cube(-10, 10, dim))


def easom() -> Case:
    return Case(lambda x: -jnp.prod(jnp.cos(x) * jnp.exp(-((x - np.pi) ** 2))), _cube(-100, 100, 2), -1.0)


def shekel() -> Case:
    def fun(x: jax.Array) -> jax.Array:
        return -jnp.sum(1 / (jnp.sum((x - _SHEKEL_CENTRES) ** 2, axis=1) + _SHEKEL_WIDTHS))

    return Case(fun, _cube(0, 10, 4), minimum=-10.5364)


def hartmann(xp: ModuleType = jnp) -> Case:
    def fun(x: ArrayLike) -> ArrayLike:
        return -_HARTMANN_DEPTHS @ xp.exp(-(_HARTMANN_RATES * (x - _HARTMANN_CENTRES) ** 2).sum(axis=1))

    return Case(fun, _cube(0, 1, 6), minimum=-3.32237, is_on_host=xp is np)


def eggholder() -> Case:
    def fun(x: jax.Array) -> jax.Array:
        across, up = x[0], x[1] + 47
        first = up * jnp.sin(jnp.sqrt(jnp.abs(across / 2 + up)))
        return -first - across * jnp.sin(jnp.sqrt(jnp.abs(across - up)))

    return Case(fun, _cube(-512, 512, 2), minimum=-959.6407, margin=1e-2)


def pits(dim: int) -> Case:
    """Thirty Gaussian pits, of which the deepest is the narrowest."""
    centres = np.random.default_rng(dim).uniform(-4, 4, (30, dim))
    depths = np.append(np.linspace(1, 9, 29), 10)
    widths = np.append(np.full(29, 1.5), 0.8)

    def fun(x: jax.Array) -> jax.Array:
        return -jnp.max(depths * jnp.exp(-jnp.sum((x - centres) ** 2, axis=1) / (2 * widths**2)))

    return Case(fun, _cube(-5, 5, dim), minimum=-10.0)


def staircase(dim: int) -> Case:
    centre = np.random.default_rng(dim).uniform(-30, 30, dim)
    return Case(lambda x: jnp.sum(jnp.round(x - centre) ** 2), _cube(-50, 50, dim), minimum=0.0)


def rotated_terraces(dim: int) -> Case:
    weights = np.geomspace(1, 100, dim)
    terraces = Case(lambda x: jnp.sum(weights * jnp.round(2 * x - 1) ** 2), None, minimum=0.0)
    return _rotated(terraces, _cube(-5, 5, dim))


def misclassified(dim: int) -> Case:
    """The points on the wrong side of a plane through the origin. Some plane has none."""
    rng = np.random.default_rng(dim)
    points = rng.normal(size=(100, dim))
    signed = points * np.sign(points @ rng.normal(size=dim))[:, None]
    return Case(lambda x: jnp.sum(jnp.where(signed @ x > 0, 0.0, 1.0)), _cube(-1, 1, dim), minimum=0.0)


def _constrained(fun: Callable, excess: Callable, bounds: ArrayLike, minimum: float) -> Case:
    constraint = gsa.Constraint(excess, upper=0)
    return Case(fun, np.array(bounds, float), minimum, margin=1e-3 * abs(minimum), constraints=constraint)


def cec_g1() -> Case:
    first, second = np.array([0, 0, 1]), np.array([1, 2, 2])

    def excess(x: jax.Array) -> jax.Array:
        wide = x[9:12]
        pairs = 2 * (x[first] + x[second]) + wide[first] + wide[second] - 10
        return jnp.concatenate([pairs, wide - 8 * x[:3], wide - 2 * x[3:9:2] - x[4:9:2]])

    bounds = [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)]
    return _constrained(lambda x: 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), excess, bounds, -15.0)


def cec_g2() -> Case:
    """Keane's bump, in 20 coordinates."""

    def fun(x: jax.Array) -> jax.Array:
        bumps = jnp.sum(jnp.cos(x) ** 4) - 2 * jnp.prod(jnp.cos(x) ** 2)
        return -jnp.abs(bumps) / jnp.sqrt(jnp.sum(np.arange(1, 21) * x**2))

    def excess(x: jax.Array) -> jax.Array:
        return jnp.stack([0.75 - jnp.prod(x), jnp.sum(x) - 150])

    return _constrained(fun, excess, _cube(0, 10, 20), minimum=-0.8036191)


def cec_g8() -> Case:
    def fun(x: jax.Array) -> jax.Array:
        return -(jnp.sin(2 * np.pi * x[0]) ** 3) * jnp.sin(2 * np.pi * x[1]) / (x[0] ** 3 * jnp.sum(x))

    def excess(x: jax.Array) -> jax.Array:
        return jnp.stack([x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2])

    return _constrained(fun, excess, _cube(0, 10, 2), minimum=-0.0958250)


def points_in_square() -> Case:
    """Ten points as far apart as a unit square allows. The last coordinate is their least distance."""
    one, other = np.triu_indices(10, 1)

    def excess(x: jax.Array) -> jax.Array:
        points = x[:-1].reshape(10, 2)
        return x[-1] ** 2 - jnp.sum((points[one] - points[other]) ** 2, axis=1)

    case = _constrained(lambda x: -x[-1], excess, _cube(0, 1, 21), minimum=-0.42127954)
    return dataclasses.replace(case, margin=5e-5)  # The next best packings are very nearly as good.


def circles(count: int) -> Case:
    """Circles of radii 1 to `count` in the smallest circle, whose radius is the last coordinate."""
    radii = np.arange(1.0, count + 1)
    one, other = np.triu_indices(count, 1)

    def excess(x: jax.Array) -> jax.Array:
        centres = x[:-1].reshape(count, 2)
        overlaps = (radii[one] + radii[other]) ** 2 - jnp.sum((centres[one] - centres[other]) ** 2, axis=1)
        return jnp.concatenate([overlaps, jnp.sum(centres**2, axis=1) - (x[-1] - radii) ** 2])

    reach = 3.0 * count
    bounds = [(-reach, reach)] * (2 * count) + [(count, reach)]
    return _constrained(lambda x: x[-1], excess, bounds, minimum={6: 11.057040, 10: 22.000193}[count])
