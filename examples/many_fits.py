"""Fit a damped wave to each of a thousand data sets, in one call under vmap."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa

TIMES = np.linspace(0, 5, 40)
BOUNDS = np.array([(0.5, 2), (0, 0.5), (1, 20)])  # Amplitude, decay and frequency.


def wave(params: jax.Array) -> jax.Array:
    return params[0] * jnp.exp(-params[1] * TIMES) * jnp.cos(params[2] * TIMES)


def residuals(params: jax.Array, observed: jax.Array) -> jax.Array:
    return wave(params) - observed


def fit(observed: jax.Array, key: jax.Array) -> gsa.Result:
    # The batch already fills the machine, so each fit needs few chains.
    return gsa.least_squares(residuals, BOUNDS, args=(observed,), key=key, n_chains=32, n_steps=8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000)
    count, rng = parser.parse_args().fits, np.random.default_rng(0)
    true = rng.uniform(*BOUNDS.T, (count, 3))
    observed = jax.vmap(wave)(true) + 0.05 * rng.normal(size=(count, len(TIMES)))
    results = jax.vmap(fit)(observed, jax.random.split(jax.random.key(0), count))
    good = np.sum(results.fun <= jnp.sum(jax.vmap(residuals)(true, observed) ** 2, axis=1))
    print(f"{good} of {count} fits are at least as good as the true parameters.")


if __name__ == "__main__":
    main()
