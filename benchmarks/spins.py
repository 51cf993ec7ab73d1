"""Gset's cuts and Gaussian spin glasses, beside `dwave-samplers` and `openjij`."""

import argparse
import functools
import itertools
import multiprocessing
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import gsa_jax as gsa
from benchmarks.timing import timed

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
HARD = "G14", "G35", "G51"
CORES = len(os.sched_getaffinity(0))


def read_edges(path: Path) -> scipy.sparse.coo_array:
    size, (rows, columns, weights) = int(path.read_text().split()[0]), np.loadtxt(path, int, skiprows=1).T
    return scipy.sparse.coo_array((weights, (rows - 1, columns - 1)), (size, size))


def peer(
    name: str, couplings: Any, fields: np.ndarray, reads: int, sweeps: int, seed: int
) -> tuple[float, float]:
    """Seconds on one core, and the lowest energy."""
    import dimod
    import openjij
    from dwave.samplers import SimulatedAnnealingSampler

    bqm = dimod.BQM.from_numpy_vectors(
        fields, (couplings.row, couplings.col, couplings.data.astype(float)), 0, "SPIN"
    )
    sampler, options = (
        (SimulatedAnnealingSampler(), {"seed": seed})
        if name == "dwave"
        else (openjij.SASampler(), {"sparse": True})
    )
    seconds, samples = timed(sampler.sample, bqm, num_reads=reads, num_sweeps=sweeps, **options)
    return seconds, samples.first.energy


def on_all_cores(
    pool: Any, name: str, couplings: Any, fields: np.ndarray, reads: int, sweeps: int
) -> tuple[float, float]:
    shares = [(name, couplings, fields, reads // CORES, sweeps, seed) for seed in range(CORES)]
    seconds, energies = zip(*pool.starmap(peer, shares), strict=True)
    return max(seconds), min(energies)


def time_to(model: Any, target: float, seeds: range, seconds: float, **options: Any) -> float:
    """The median. A miss counts as infinite."""
    runs = [timed(gsa.minimize, model, target=target, max_time=seconds, key=key, **options) for key in seeds]
    return np.median([seconds if result.success else np.inf for seconds, result in runs])


def race(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
    """Each peer makes 20 reads of 1,000 sweeps, and we are timed to the cut that it found."""
    print(
        "graph, first call s, M proposals/s for each core: ours, dwave's; for each peer: its cut, its s, "
        "our s"
    )
    ratios = []
    for name in BEST:
        edges = graphs[name]
        model, size, cells = gsa.MaxCut(edges), edges.shape[0], []
        first = timed(gsa.minimize, model, n_steps=1)[0]
        seconds, result = timed(gsa.minimize, model, n_steps=256)
        for sampler in "dwave", "openjij":
            theirs, energy = on_all_cores(pool, sampler, edges, np.zeros(size), 20, 1000)
            cut = (edges.sum() - energy) / 2
            cells.append((cut, theirs, time_to(model, -cut, seeds, 10)))
        rates = result.nfev / seconds / CORES / 1e6, 20_000 * size / cells[0][1] / CORES / 1e6
        ratios.append((rates[0] / rates[1], min(theirs / ours for _, theirs, ours in cells)))
        print(
            f"{name:4}{first:5.1f}{rates[0]:6.0f}{rates[1]:4.0f}",
            *("{:8.0f}{:7.3f}{:7.3f}".format(*cell) for cell in cells),
            flush=True,
        )
    print(
        "Median ratios: proposals {:.1f}, time against the better peer {:.1f}".format(
            *np.median(ratios, axis=0)
        )
    )


def cuts(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
    for name in BEST:
        edges = graphs[name]
        model = gsa.MaxCut(edges)
        rules = (
            {"target": -0.9985 * BEST[name], "max_time": 30}
            if name in HARD
            else {"target": -BEST[name], "max_time": 5}
        )
        gsa.minimize(model, n_steps=1)
        runs = [timed(gsa.minimize, model, key=key, **rules) for key in seeds]
        print(
            f"{name:4} best known {BEST[name]}:",
            *(f"{-result.fun:.0f} in {seconds:.2f} s," for seconds, result in runs),
            flush=True,
        )


def glass(size: int, degree: float) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(size)
    couplings = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < degree / size), 1)
    return scipy.sparse.coo_array(couplings), rng.normal(size=size)


def glasses(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
    states = np.array(list(itertools.product([-1, 1], repeat=18)))
    for degree in 4, 18:
        couplings, fields = glass(18, degree)
        ground = np.min(np.sum(states @ couplings * states, axis=1) + states @ fields)
        found = [gsa.minimize(gsa.Ising(couplings, fields), key=key).fun for key in seeds]
        print(
            f"18 spins, degree {degree}: the ground state in {np.isclose(found, ground).sum()} of "
            f"{len(seeds)}"
        )
    for size, degree in (1000, 6), (4000, 6), (1000, 1000):
        couplings, fields = glass(size, degree)
        model = gsa.Ising(couplings, fields)
        first, (theirs, energy) = (
            timed(gsa.minimize, model, n_steps=1)[0],
            on_all_cores(pool, "dwave", couplings, fields, 20, 5000),
        )
        found = [gsa.minimize(model, max_time=theirs / 5, key=key).fun for key in seeds]
        print(
            f"{size} spins, degree {degree}: dwave {energy:.2f} in {theirs:.2f} s; in a fifth of that",
            np.round(found, 2),
            f"first call {first:.1f} s",
            flush=True,
        )


def large(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
    """Nine seconds of annealing, so that the polish ends within ten."""
    for name, best in LARGE.items():
        model = gsa.MaxCut(graphs[name])
        first = timed(gsa.minimize, model, n_steps=1)[0]
        runs = [timed(gsa.minimize, model, max_time=9, key=key, progress=False) for key in seeds]
        outcomes = (
            f"{100 * (1 + result.fun / best):.2f}% short in {seconds:.1f} s," for seconds, result in runs
        )
        print(name, *outcomes, f"first call {first:.1f} s", flush=True)


def dense(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
    model = gsa.Ising(np.triu(np.random.default_rng(0).normal(size=(2000, 2000)), 1))
    print(f"A dense glass of 2,000 spins: first call {timed(gsa.minimize, model, n_steps=1)[0]:.1f} s")
    for seconds in 2, 4:
        found = [gsa.minimize(model, max_time=seconds, key=key, progress=False).fun for key in seeds]
        print(f"The mean energy in {seconds} s: {np.mean(found):.0f}", flush=True)


def acceptance(graphs: dict[str, Any], seeds: range, pool: Any) -> None:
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
        on_all_cores(pool, "dwave", graphs["G11"], np.zeros(800), 20, 1000)  # Loads their modules.
        for part in options.parts:
            parts[part](graphs, range(1000, 1000 + options.seeds), pool)


if __name__ == "__main__":
    main()
