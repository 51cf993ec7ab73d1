"""Cold start, and cost and memory as the run grows. Each case gets a new process."""

import multiprocessing
import resource
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa
from benchmarks import baseline


def seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def cold_start(is_ours: bool) -> str:
    problem, key = gsa.problems.rastrigin(10), jax.random.key(0)
    if not is_ours:
        return (
            f"baseline's first call {seconds(lambda: baseline.build(problem.fun, 10, 4096, 120)(key)):.2f} s"
        )
    first, second = (seconds(lambda: gsa.minimize(problem.fun, problem.bounds)) for _ in range(2))
    return f"default first call {first:.2f} s, second {second:.2f} s"


def grown(method: gsa.GSA | gsa.Population, n_chains: int, dim: int) -> str:
    jnp.zeros(1).block_until_ready()
    bare, problem = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, gsa.problems.rastrigin(dim)

    def run(n_steps: int) -> gsa.Result:
        options = {"method": method, "n_chains": n_chains, "n_steps": n_steps, "polish": False}
        return gsa.minimize(problem.fun, problem.bounds, progress=False, **options)

    compiling = seconds(lambda: run(1)) - seconds(lambda: run(1))
    began = time.perf_counter()
    rate = run(max(2**31 // (n_chains * dim**2), 1)).nfev / (time.perf_counter() - began)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - bare) / 1e3
    case = f"{type(method).__name__}, {n_chains:,} chains, D = {dim}"
    return f"{case}: compile {compiling:.1f} s, {rate / 1e6:.3g} M/s, {memory:.0f} MB above bare JAX"


def watched() -> str:
    problem = gsa.problems.rastrigin(10)

    def run(**options: object) -> float:
        return seconds(lambda: gsa.minimize(problem.fun, problem.bounds, n_steps=12_000, **options))

    run(progress=False)
    ratios = [run(progress=True, callback=lambda _: None) / run(progress=False) for _ in range(21)]
    return f"with a bar and a callback, quartiles of the time ratio {np.percentile(ratios, [25, 50, 75])}"


def main() -> None:
    sizes = [(4096, 10), (65_536, 10), (1_048_576, 10), (1024, 1000)]
    cases = [(cold_start, (False,)), (cold_start, (True,)), (watched, ())]
    cases += [(grown, (method, *size)) for method in (gsa.GSA(), gsa.Population()) for size in sizes]
    for function, arguments in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(function, arguments), flush=True)


if __name__ == "__main__":
    main()
