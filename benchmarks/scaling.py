"""Time and memory as a run grows. Each case gets a new process."""

import multiprocessing
import resource
import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import gsa_jax as gsa
from benchmarks import many_fits
from benchmarks.timing import seconds


def peak_kilobytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def grown(method: gsa.GSA | gsa.Population, n_chains: int, dim: int) -> str:
    jnp.zeros(1).block_until_ready()
    bare = peak_kilobytes()
    problem = gsa.problems.rastrigin(dim)

    def run(n_steps: int) -> gsa.Result:
        options = {"method": method, "n_chains": n_chains, "n_steps": n_steps, "polish": False}
        return gsa.minimize(problem.fun, problem.bounds, progress=False, **options)

    cold = seconds(lambda: run(n_steps=1))
    warm = seconds(lambda: run(n_steps=1))
    compiling = cold - warm
    n_steps = max(2**30 // (n_chains * dim**2), 1)
    began = time.perf_counter()
    rate = run(n_steps).nfev / (time.perf_counter() - began)
    memory = (peak_kilobytes() - bare) / 1e3
    case = f"{type(method).__name__}, {n_chains:,} chains, D = {dim}"
    return f"{case}: compile {compiling:.1f} s, {rate / 1e6:.3g} M/s, {memory:.0f} MB above bare JAX"


def fit(count: int) -> Callable[[], object]:
    x = np.linspace(0, 5, count)
    y = 2 * np.exp(-x / 3) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=count)
    return lambda: gsa.curve_fit(lambda x, a, b, c: a * jnp.exp(-b * x) + c, x, y, bounds=(0, 5))


def batch(count: int) -> Callable[[], object]:
    wave = many_fits.KINDS["damped_wave"]
    _, ys = many_fits.simulate(wave, count, seed=0)
    return lambda: many_fits.ours(wave, ys)


def spins(count: int, has_hub: bool = False) -> Callable[[], object]:
    """A ring, with a chord from each spin to a random other, or to the first."""
    rng = np.random.default_rng(0)
    sites = np.arange(count)
    others = np.append(np.roll(sites, 1), np.zeros_like(sites) if has_hub else rng.permutation(count))
    couplings = rng.choice([-1, 1], 2 * count)
    model = gsa.Ising(scipy.sparse.coo_array((couplings, (np.tile(sites, 2), others))))
    return lambda: gsa.minimize(model, n_steps=16, progress=False)


def tour(count: int) -> Callable[[], object]:
    x, y = np.random.default_rng(0).random((2, count))
    model = gsa.Tour(np.hypot(x[:, None] - x, y[:, None] - y))
    return lambda: gsa.minimize(model, n_steps=1000, polish=False, progress=False)


LARGE = {
    "A fit of 1,000 points": lambda: fit(1000),
    "A fit of 10,000 points": lambda: fit(10_000),
    "1,000 fits under vmap": lambda: batch(1000),
    "10,000 fits under vmap": lambda: batch(10_000),
    "100,000 spins, 16 steps": lambda: spins(100_000),
    "100,000 spins with a hub, 16 steps": lambda: spins(100_000, has_hub=True),
    "1,000,000 spins, 16 steps": lambda: spins(1_000_000),
    "1,000 cities, 1,000 steps": lambda: tour(1000),
    "10,000 cities, 1,000 steps": lambda: tour(10_000),
}


def large(name: str) -> str:
    jnp.zeros(1).block_until_ready()
    bare = peak_kilobytes()
    run = LARGE[name]()
    first = seconds(run)
    second = seconds(run)
    memory = (peak_kilobytes() - bare) / 1e3
    return f"{name}: first call {first:.1f} s, second {second:.2f} s, {memory:.0f} MB above bare JAX"


def main() -> None:
    sizes = [(4096, 10), (65_536, 10), (1_048_576, 10)]
    cases = [(large, (name,)) for name in LARGE]
    cases += [(grown, (method, *size)) for method in (gsa.GSA(), gsa.Population()) for size in sizes]
    for function, arguments in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(function, arguments), flush=True)


if __name__ == "__main__":
    main()
