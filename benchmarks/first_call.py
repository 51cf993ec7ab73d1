"""The first call, against the baseline's. Each round gets new processes."""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa
from benchmarks import baseline
from benchmarks.timing import seconds


def quartic(shift: np.ndarray, tilt: float) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.sum(((x - shift) ** 2 - 8) ** 2 + tilt * x)


def calls(cache: str | None) -> list[float]:
    """The baseline's first call, ours, and ours on a new closure. With a cache, only ours uses it."""
    jnp.ones(3).block_until_ready()
    funs = quartic(np.zeros(4, np.float32), 5.0), quartic(np.ones(4, np.float32), 4.0)
    times = [np.nan if cache else seconds(lambda: baseline.build(funs[0], 4, 4096, 10)(jax.random.key(0)))]
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return times + [seconds(lambda fun=fun: gsa.minimize(fun, [(-5, 5)] * 4)) for fun in funs]


def in_new_process(cache: str | None) -> list[float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(calls, (cache,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    count = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(cache)
        plain, first, closure, cached = np.array(
            [[*in_new_process(None), in_new_process(cache)[1]] for _ in range(count)]
        ).T
    print(f"JAX {jax.__version__}, medians. The baseline's first call: {np.median(plain):.2f} s")
    for name, times, against in (
        ("First call", first, plain),
        ("With a warm cache", cached, plain),
        ("A new closure", closure, first),
    ):
        print(f"{name}: {np.median(times):.3f} s, ratio {np.median(times / against):.2f}")


if __name__ == "__main__":
    main()
