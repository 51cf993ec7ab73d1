"""Evaluations per second beside the plain baseline, a C ceiling, SciPy, pygmo and evosax.

The workload: 4,096 chains in float32 on [-5, 5]^D, sequential Mantegna moves, no polish. Contenders
take turns, so that a noisy machine treats them alike.
"""

import argparse
import importlib.util
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gsa_jax as gsa
from benchmarks.timing import seconds

CHAINS = 4096
ROUNDS = 5  # Timed, after one that compiles.
WORKLOAD = [("quartic", 4), ("quartic", 30), ("rastrigin", 10), ("rastrigin", 30)]
C_FLAGS = "-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp"
Rate = Callable[[], float]  # Runs a contender once, and returns its evaluations per second.


def objective(name: str, xp: ModuleType = jnp) -> Callable:
    if name == "quartic":
        return lambda x: xp.sum((x * x - 8) ** 2 + 5 * x)
    return lambda x: xp.sum(x * x - 10 * xp.cos(2 * xp.pi * x) + 10)


def rate_of(run: Callable[[], int]) -> Rate:
    """From a function that returns how many evaluations it made."""

    def rate() -> float:
        began = time.perf_counter()
        return run() / (time.perf_counter() - began)

    return rate


def rate_of_jitted(run: Callable[[jax.Array], jax.Array], n_evals: int) -> Rate:
    """From a function of a key that makes a known number of evaluations."""

    def evaluate() -> int:
        run(jax.random.key(0)).block_until_ready()
        return n_evals

    return rate_of(evaluate)


def ours(name: str, dim: int, method: gsa.GSA | gsa.Population) -> Rate:
    fun = objective(name)
    options = {"method": method, "n_chains": CHAINS, "n_steps": 4800 // dim, "polish": False}
    return rate_of(lambda: gsa.minimize(fun, [(-5, 5)] * dim, progress=False, **options).nfev)


def baseline(name: str, dim: int, file: Path) -> Rate:
    spec = importlib.util.spec_from_file_location("baseline", file)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    n_steps = 1200 // dim
    run = module.build(objective(name), dim, CHAINS, n_steps)
    return rate_of_jitted(run, n_evals=CHAINS * n_steps * dim)


def ceiling(name: str, dim: int, file: Path, folder: Path) -> Rate:
    program = folder / f"{name}{dim}"
    command = ["gcc", *C_FLAGS, f"-DDIM={dim}", f"-D{name.upper()}", file, "-lm", "-o", program]
    subprocess.run(command, check=True)
    return lambda: float(subprocess.check_output(program).split()[0])


def with_scipy(name: str, dim: int) -> Rate:
    options = {"maxfun": 4000, "no_local_search": True}
    fun = objective(name, np)
    return rate_of(lambda: scipy.optimize.dual_annealing(fun, [(-5, 5)] * dim, **options).nfev)


def with_pygmo(name: str, dim: int) -> Rate | None:
    import pygmo

    if name != "rastrigin":  # Only its built-in problems run in C++.
        return None
    algorithm = pygmo.algorithm(pygmo.simulated_annealing(n_T_adj=100, n_range_adj=10, bin_size=20))
    return rate_of(lambda: algorithm.evolve(pygmo.population(pygmo.rastrigin(dim), 1)).problem.get_fevals())


def with_evosax(name: str, dim: int) -> Rate:
    from evosax.algorithms import SimulatedAnnealing

    n_steps = 100
    strategy = SimulatedAnnealing(population_size=CHAINS, solution=jnp.zeros(dim))
    params = strategy.default_params

    def step(state: object, key: jax.Array) -> tuple[object, None]:
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        values = jax.vmap(objective(name))(points)
        return strategy.tell(tell_key, points, values, state, params)[0], None

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        state = strategy.init(key, jnp.ones(dim), params)
        state, _ = jax.lax.scan(step, state, jax.random.split(key, n_steps))
        return state.best_fitness

    return rate_of_jitted(run, n_evals=CHAINS * n_steps)


def main() -> None:
    here = Path(__file__).parent
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--baseline", type=Path, default=here / "baseline.py", help="a file with the same build()"
    )
    parser.add_argument(
        "--ceiling", type=Path, default=here / "ceiling.c", help="a C file with the same macros"
    )
    parser.add_argument("--peers", action="store_true", help="also SciPy, pygmo and evosax")
    options = parser.parse_args()
    table = {}
    first_calls = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, dim in WORKLOAD:
            contenders = {
                "GSA": ours(name, dim, gsa.GSA()),
                "Population": ours(name, dim, gsa.Population()),
                "baseline": baseline(name, dim, options.baseline),
                "C ceiling": ceiling(name, dim, options.ceiling, Path(folder)),
            }
            if options.peers:
                contenders |= {
                    "SciPy": with_scipy(name, dim),
                    "pygmo": with_pygmo(name, dim),
                    "evosax": with_evosax(name, dim),
                }
            for label, rate in contenders.items():
                if rate:
                    first_calls.setdefault(label, []).append(seconds(rate))
            rounds = [[rate() if rate else np.nan for rate in contenders.values()] for _ in range(ROUNDS)]
            for label, median in zip(contenders, np.median(rounds, axis=0), strict=True):
                table.setdefault(label, []).append(median)
    print(f"JAX {jax.__version__}, millions a second on {WORKLOAD}, then GSA's geometric mean ratio")
    for label, rates in table.items():
        ratio = np.exp(np.nanmean(np.log(np.divide(table["GSA"], rates))))
        print(f"{label:12}", *(f"{rate / 1e6:8.3g}" for rate in rates), f"{ratio:10.2f}")
    for label, times in first_calls.items():
        print(f"{label}'s first call: a median {np.median(times):.1f} s")


if __name__ == "__main__":
    main()
