"""A round of deliveries in which each stop has a time window, which a plain tour solver cannot express."""

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(0, 30, (16, 2))  # The first is the depot.
MINUTES = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
# Windows around the times of one arbitrary round, so that some round meets them all.
ARRIVALS = np.append(0, np.cumsum(np.diagonal(MINUTES, 1)))
OPENS = ARRIVALS - 50
CLOSES = ARRIVALS + 50


def drive(order: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The minutes of driving, and how late each of the stops 1, 2, ... is reached in this order."""
    stops = order + 1
    legs = jnp.asarray(MINUTES)[jnp.pad(stops, (1, 0)), jnp.pad(stops, (0, 1))]

    def visit(clock: jax.Array, stop: tuple) -> tuple[jax.Array, jax.Array]:
        leg, opens, closes = stop
        return jnp.maximum(clock + leg, opens), clock + leg - closes

    minutes = legs.sum()
    schedule = legs[:-1], jnp.asarray(OPENS)[stops], jnp.asarray(CLOSES)[stops]
    _, lateness = jax.lax.scan(visit, 0.0, schedule)
    return minutes, lateness


def main() -> None:
    shortest = gsa.minimize(gsa.Tour(MINUTES)).x[1:] - 1
    on_time = gsa.Constraint(lambda order: drive(order)[1], upper=0)
    orders = gsa.Permutation(len(PLACES) - 1)
    punctual = gsa.minimize(lambda order: drive(order)[0], orders, constraints=on_time).x
    for name, order in ("The shortest tour", shortest), ("With the windows", punctual):
        minutes, lateness = drive(order)
        print(f"{name}: {minutes:.0f} minutes, {np.sum(lateness > 0)} late, by way of {order + 1}")


if __name__ == "__main__":
    main()
