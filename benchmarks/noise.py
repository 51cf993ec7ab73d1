"""`noisy=True` beside `cma` and evosax: the true value of each one's answer, at the same budget.

The peers' answer is their mean. Where noise comes from a key they too get one key for each generation, and
on the pendulum they get the better of one key and four.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import gsa_jax as gsa
from benchmarks.timing import FIRST_SEED

DIM = 8
SHIFT = np.random.default_rng(0).uniform(-3, 3, DIM).astype(np.float32)
ROTATION = scipy.stats.ortho_group.rvs(DIM, random_state=0).astype(np.float32)
N_TRUE_DRAWS = 4096  # For a true value that has no formula.
STRATEGIES = "CMA_ES", "Sep_CMA_ES", "SNES", "xNES", "Open_ES", "PGPE", "CR_FM_NES"
POPULATIONS = 16, 64

Noisy = Callable[[jax.Array, jax.Array], jax.Array]


class Task(NamedTuple):
    fun: Noisy
    truth: Callable[[jax.Array], jax.Array]  # The mean of `fun`, less its minimum where that is known.
    dim: int = DIM
    half_width: float = 5.0
    repeats: tuple[int, ...] = (1,)  # The numbers of keys over which a peer may average.


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum((x - SHIFT) ** 2)


def ellipsoid(x: jax.Array) -> jax.Array:
    return jnp.sum(np.geomspace(1, 1000, DIM, dtype=np.float32) * (ROTATION @ (x - SHIFT)) ** 2)


def rosenbrock(x: jax.Array) -> jax.Array:
    moved = x - SHIFT / 2 + 1
    return jnp.sum(100 * (moved[1:] - moved[:-1] ** 2) ** 2 + (1 - moved[:-1]) ** 2)


def rastrigin(x: jax.Array) -> jax.Array:
    return sphere(x) + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * (x - SHIFT)))


def own_key(x: jax.Array, key: jax.Array) -> jax.Array:
    """So that two points never share their noise, as in a chaotic simulation or on the host."""
    return jax.random.fold_in(key, jax.lax.bitcast_convert_type(x.astype(np.float32), np.uint32).sum())


def added(truth: Callable, size: float = 1.0) -> Task:
    return Task(lambda x, key: truth(x) + size * jax.random.normal(own_key(x, key)), truth)


def shared(truth: Callable) -> Task:
    """Points that are given the same key get the same noise."""
    return Task(lambda x, key: truth(x) + jax.random.normal(key), truth)


def multiplied(truth: Callable) -> Task:
    return Task(lambda x, key: truth(x) * (1 + jax.random.normal(own_key(x, key)) / 2), truth)


def skewed_shift(x: jax.Array, key: jax.Array) -> jax.Array:
    """Its best point on average is not its best point as a rule."""
    return sphere(x + 1 - jax.random.exponential(key, x.shape))


def minibatch(x: jax.Array, key: jax.Array) -> jax.Array:
    """Least squares on four fresh rows of data."""
    rows_key, noise_key = jax.random.split(key)
    misfits = jax.random.normal(rows_key, (4, DIM)) @ (x - SHIFT) + jax.random.normal(noise_key, (4,))
    return jnp.mean(misfits**2)


def pendulum(weights: jax.Array, key: jax.Array) -> jax.Array:
    """The cost of swinging up from a random state, by a policy with four hidden units."""
    hidden, output = weights[:16].reshape(4, 4), weights[16:]
    seconds = 0.05

    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        angle, speed = state
        seen = jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 8, 1])
        torque = 2 * jnp.tanh(output @ jnp.tanh(hidden @ seen))
        from_upright = (angle + np.pi) % (2 * np.pi) - np.pi
        cost = from_upright**2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = jnp.clip(speed + seconds * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return jnp.array([angle + seconds * speed, speed]), cost

    first = jax.random.uniform(key, (2,), minval=-1) * jnp.array([np.pi, 1])
    return jax.lax.scan(advance, first, length=100)[1].sum()


def mean_of(fun: Noisy, x: jax.Array, count: int = N_TRUE_DRAWS, key: jax.Array | None = None) -> jax.Array:
    keys = jax.random.split(jax.random.key(1) if key is None else key, count)
    return jax.vmap(functools.partial(fun, x))(keys).mean()


TASKS = {
    "sphere": added(sphere),
    "quiet sphere": added(sphere, size=0.001),
    "ellipsoid": added(ellipsoid),
    "rosenbrock": added(rosenbrock),
    "rastrigin": added(rastrigin),
    "rosenbrock, shared": shared(rosenbrock),
    "rastrigin, shared": shared(rastrigin),
    "ellipsoid, scaled": multiplied(ellipsoid),
    "skewed shift": Task(skewed_shift, sphere),
    "minibatch": Task(minibatch, sphere),
    "pendulum": Task(pendulum, functools.partial(mean_of, pendulum), dim=20, repeats=(1, 4)),
}


def ours(task: Task, budget: int, keys: jax.Array) -> gsa.Result:
    bounds = [(-task.half_width, task.half_width)] * task.dim
    solve = functools.partial(gsa.minimize, task.fun, bounds, noisy=True, max_evals=budget)
    return jax.jit(jax.vmap(lambda key: solve(key=key)))(keys)


def _generation(task: Task, repeats: int) -> Callable[[jax.Array, jax.Array], jax.Array]:
    def values(points: jax.Array, key: jax.Array) -> jax.Array:
        inside = jnp.clip(points, -task.half_width, task.half_width)
        return jax.vmap(lambda x: mean_of(task.fun, x, repeats, key))(inside)

    return values


def by_cma(task: Task, budget: int, keys: jax.Array, *, repeats: int) -> np.ndarray:
    import cma

    values = jax.jit(
        lambda points, key, count: _generation(task, repeats)(points, jax.random.fold_in(key, count))
    )
    answers = []
    for index, key in enumerate(keys):
        options = {"seed": index + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy(np.zeros(task.dim), task.half_width / 2, options)
        for count in range(budget // (repeats * search.popsize)):
            points = np.array(search.ask())
            outside = np.maximum(np.abs(points) - task.half_width, 0)
            penalties = np.sum(outside**2, axis=1)
            search.tell(list(points), (np.asarray(values(points, key, count)) + penalties).tolist())
            if search.stop().keys() & {"tolx", "tolfun", "conditioncov", "noeffectaxis", "noeffectcoord"}:
                break
        answers.append(search.result.xfavorite)  # The mean, in the function's coordinates.
    return np.array(answers)


@functools.cache
def _strategy(name: str, size: int, dim: int) -> tuple:
    from evosax import algorithms

    strategy = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(dim))
    return strategy, strategy.default_params


def by_evosax(task: Task, budget: int, keys: jax.Array, *, name: str, size: int, repeats: int) -> jax.Array:
    strategy, params = _strategy(name, size, task.dim)

    def generation(state: object, key: jax.Array) -> tuple[object, None]:
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        points, state = strategy.ask(ask_key, state, params)
        values = _generation(task, repeats)(points, noise_key)
        return strategy.tell(tell_key, points, values, state, params)[0], None

    def run(key: jax.Array) -> jax.Array:
        state = strategy.init(key, jnp.zeros(task.dim), params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, budget // (size * repeats)))
        return state.mean

    return jax.jit(jax.vmap(run))(keys)


def true_values(task: Task, answers: jax.Array) -> np.ndarray:
    inside = jnp.clip(jnp.asarray(answers, np.float32), -task.half_width, task.half_width)
    return np.nan_to_num(np.array([jax.jit(task.truth)(x) for x in inside]), nan=np.inf)


def compare(name: str, budget: int, keys: jax.Array, peers: list[str]) -> None:
    task = TASKS[name]
    results = ours(task, budget, keys)
    means = jax.lax.map(functools.partial(mean_of, task.fun, count=2**16), results.x)
    n_covered = np.sum(np.abs(results.fun - means) <= 2 * results.fun_stderr)
    row = f"{name:18}{budget:7}  gsa_jax {np.median(true_values(task, results.x)):<9.3g}"
    row += f" covered {n_covered:2} of {len(keys)}"

    def median(solve: Callable[..., jax.Array], **settings: object) -> float:
        tries = (solve(task, budget, keys, repeats=count, **settings) for count in task.repeats)
        return min(np.median(true_values(task, answers)) for answers in tries)

    if "cma" in peers:
        row += f"  cma {median(by_cma):<9.3g}"
    if "evosax" in peers:
        medians = {
            f"{strategy}, {size}": median(by_evosax, name=strategy, size=size)
            for strategy in STRATEGIES
            for size in POPULATIONS
        }
        best = min(medians, key=medians.get)
        row += f"  evosax {medians[best]:<9.3g} ({best})"
    print(row, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[500, 3000, 30_000])
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--peers", nargs="*", choices=["cma", "evosax"], default=["cma", "evosax"])
    options = parser.parse_args()
    keys = jax.vmap(jax.random.key)(FIRST_SEED + np.arange(options.keys))
    for name in options.tasks:
        for budget in options.budgets:
            compare(name, budget, keys, options.peers)


if __name__ == "__main__":
    main()
