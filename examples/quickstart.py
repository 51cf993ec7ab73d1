"""Thousands of chains find the one lowest of about 11^30 minima: first the paper's way, then the default."""

import time

import jax
import jax.numpy as jnp

import gsa_jax as gsa


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * (x - 1)) ** 2)


def main() -> None:
    print("Rastrigin's function in 30 dimensions. Its minimum is 0, at 1 in every coordinate.")
    for method in gsa.GSA(), gsa.Population():
        print(f"\n{type(method).__name__}, compiling...", flush=True)
        gsa.minimize(rastrigin, [(-5, 5)] * 30, method=method, n_steps=1)
        began = time.perf_counter()
        result = gsa.minimize(rastrigin, [(-5, 5)] * 30, method=method, target=1e-4, progress=True)
        print(result)
        print(f"{len(result.chains.fun):,} chains took {time.perf_counter() - began:.2f} s.")


if __name__ == "__main__":
    main()
