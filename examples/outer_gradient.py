"""Learn where to hold a spring, so that a bead on a corrugated wire comes to rest at a chosen place.

The resting place is a global minimum, and optax descends through it.
"""

import jax
import jax.numpy as jnp
import optax

import gsa_jax as gsa


def energy(x: jax.Array, anchor: jax.Array) -> jax.Array:
    return jnp.sum((x - anchor) ** 2 + 0.3 * jnp.cos(4 * x))


def resting_place(anchor: jax.Array) -> jax.Array:
    return gsa.minimize(energy, [(-5, 5)], args=(anchor,), n_chains=32, n_steps=4).x[0]


def main() -> None:
    wanted = jax.jit(resting_place)(jnp.float32(1.5))

    def misfit(anchor: jax.Array) -> jax.Array:
        return optax.huber_loss(resting_place(anchor), wanted)

    loss_and_slope = jax.jit(jax.value_and_grad(misfit))
    anchor = jnp.float32(-2)
    optimizer = optax.sgd(1.0)
    state = optimizer.init(anchor)
    for _ in range(200):
        loss, slope = loss_and_slope(anchor)
        change, state = optimizer.update(slope, state)
        anchor = optax.apply_updates(anchor, change)
    print(f"Learned {anchor:.3f}, where the truth is 1.5. The loss is {loss:.1e}.")


if __name__ == "__main__":
    main()
