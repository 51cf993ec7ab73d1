"""Calls like those that people bring to an accelerator. A scale multiplies the data or size of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import gsa_jax as gsa
from gsa_jax._sampling.method import Sampling


class Call(NamedTuple):
    fun: Any
    bounds: Any = None
    args: tuple = ()
    options: dict[str, Any] = {}  # noqa: RUF012
    is_fit: bool = False


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def table_lookup(scale: int) -> Call:
    """Eight coordinates index a table of 67 MB."""

    def fun(x: jax.Array, table: jax.Array) -> jax.Array:
        rows, columns = (x.reshape(2, 4) * (np.array(table.shape)[:, None] - 1)).astype(int)
        return table[rows, columns].sum() + jnp.sum(x**2)

    return Call(fun, [(0, 1)] * 8, args=(_normal(4096 * scale, 4096),))


def interpolation(scale: int) -> Call:
    """Four points in a volume of 256 cubed."""

    def fun(x: jax.Array, volume: jax.Array) -> jax.Array:
        return jax.scipy.ndimage.map_coordinates(volume, list(x.reshape(3, 4)), order=1).sum()

    return Call(fun, [(0, 255)] * 12, args=(_normal(256 * scale, 256, 256),))


def branching(scale: int) -> Call:
    """The point chooses which of two models reads the data. One of them iterates."""

    def fun(x: jax.Array, data: jax.Array) -> jax.Array:
        def relaxed() -> jax.Array:
            return jax.lax.fori_loop(0, 3, lambda _, y: jnp.tanh(data @ (x + y[:50])), data[:, 0])

        outputs = jax.lax.cond(x[0] > 0, relaxed, lambda: data @ jnp.sin(x))
        return jnp.mean((outputs - 1) ** 2)

    return Call(fun, [(-1, 1)] * 50, args=(_normal(2000 * scale, 50),))


def data_matrix(scale: int) -> Call:
    """A robust regression on 100,000 rows."""

    def fun(x: jax.Array, data: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean(jnp.log1p((data @ x - y) ** 2))

    count = 100_000 * scale
    return Call(fun, [(-3, 3)] * 50, args=(_normal(count, 50), _normal(count)))


def network(scale: int) -> Call:
    """Two hidden layers, of 1,408 weights in all."""

    def fun(x: jax.Array, data: jax.Array, y: jax.Array) -> jax.Array:
        first, second, last = jnp.split(x, [11 * 32, 43 * 32])
        hidden = jnp.tanh(data @ first.reshape(11, 32))
        hidden = jnp.tanh(hidden @ second.reshape(32, 32))
        return jnp.mean((hidden @ last - y) ** 2)

    count = 1000 * scale
    return Call(fun, [(-2, 2)] * (44 * 32), args=(_normal(count, 11), _normal(count)))


def trained_network(scale: int) -> Call:
    return network(scale)._replace(options={"method": gsa.Restarts(optax.adam(1e-2)), "n_chains": 4096})


def ode(scale: int) -> Call:
    """Predators and prey, by 500 steps of the midpoint rule."""

    def fun(rates: jax.Array, observed: jax.Array) -> jax.Array:
        def slope(state: jax.Array) -> jax.Array:
            return state * (rates[:2] * np.array([1, -1]) + rates[2:] * state[::-1] * np.array([-1, 1]))

        def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            state += 0.02 * slope(state + 0.01 * slope(state))
            return state, state

        _, path = jax.lax.scan(step, jnp.ones(2), length=len(observed))
        return jnp.mean((path - observed) ** 2)

    return Call(fun, [(0.1, 2)] * 4, args=(_normal(500 * scale, 2),))


def wide_fit(scale: int) -> Call:
    """1,000 parameters and 2,000 residuals."""

    def residuals(x: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.tanh(data @ x) - 0.5

    return Call(residuals, [(-1, 1)] * 1000, args=(_normal(2000 * scale, 1000),), is_fit=True)


def long_fit(scale: int) -> Call:
    def residuals(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3]) - y

    count = 10_000 * scale
    return Call(residuals, [(0, 5)] * 4, args=(_normal(count), _normal(count)), is_fit=True)


def many_constraints(scale: int) -> Call:
    """Each coordinate is below the next."""
    rising = gsa.Constraint(jnp.diff, lower=0)
    return Call(gsa.problems.rastrigin(2).fun, [(-5, 5)] * (1000 * scale), options={"constraints": rising})


def packing(scale: int) -> Call:
    """Discs that may not overlap: a constraint for each pair."""
    n_discs = round(50 * scale ** (1 / 3))
    first, second = np.triu_indices(n_discs, 1)

    def squared_distances(x: jax.Array) -> jax.Array:
        centres = x.reshape(n_discs, 2)
        return jnp.sum((centres[first] - centres[second]) ** 2, axis=1)

    apart = gsa.Constraint(squared_distances, lower=1)
    return Call(lambda x: jnp.sum(x**2), [(-10, 10)] * (2 * n_discs), options={"constraints": apart})


def _rastrigin(**options: Any) -> Callable[[int], Call]:
    def call(scale: int) -> Call:
        problem = gsa.problems.rastrigin(30 * scale)
        return Call(problem.fun, problem.bounds, options=options)

    return call


def cluster(scale: int) -> Call:
    problem = gsa.problems.lennard_jones(38 * scale)
    return Call(problem.fun, problem.bounds, options={"method": gsa.Population(relax=True)})


def sparse_spins(scale: int) -> Call:
    sites = np.arange(10_000 * scale)
    return Call(gsa.Ising(scipy.sparse.coo_array((np.cos(sites), (sites, np.roll(sites, 1))))))


def dense_spins(scale: int) -> Call:
    return Call(gsa.Ising(np.triu(_normal(300 * scale, 300 * scale), 1)))


def tour(scale: int) -> Call:
    cities = _normal(200 * scale, 2)
    return Call(gsa.Tour(np.linalg.norm(cities[:, None] - cities, axis=-1)))


def schedule(scale: int) -> Call:
    """Jobs on one machine, each weighted by when it ends."""

    def fun(order: jax.Array, jobs: jax.Array) -> jax.Array:
        durations, weights = jobs[:, order]
        return jnp.sum(weights * jnp.cumsum(durations))

    return Call(fun, gsa.Permutation(30 * scale), args=(np.abs(_normal(2, 30 * scale)),))


def _sampled(call: Callable[[int], Call]) -> Callable[[int], Call]:
    return lambda scale: call(scale)._replace(options={"method": Sampling(temperature=1.0)})


CALLS: dict[str, Callable[[int], Call]] = {
    "rastrigin": _rastrigin(),
    "rastrigin by GSA": _rastrigin(method=gsa.GSA()),
    "rastrigin unpolished": _rastrigin(polish=False),
    "rastrigin by Restarts": _rastrigin(method=gsa.Restarts(), n_chains=100_000),
    "trained_network": trained_network,
    "sampled rastrigin": _sampled(_rastrigin()),
    **{f"sampled {call.__name__}": _sampled(call) for call in (data_matrix, sparse_spins, dense_spins)},
    **{call.__name__: call for call in (table_lookup, interpolation, branching, data_matrix, network, ode)},
    **{call.__name__: call for call in (wide_fit, long_fit, many_constraints, packing, cluster)},
    **{call.__name__: call for call in (sparse_spins, dense_spins, tour, schedule)},
}
