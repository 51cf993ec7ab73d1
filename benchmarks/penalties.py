"""QUBOs whose rules are penalties, in a second each, beside the annealer and tabu of `dwave-samplers`."""

import argparse
import multiprocessing
import multiprocessing.pool
import os
import time
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

import gsa_jax as gsa

CORES = len(os.sched_getaffinity(0))
Generator = np.random.Generator


def penalty(rows: ArrayLike, totals: ArrayLike) -> np.ndarray:
    """The sum of the squares of `rows @ x - totals`, less its constant."""
    rows = np.atleast_2d(np.asarray(rows, float))
    return rows.T @ rows - 2 * np.diag(np.broadcast_to(totals, len(rows)) @ rows)


def one_hot(n_groups: int, size: int) -> np.ndarray:
    return penalty(np.repeat(np.eye(n_groups), size, axis=1), 1)


def permutation(n: int) -> np.ndarray:
    return one_hot(n, n) + penalty(np.tile(np.eye(n), n), 1)


def assignment(rng: Generator, n: int) -> np.ndarray:
    return np.diag(rng.integers(1, 100, n * n)) + 100 * permutation(n)


def salesman(rng: Generator, n: int) -> np.ndarray:
    places = rng.random((n, 2)) @ [1, 1j]
    lengths = np.rint(100 * np.abs(places[:, None] - places))
    follows = np.roll(np.eye(n), 1, axis=1)
    return np.kron(follows, lengths) + lengths.max() * permutation(n)


def random_edges(rng: Generator, n: int, degree: float) -> np.ndarray:
    return np.triu(rng.random((n, n)) < degree / n, 1)


def colouring(rng: Generator, n: int) -> np.ndarray:
    planted = np.arange(n) % 3
    edges = random_edges(rng, n, degree=6.75) & (planted[:, None] != planted)
    return np.kron(edges, np.eye(3)) + 4 * one_hot(n, 3)


def independent_set(rng: Generator, n: int) -> np.ndarray:
    return 1000.0 * random_edges(rng, n, degree=5) - np.diag(rng.integers(1, 20, n))


def knapsack(rng: Generator, n: int) -> np.ndarray:
    values, weights = rng.integers(10, 100, (2, n))
    capacity = int(weights.sum()) // 2
    slack = 2 ** np.arange(capacity.bit_length())
    slack[-1] = capacity - slack[:-1].sum()
    misses_capacity = penalty(np.append(weights, slack), capacity)
    gains = np.diag(np.pad(values, (0, len(slack))))
    return values.max() * misses_capacity - gains


def portfolio(rng: Generator, n: int) -> np.ndarray:
    exposures = rng.normal(scale=0.1, size=(n, 4))
    risks = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, n))
    return risks - np.diag(rng.uniform(0.02, 0.2, n)) + penalty(np.ones(n), n // 5)


def pinned_lattice(rng: Generator, side: int) -> np.ndarray:
    ring = np.roll(np.eye(side), 1, axis=1)
    bonds = np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring)
    couplings = bonds * rng.choice([-1, 1], bonds.shape)
    pins = np.where(np.arange(side**2) < 4, 2000, 0)
    return 4 * couplings + np.diag(pins - 2 * (couplings + couplings.T).sum(axis=1))


SIZES: dict[Callable[[Generator, int], np.ndarray], tuple[int, ...]] = {
    assignment: (8, 15, 24),
    salesman: (8, 12, 20),
    colouring: (50, 100, 250),
    independent_set: (75, 150, 500),
    knapsack: (15, 30, 80),
    portfolio: (30, 60, 150),
    pinned_lattice: (10, 20, 32),
}


def peer(name: str, matrix: np.ndarray, seconds: float, seed: int) -> float:
    """The lowest energy on one core. The annealer makes reads of 1,000 sweeps until the time is up."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

    bqm = dimod.BQM(matrix, "BINARY")
    if name == "tabu":
        return TabuSampler().sample(bqm, timeout=int(1000 * seconds), seed=seed).first.energy
    end = time.monotonic() + seconds
    options = {"num_reads": 2000, "seed": seed, "interrupt_function": lambda: time.monotonic() > end}
    return SimulatedAnnealingSampler().sample(bqm, **options).first.energy


def on_all_cores(pool: multiprocessing.pool.Pool, name: str, matrix: np.ndarray, seconds: float) -> float:
    return min(pool.starmap(peer, [(name, matrix, seconds, seed) for seed in range(CORES)]))


def ours(matrix: np.ndarray, seconds: float, seed: int, *, x64: bool) -> float:
    with jax.enable_x64(x64):
        return float(gsa.minimize(gsa.QUBO(matrix), max_time=seconds, key=seed).fun)


def compare(
    pool: multiprocessing.pool.Pool,
    build: Callable[[Generator, int], np.ndarray],
    seeds: range,
    seconds: float,
) -> None:
    """Prints the energies for each size and seed of one kind, and how often we beat the better peer."""
    outcomes = []
    for size in SIZES[build]:
        for seed in seeds:
            matrix = build(np.random.default_rng(seed), size)
            found = [ours(matrix, seconds, seed, x64=x64) for x64 in (False, True)]
            theirs = [on_all_cores(pool, name, matrix, seconds) for name in ("annealer", "tabu")]
            print(f"{build.__name__:16}{size:4}{seed:5}", *(f"{value:16.10g}" for value in found + theirs))
            outcomes += [np.sign(round(min(theirs) - value, 9)) for value in found]
    ahead, level, behind = (outcomes.count(sign) for sign in (1, 0, -1))
    print(f"{build.__name__}: ahead in {ahead} runs, level in {level}, behind in {behind}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=1.0)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # The peers get a process for each core.
    print("kind, size, seed; ours with x64 off and on; the annealer and tabu search")
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for build in SIZES:
            compare(pool, build, range(1000, 1000 + options.seeds), options.seconds)


if __name__ == "__main__":
    main()
