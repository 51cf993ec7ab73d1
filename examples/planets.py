"""One planet or two? Compare the evidence of each model for a star's simulated radial velocities."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa

NOISE = 2.0  # In metres a second.
N_NIGHTS = 40
TRUTH = {"period": np.array([11.3, 47.0]), "speed": np.array([9.0, 3.0]), "phase": np.array([1.0, 4.0])}


def velocity(planets: dict, days: jax.Array) -> jax.Array:
    """Of a star whose planets have circular orbits."""
    angles = 2 * np.pi * days[:, None] / planets["period"] + planets["phase"]
    return jnp.sum(planets["speed"] * jnp.sin(angles), axis=1)


def negative_log_likelihood(planets: dict, days: jax.Array, measured: jax.Array) -> jax.Array:
    return -jax.scipy.stats.norm.logpdf(measured, velocity(planets, days), NOISE).sum()


def prior(n_planets: int) -> gsa.Bounds:
    """Periods of 3 to 200 days, evenly in their logarithm, and speeds of up to 20 metres a second."""
    ones = np.ones(n_planets)
    return gsa.Bounds(
        lower={"period": 3 * ones, "speed": 0 * ones, "phase": 0 * ones},
        upper={"period": 200 * ones, "speed": 20 * ones, "phase": 2 * np.pi * ones},
        log={"period": True},
        periodic={"phase": True},
    )


def main() -> None:
    rng = np.random.default_rng(0)
    days = rng.uniform(-60, 60, N_NIGHTS)
    measured = velocity(TRUTH, days) + NOISE * rng.normal(size=N_NIGHTS)

    models = {
        n_planets: gsa.sample(negative_log_likelihood, prior(n_planets), args=(days, measured), n_chains=2048)
        for n_planets in (1, 2)
    }
    for n_planets, samples in models.items():
        print(f"{n_planets}: log Z = {samples.log_z:.2f} +- {samples.log_z_error:.2f}. {samples.message}")

    n_planets = max(models, key=lambda n: models[n].log_z)
    odds = math.exp(models[2].log_z - models[1].log_z)
    print(f"The evidence favours {n_planets} planets. The odds of two against one are {odds:.0e}.")
    # The planets may come in either order.
    periods = np.sort(models[n_planets].x["period"], axis=1)
    for low, middle, high in np.percentile(periods, [16, 50, 84], axis=0).T:
        print(f"A period of {middle:.1f} days, from {low:.2f} to {high:.2f}")


if __name__ == "__main__":
    main()
