"""Fit a Van der Pol oscillator with Diffrax. Each wrong number of cycles is a minimum that traps Adam."""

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
        return jnp.stack([y[1], params["damping"] * (1 - y[0] ** 2) * y[1] - params["frequency"] ** 2 * y[0]])

    # Fixed steps keep all chains in step. throw=False turns a failed solve into inf, which is left behind.
    term, save = diffrax.ODETerm(field), diffrax.SaveAt(ts=TIMES)
    options = {"saveat": save, "max_steps": 256, "throw": False}
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 12, 0.05, jnp.array([1.0, 0.0]), **options).ys[:, 0]


def loss(params: dict, observed: jax.Array) -> jax.Array:
    return jnp.mean((simulate(params) - observed) ** 2)


@jax.jit
def descend(params: dict, observed: jax.Array) -> dict:
    adam = optax.adam(0.03)

    def step(_: int, carry: tuple) -> tuple:
        updates, state = adam.update(jax.grad(loss)(carry[0], observed), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, 300, step, (params, adam.init(params)))[0]


def main() -> None:
    observed = simulate(TRUE) + 0.05 * jax.random.normal(jax.random.key(0), TIMES.shape)
    bounds = gsa.Bounds(0.1, {"frequency": 6.0, "damping": 2.0})
    annealed = gsa.minimize(loss, bounds, x0=GUESS, args=(observed,), n_chains=128, n_steps=16).x
    for name, params in {"true": TRUE, "Adam": descend(GUESS, observed), "gsa_jax": annealed}.items():
        print(f"{name:8} frequency {params['frequency']:.2f}, damping {params['damping']:.2f}")


if __name__ == "__main__":
    main()
