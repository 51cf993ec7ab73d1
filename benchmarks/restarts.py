"""`Restarts` beside Adam and Optimistix under `vmap`, from the same starts.

Each call is cold, in a new process.
"""

import argparse
import json
import resource
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats

import gsa_jax as gsa
from benchmarks import models
from benchmarks.timing import FIRST_SEED, in_new_process, timed

# On the charges, the peer takes over five minutes.
MODELS = {name: build for name, build in models.MODELS.items() if name != "charges"}
FITS = "duffing", "recurrent", "network", "sensors", "ladder", "synthesizer", "tones", "predators"
N_STARTS = 1024
TOLERANCE = 1e-8  # Optimistix's.
MOST_STEPS = 1000

# A network has 8 inputs, two hidden layers of the given width, and one output.
WIDTHS = {"200": 10, "2000": 40, "20000": 136, "100000": 311}
N_INPUTS = 8
N_ROWS = 128
N_NETWORKS = 256
ADAM_STEPS = 500
RATE = 1e-2
NETWORK_ROUNDS = 3  # The median is reported, since these times are close.

Outcome = tuple[jax.Array, Any]  # Each start's value, and what else a user would keep.


def network(width: int) -> tuple[Callable, Callable]:
    """The function that draws a start, and the loss."""
    inputs = np.random.default_rng(0).normal(size=(N_ROWS, N_INPUTS)).astype(np.float32)
    targets = np.sin(inputs[:, :1] * inputs[:, 1:2]) + np.tanh(inputs[:, 2:].sum(axis=1, keepdims=True))
    shapes = (N_INPUTS, width), (width, width), (width, 1)

    def init(key: jax.Array) -> list:
        keys = jax.random.split(key, len(shapes))
        draw = jax.nn.initializers.lecun_normal()
        return [(draw(own, shape), jnp.zeros(shape[1])) for own, shape in zip(keys, shapes, strict=True)]

    def loss(layers: list) -> jax.Array:
        *hidden, (last_weights, last_bias) = layers
        signal = inputs
        for weights, bias in hidden:
            signal = jnp.tanh(signal @ weights + bias)
        return jnp.mean((signal @ last_weights + last_bias - targets) ** 2)

    return init, loss


def train(contender: str, size: str, count: int = N_NETWORKS, n_steps: int = ADAM_STEPS) -> Outcome:
    init, loss = network(WIDTHS[size])
    adam = optax.adam(RATE)
    key = jax.random.key(FIRST_SEED)
    if contender == "ours":
        method = gsa.Restarts(adam)
        result = gsa.minimize(loss, starts=init, key=key, n_chains=count, method=method, n_steps=n_steps)
        return result.chains.fun, result

    def update(carried: tuple, _: None) -> tuple[tuple, None]:
        layers, state = carried
        change, state = adam.update(jax.grad(loss)(layers), state)
        return (optax.apply_updates(layers, change), state), None

    def run(index: jax.Array) -> Outcome:
        layers = init(jax.random.fold_in(key, index))
        (layers, _), _ = jax.lax.scan(update, (layers, adam.init(layers)), length=n_steps)
        return loss(layers), layers

    return jax.jit(jax.vmap(run))(np.arange(count))


def descend(contender: str, kind: str, model: models.Model) -> Outcome:
    """Without bounds, since Optimistix takes none."""
    starts = np.random.default_rng(FIRST_SEED).uniform(model.lower, model.upper, (N_STARTS, len(model.lower)))
    function = model.residuals if kind == "fits" else model.loss
    if contender == "ours":
        solve = gsa.least_squares if kind == "fits" else gsa.minimize
        result = solve(lambda x: function(jnp.asarray(x)), starts=starts, method=gsa.Restarts())
        return result.chains.fun, result

    import optimistix as optx

    def run(start: jax.Array) -> Outcome:
        options = {"max_steps": MOST_STEPS, "throw": False}
        if kind == "fits":
            solver = optx.LevenbergMarquardt(TOLERANCE, TOLERANCE)
            solution = optx.least_squares(lambda x, _: function(x), solver, start, **options)
            return jnp.sum(solution.state.f_info.residual**2), solution.value
        solution = optx.minimise(lambda x, _: function(x), optx.BFGS(TOLERANCE, TOLERANCE), start, **options)
        return solution.state.f_info.f, solution.value

    return jax.jit(jax.vmap(run))(starts)


def many(contender: str, size: str) -> Outcome:
    """For the memory: a great many small starts, or large ones for a few steps."""
    if size == "10":
        problem = gsa.problems.rastrigin(10)
        result = gsa.minimize(problem.fun, problem.bounds, n_chains=100_000, method=gsa.Restarts())
        return result.chains.fun, result
    return train(contender, size, count=N_STARTS, n_steps=20)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(kind: str, name: str, contender: str) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", kind in ("models", "fits"))
    jnp.ones(3).block_until_ready()
    before = peak_megabytes()
    if kind in ("models", "fits"):
        seconds, (values, _) = timed(descend, contender, kind, MODELS[name]())
    else:
        seconds, (values, _) = timed(train if kind == "networks" else many, contender, name)
    values = np.nan_to_num(np.asarray(values, float), nan=1e300, posinf=1e300)
    return {"seconds": seconds, "megabytes": peak_megabytes() - before, "values": values.tolist()}


def compare(kind: str, name: str) -> float:
    """Prints each contender's row, and returns the peer's time over ours."""
    contenders = ("ours",) if (kind, name) == ("memory", "10") else ("ours", "peer")
    rounds = [
        [in_new_process("benchmarks.restarts", ["--one", kind, name, each]) for each in contenders]
        for _ in range(NETWORK_ROUNDS if kind == "networks" else 1)
    ]
    runs = [sorted(own, key=lambda run: run["seconds"])[len(own) // 2] for own in zip(*rounds, strict=True)]
    best = min(min(run["values"]) for run in runs)
    for contender, run in zip(contenders, runs, strict=True):
        values = np.array(run["values"])
        n_best = np.sum(values <= best + 1e-4 * abs(best) + 1e-9)
        print(
            f"{kind:9}{name:16}{contender} {run['seconds']:6.1f} s {run['megabytes']:6.0f} MB, "
            f"best {values.min():<11.5g} from {n_best:4} starts, median {np.median(values):.5g}",
            flush=True,
        )
    return runs[-1]["seconds"] / runs[0]["seconds"]


def main() -> None:
    names = {"networks": ["200", "2000", "20000"], "models": MODELS, "fits": FITS, "memory": ["10", "100000"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=names, default=list(names))
    parser.add_argument("--names", nargs="+", help="only these sizes or models")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(*options.one)))
        return
    for kind in options.kinds:
        ratios = [compare(kind, name) for name in names[kind] if name in (options.names or names[kind])]
        print(f"{kind}: the peer takes {scipy.stats.gmean(ratios):.2f} times as long", flush=True)


if __name__ == "__main__":
    main()
