"""Gset's cuts and Gaussian spin glasses, beside `dwave-samplers` and `openjij`."""

import argparse
import functools
import itertools
import multiprocessing
import os
from multiprocessing.pool import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import gsa_jax as gsa
from benchmarks.timing import timed

# The best known cuts.
BEST = {
    "G1": 11624,
    "G11": 564,
    "G22": 13359,
    "G43": 6660,
    "G48": 6000,
    "G14": 3064,
    "G35": 7687,
    "G51": 3848,
}
LARGE = {"G55": 10299, "G57": 3494, "G70": 9595, "G72": 7008}
HARD = "G14", "G35", "G51"  # On these, `cuts` aims a little below the best known.
CORES = len(os.sched_getaffinity(0))
RACE_READS = 20
RACE_SWEEPS = 1000
Graphs = dict[str, scipy.sparse.coo_array]


class Race(NamedTuple):
    cut: float  # What the peer found.
    their_seconds: float
    our_seconds: float


def read_edges(path: Path) -> scipy.sparse.coo_array:
    size = int(path.read_text().split()[0])
    rows, columns, weights = np.loadtxt(path, int, skiprows=1).T
    return scipy.sparse.coo_array((weights, (rows - 1, columns - 1)), (size, size))


def peer(
    name: str, couplings: scipy.sparse.coo_array, fields: np.ndarray, reads: int, sweeps: int, seed: int
) -> tuple[float, float]:
    """Seconds on one core, and the lowest energy."""
    import dimod
    import openjij
    from dwave.samplers import SimulatedAnnealingSampler

    quadratic = couplings.row, couplings.col, couplings.data.astype(float)
    bqm = dimod.BQM.from_numpy_vectors(fields, quadratic, 0, "SPIN")
    if name == "dwave":
        sampler = SimulatedAnnealingSampler()
        options = {"seed": seed}
    else:
        sampler = openjij.SASampler()
        options = {"sparse": True}
    seconds, samples = timed(sampler.sample, bqm, num_reads=reads, num_sweeps=sweeps, **options)
    return seconds, samples.first.energy


def on_all_cores(
    pool: Pool, name: str, couplings: scipy.sparse.coo_array, fields: np.ndarray, reads: int, sweeps: int
) -> tuple[float, float]:
    counts = [len(part) for part in np.array_split(range(reads), min(CORES, reads))]
    shares = [(name, couplings, fields, count, sweeps, seed) for seed, count in enumerate(counts)]
    seconds, energies = zip(*pool.starmap(peer, shares), strict=True)
    return max(seconds), min(energies)


def first_call(model: gsa.MaxCut | gsa.Ising) -> float:
    """The seconds of a call of one step, which compiles the model's program."""
    return timed(gsa.minimize, model, n_steps=1)[0]


def time_to(model: gsa.MaxCut, target: float, seeds: range, max_time: float) -> float:
    """The median. A miss counts as infinite."""
    runs = [timed(gsa.minimize, model, target=target, max_time=max_time, key=key) for key in seeds]
    return np.median([seconds if result.success else np.inf for seconds, result in runs])


def race(graphs: Graphs, seeds: range, pool: Pool) -> None:
    """Each peer makes a fixed number of reads and sweeps, and we are timed to the cut that it found."""
    print(
        "graph, first call s, M proposals/s for each core: ours, dwave's; for each peer: its cut, its s, "
        "our s"
    )
    ratios = []
    for name in BEST:
        edges = graphs[name]
        size = edges.shape[0]
        model = gsa.MaxCut(edges)
        first = first_call(model)
        seconds, result = timed(gsa.minimize, model, n_steps=256)
        races = {}
        for sampler in "dwave", "openjij":
            theirs, energy = on_all_cores(pool, sampler, edges, np.zeros(size), RACE_READS, RACE_SWEEPS)
            cut = (edges.sum() - energy) / 2
            races[sampler] = Race(cut, theirs, time_to(model, -cut, seeds, max_time=10))
        our_rate = result.nfev / seconds / CORES / 1e6
        dwave_rate = RACE_READS * RACE_SWEEPS * size / races["dwave"].their_seconds / CORES / 1e6
        least_speedup = min(one.their_seconds / one.our_seconds for one in races.values())
        ratios.append((our_rate / dwave_rate, least_speedup))
        cells = (f"{cut:8.0f}{theirs:7.3f}{ours:7.3f}" for cut, theirs, ours in races.values())
        print(f"{name:4}{first:5.1f}{our_rate:6.0f}{dwave_rate:4.0f}", *cells, flush=True)
    proposals, speedup = np.median(ratios, axis=0)
    print(f"Median ratios: proposals {proposals:.1f}, time against the better peer {speedup:.1f}")


def cuts(graphs: Graphs, seeds: range, pool: Pool) -> None:
    for name in BEST:
        model = gsa.MaxCut(graphs[name])
        if name in HARD:
            rules = {"target": -0.9985 * BEST[name], "max_time": 30}
        else:
            rules = {"target": -BEST[name], "max_time": 5}
        gsa.minimize(model, n_steps=1)  # Compiles.
        runs = [timed(gsa.minimize, model, key=key, **rules) for key in seeds]
        outcomes = (f"{-result.fun:.0f} in {seconds:.2f} s," for seconds, result in runs)
        print(f"{name:4} best known {BEST[name]}:", *outcomes, flush=True)


def glass(size: int, degree: float) -> tuple[scipy.sparse.coo_array, np.ndarray]:
    rng = np.random.default_rng(size)
    couplings = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < degree / size), 1)
    return scipy.sparse.coo_array(couplings), rng.normal(size=size)


def glasses(graphs: Graphs, seeds: range, pool: Pool) -> None:
    states = np.array(list(itertools.product([-1, 1], repeat=18)))
    for degree in 4, 18:
        couplings, fields = glass(18, degree)
        ground = np.min(np.sum(states @ couplings * states, axis=1) + states @ fields)
        found = [gsa.minimize(gsa.Ising(couplings, fields), key=key).fun for key in seeds]
        n_solved = np.isclose(found, ground).sum()
        print(f"18 spins, degree {degree}: the ground state in {n_solved} of {len(seeds)}")
    for size, degree in (1000, 6), (4000, 6), (1000, 1000):
        couplings, fields = glass(size, degree)
        model = gsa.Ising(couplings, fields)
        first = first_call(model)
        theirs, energy = on_all_cores(pool, "dwave", couplings, fields, reads=20, sweeps=5000)
        found = [gsa.minimize(model, max_time=theirs / 5, key=key).fun for key in seeds]
        print(
            f"{size} spins, degree {degree}: dwave {energy:.2f} in {theirs:.2f} s; in a fifth of that",
            np.round(found, 2),
            f"first call {first:.1f} s",
            flush=True,
        )


def large(graphs: Graphs, seeds: range, pool: Pool) -> None:
    """Nine seconds of annealing, so that the polish ends within ten."""
    for name, best in LARGE.items():
        model = gsa.MaxCut(graphs[name])
        first = first_call(model)
        runs = [timed(gsa.minimize, model, max_time=9, key=key, progress=False) for key in seeds]
        outcomes = (
            f"{100 * (1 + result.fun / best):.2f}% short in {seconds:.1f} s," for seconds, result in runs
        )
        print(name, *outcomes, f"first call {first:.1f} s", flush=True)


def dense(graphs: Graphs, seeds: range, pool: Pool) -> None:
    model = gsa.Ising(np.triu(np.random.default_rng(0).normal(size=(2000, 2000)), 1))
    print(f"A dense glass of 2,000 spins: first call {first_call(model):.1f} s")
    for seconds in 2, 4:
        found = [gsa.minimize(model, max_time=seconds, key=key, progress=False).fun for key in seeds]
        print(f"The mean energy in {seconds} s: {np.mean(found):.0f}", flush=True)


def acceptance(graphs: Graphs, seeds: range, pool: Pool) -> None:
    print("The mean cut after 32 steps, at q_accept = -5, -1, 0, 1 and 1.5")
    for name in "G14", "G22", "G35":
        solve = functools.partial(gsa.minimize, gsa.MaxCut(graphs[name]), n_steps=32)
        means = (
            np.mean([-solve(method=gsa.Population(q_accept=q), key=key).fun for key in seeds])
            for q in (-5, -1, 0, 1, 1.5)
        )
        print(name, *(f"{mean:.1f}" for mean in means), flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (race, cuts, glasses, large, dense, acceptance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds gset/G*.txt")
    options = parser.parse_args()
    graphs = {name: read_edges(options.data / "gset" / f"{name}.txt") for name in BEST | LARGE}
    os.environ["OMP_NUM_THREADS"] = "1"  # The peers get a process for each core.
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        # Loads the peers' modules in each process.
        on_all_cores(pool, "dwave", graphs["G11"], np.zeros(800), RACE_READS, RACE_SWEEPS)
        for part in options.parts:
            parts[part](graphs, range(1000, 1000 + options.seeds), pool)


if __name__ == "__main__":
    main()
