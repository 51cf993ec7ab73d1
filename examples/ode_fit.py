"""Fit a Van der Pol oscillator with Diffrax. Each wrong number of cycles is a minimum that traps Adam."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import gsa_jax as gsa

TIMES = np.linspace(0, 12, 48)
TRUE = {"frequency": 3.7, "damping": 0.6}
GUESS = {"frequency": 1.5, "damping": 1.0}


def simulate(params: dict) -> jax.Array:
    def field(t: jax.Array, y: jax.Array, _: None) -> jax.Array:
        position, speed = y
        acceleration = params["damping"] * (1 - position**2) * speed - params["frequency"] ** 2 * position
        return jnp.stack([speed, acceleration])

    # Fixed steps keep all chains in step. throw=False turns a failed solve into inf, which is left behind.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Heun(),
        t0=0,
        t1=12,
        dt0=0.05,
        y0=jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=TIMES),
        max_steps=256,
        throw=False,
    )
    return solution.ys[:, 0]


def loss(params: dict, observed: jax.Array) -> jax.Array:
    return jnp.mean((simulate(params) - observed) ** 2)


class Descent(NamedTuple):
    params: dict
    adam_state: optax.OptState


@jax.jit
def descend(params: dict, observed: jax.Array) -> dict:
    adam = optax.adam(0.03)

    def step(_: int, descent: Descent) -> Descent:
        gradient = jax.grad(loss)(descent.params, observed)
        updates, adam_state = adam.update(gradient, descent.adam_state)
        return Descent(optax.apply_updates(descent.params, updates), adam_state)

    return jax.lax.fori_loop(0, 300, step, Descent(params, adam.init(params))).params


def main() -> None:
    observed = simulate(TRUE) + 0.05 * jax.random.normal(jax.random.key(0), TIMES.shape)
    bounds = gsa.Bounds(0.1, {"frequency": 6.0, "damping": 2.0})
    annealed = gsa.minimize(loss, bounds, x0=GUESS, args=(observed,), n_chains=128, n_steps=16).x
    for name, params in {"true": TRUE, "Adam": descend(GUESS, observed), "gsa_jax": annealed}.items():
        print(f"{name:8} frequency {params['frequency']:.2f}, damping {params['damping']:.2f}")


if __name__ == "__main__":
    main()
