"""Energies whose log Z is known: the logarithm of the mean of exp(-energy) over a box, or over all spins."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats

import gsa_jax as gsa

CRITICAL_TEMPERATURE = 2 / np.log(1 + 2**0.5)
LOG_ROOT_TAU = np.log(2 * np.pi) / 2
N_NODES = 200_001  # Of a quadrature.


class Density(NamedTuple):
    energy: Callable[[jax.Array], jax.Array]
    dim: int
    half_width: float
    log_z: float
    # If it has separated modes: their weights, and the mode of each of some samples.
    weights: np.ndarray | None = None
    mode_of: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-self.half_width, self.half_width)] * self.dim

    def weight_error(self, x: np.ndarray, shares: np.ndarray | None = None) -> float:
        """The largest among the modes, for samples with these shares of the weight."""
        if self.weights is None:
            return np.nan
        found = np.bincount(self.mode_of(np.asarray(x)), shares, minlength=len(self.weights))
        return np.abs(found / found.sum() - self.weights).max()


def product(term: Callable, dim: int, half_width: float) -> Density:
    """The same wells along each coordinate. The modes that are weighed are the signs of the first."""
    nodes = np.linspace(-half_width, half_width, N_NODES)
    log_weights = -term(nodes)
    log_z = scipy.special.logsumexp(log_weights) - np.log(N_NODES - 1)
    weights = np.bincount(nodes > 0, scipy.special.softmax(log_weights))
    return Density(lambda x: term(x).sum(), dim, half_width, dim * log_z, weights, lambda x: x[:, 0] > 0)


def quartic() -> Density:
    """The paper's, at T = 10."""
    return product(lambda x: ((x**2 - 8) ** 2 + 5 * x) / 10, dim=4, half_width=10)


def wells(dim: int) -> Density:
    return product(lambda x: 12 * (x**2 - 1) ** 2 + x / 2, dim, half_width=3)


def mixture(weights: list[float], widths: list[float], dim: int) -> Density:
    """Round Gaussians, far apart and far from the walls."""
    centres = np.random.default_rng(dim).uniform(-6, 6, (len(weights), dim))
    deviations = np.array(widths)
    log_heights = np.log(weights) - dim * (np.log(deviations) + LOG_ROOT_TAU)

    def log_densities(x: np.ndarray) -> np.ndarray:
        return log_heights - ((x[..., None, :] - centres) ** 2).sum(axis=-1) / (2 * deviations**2)

    return Density(
        lambda x: -jax.nn.logsumexp(log_densities(x)),
        dim,
        half_width=10,
        log_z=-dim * np.log(20),
        weights=np.array(weights),
        mode_of=lambda x: log_densities(x).argmax(axis=1),
    )


def tilted(dim: int) -> Density:
    """A Gaussian whose widths span two decades."""
    widths = np.geomspace(0.01, 1, dim)
    matrix = scipy.stats.ortho_group.rvs(dim, random_state=0) / widths[:, None]
    log_z = np.sum(np.log(widths / 20) + LOG_ROOT_TAU)
    return Density(lambda x: jnp.sum((matrix @ (x - 1)) ** 2) / 2, dim, half_width=10, log_z=log_z)


def regression(dim: int, n_rows: int = 100) -> Density:
    """A linear model with correlated columns and noise of size 1."""
    rng = np.random.default_rng(1)
    design = rng.normal(size=(n_rows, dim)) + rng.normal(size=(n_rows, 1))
    data = design @ rng.normal(size=dim) + rng.normal(size=n_rows)
    _, (squares,), *_ = np.linalg.lstsq(design, data)
    log_z = -squares / 2 + dim * (LOG_ROOT_TAU - np.log(20)) - np.linalg.slogdet(design.T @ design)[1] / 2
    return Density(lambda x: jnp.sum((design @ x - data) ** 2) / 2, dim, half_width=10, log_z=log_z)


def bananas(dim: int) -> Density:
    """Pairs of coordinates along a parabola."""
    thickness = 0.2

    def energy(x: jax.Array) -> jax.Array:
        along, across = x.reshape(2, -1)
        return jnp.sum(along**2 + ((across - along**2 / 2 + 5) / thickness) ** 2) / 2

    return Density(energy, dim, half_width=10, log_z=dim * (LOG_ROOT_TAU + np.log(thickness**0.5 / 20)))


def funnel(dim: int) -> Density:
    """The first coordinate is the logarithm of the others' width, as in a hierarchical model."""
    nodes = np.linspace(-10, 10, N_NODES)
    inside = scipy.special.erf(10 / 2**0.5 * np.exp(-nodes))
    share = np.trapezoid(scipy.stats.norm.pdf(nodes) * inside ** (dim - 1), nodes)

    def energy(x: jax.Array) -> jax.Array:
        return x[0] ** 2 / 2 + (dim - 1) * x[0] + jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0]) / 2

    return Density(energy, dim, half_width=10, log_z=np.log(share) + dim * (LOG_ROOT_TAU - np.log(20)))


def unknown_noise(dim: int, n_rows: int = 40) -> Density:
    """A linear model whose first coordinate is the logarithm of the noise."""
    rng = np.random.default_rng(2)
    design = rng.normal(size=(n_rows, dim - 1))
    data = design @ rng.normal(size=dim - 1) + rng.normal(size=n_rows) / 20
    _, (squares,), *_ = np.linalg.lstsq(design, data)
    n_free = n_rows - dim + 1
    over_noise = scipy.special.gammaln(n_free / 2) - n_free / 2 * np.log(squares / 2) - np.log(2)
    over_weights = (dim - 1) * LOG_ROOT_TAU - np.linalg.slogdet(design.T @ design)[1] / 2

    def energy(x: jax.Array) -> jax.Array:
        return n_rows * x[0] + jnp.sum((design @ x[1:] - data) ** 2) * jnp.exp(-2 * x[0]) / 2

    return Density(energy, dim, half_width=10, log_z=over_noise + over_weights - dim * np.log(20))


def schools() -> Density:
    """Rubin's eight schools (1981): their mean, their spread, and the effect in each."""
    effects = np.array([28, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15, 10, 16, 11, 9, 11, 10, 18])
    half_width = 80
    log_density = jax.scipy.stats.norm.logpdf

    def energy(x: jax.Array) -> jax.Array:
        spread = (x[1] + half_width) / 5
        return -jnp.sum(log_density(x[2:], x[0], spread) + log_density(effects, x[2:], errors))

    means = np.linspace(-half_width, half_width, 1001)[:, None, None]
    spreads = (np.arange(1000)[:, None] + 0.5) / 1000 * 2 * half_width / 5
    likelihoods = scipy.stats.norm.pdf(effects, means, np.hypot(errors, spreads)).prod(axis=-1)
    return Density(energy, 10, half_width, np.log(likelihoods.mean()) - 8 * np.log(2 * half_width))


SEVEN_WEIGHTS = [0.03, 0.07, 0.1, 0.1, 0.2, 0.2, 0.3]
DENSITIES = {
    "quartic 4": quartic,
    "tilted 5": lambda: tilted(5),
    "tilted 20": lambda: tilted(20),
    "tilted 30": lambda: tilted(30),
    "regression 12": lambda: regression(12),
    "two modes 10": lambda: mixture([0.25, 0.75], [0.5, 0.5], dim=10),
    "two modes 20": lambda: mixture([0.25, 0.75], [0.5, 0.5], dim=20),
    "two widths 10": lambda: mixture([0.25, 0.75], [0.3, 0.5], dim=10),
    "spike 10": lambda: mixture([0.25, 0.75], [0.1, 0.5], dim=10),  # No sampler here sees the narrow one.
    "seven modes 5": lambda: mixture(SEVEN_WEIGHTS, [0.2, 0.4, 0.3] * 2 + [0.3], dim=5),
    "uneven modes 5": lambda: mixture(SEVEN_WEIGHTS, [0.1, 0.4, 0.2] * 2 + [0.3], dim=5),
    "wells 20": lambda: wells(20),
    "wells 30": lambda: wells(30),
    "bananas 8": lambda: bananas(8),
    "noise 8": lambda: unknown_noise(8),
    "schools 10": schools,
    "funnel 10": lambda: funnel(10),
}


def square_lattice(side: int) -> gsa.Ising:
    """A periodic ferromagnet."""
    sites = np.arange(side**2).reshape(side, side)
    neighbours = np.append(np.roll(sites, 1, axis=0), np.roll(sites, 1, axis=1))
    return gsa.Ising(scipy.sparse.coo_array((-np.ones(2 * side**2), (np.tile(sites.ravel(), 2), neighbours))))


def lattice_log_z(side: int, beta: float) -> float:
    """Kaufman's formula (Phys. Rev. 76, 1232, 1949), less the logarithm of the number of states."""
    angles = np.pi * np.arange(2 * side) / side
    gamma = np.arccosh(np.maximum(np.cosh(2 * beta) / np.tanh(2 * beta) - np.cos(angles), 1))
    gamma[0] = 2 * beta + np.log(np.tanh(beta))
    halves = side * gamma.reshape(side, 2).T / 2  # The even ones, then the odd.
    factors = np.concatenate([2 * np.cosh(halves), 2 * np.sinh(halves)])
    with np.errstate(divide="ignore"):
        log_sum = scipy.special.logsumexp(np.log(abs(factors)).sum(axis=1), b=np.sign(factors).prod(axis=1))
    return log_sum + side**2 / 2 * np.log(2 * np.sinh(2 * beta)) - (1 + side**2) * np.log(2)
