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
    """The baseline's first call, ours, and ours on a new closure. With a cache, the baseline is left out."""
    jnp.ones(3).block_until_ready()
    fun = quartic(np.zeros(4, np.float32), tilt=5.0)
    other_fun = quartic(np.ones(4, np.float32), tilt=4.0)
    if cache:
        plain = np.nan
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    else:
        plain = seconds(lambda: baseline.build(fun, dim=4, n_chains=4096, n_steps=10)(jax.random.key(0)))
    first = seconds(lambda: gsa.minimize(fun, [(-5, 5)] * 4))
    new_closure = seconds(lambda: gsa.minimize(other_fun, [(-5, 5)] * 4))
    return [plain, first, new_closure]


def in_new_process(cache: str | None) -> list[float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(calls, (cache,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    count = parser.parse_args().rounds
    rounds = []
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(cache)  # Fills the cache.
        for _ in range(count):
            without_cache = in_new_process(cache=None)
            _, with_cache, _ = in_new_process(cache)
            rounds.append([*without_cache, with_cache])
    plain, first, closure, cached = np.array(rounds).T
    print(f"JAX {jax.__version__}, medians. The baseline's first call: {np.median(plain):.2f} s")
    for name, times, against in (
        ("First call", first, plain),
        ("With a warm cache", cached, plain),
        ("A new closure", closure, first),
    ):
        print(f"{name}: {np.median(times):.3f} s, ratio {np.median(times / against):.2f}")


if __name__ == "__main__":
    main()
