"""The paper's annealer in plain JAX: one chain, with `jax.random` at every move, under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Q_VISIT, Q_ACCEPT, FIRST_TEMP, SIGMA_AT_ONE = 2.62, -5.0, 100.0, 5.157609337


def build(fun: Callable, dim: int, n_chains: int, n_steps: int) -> Callable[[jax.Array], jax.Array]:
    """A compiled function from a key to the lowest value that the chains find in [-5, 5]^dim."""

    def anneal(key: jax.Array) -> jax.Array:
        def move(count: jax.Array, state: dict) -> dict:
            step, axis = count // dim + 1, count % dim
            temp = FIRST_TEMP * (2 ** (Q_VISIT - 1) - 1) / ((1.0 + step) ** (Q_VISIT - 1) - 1)
            key, *keys = jax.random.split(state["key"], 4)
            tail = jnp.abs(jax.random.normal(keys[0])) ** ((1 - Q_VISIT) / (3 - Q_VISIT))
            jump = SIGMA_AT_ONE * temp ** (1 / (3 - Q_VISIT)) * jax.random.normal(keys[1]) * tail
            trial = state["x"].at[axis].set((state["x"][axis] + jump + 5) % 10 - 5)
            value = fun(trial)
            bracket = 1 + (Q_ACCEPT - 1) * (value - state["value"]) / temp
            is_taken = jax.random.uniform(keys[2]) < jnp.maximum(bracket, 0) ** (1 / (1 - Q_ACCEPT))
            return {
                "key": key,
                "x": jnp.where(is_taken, trial, state["x"]),
                "value": jnp.where(is_taken, value, state["value"]),
                "best_x": jnp.where(value < state["best"], trial, state["best_x"]),
                "best": jnp.fmin(value, state["best"]),
            }

        key, first = jax.random.split(key)
        x = jax.random.uniform(first, (dim,), minval=-5, maxval=5)
        start = {"key": key, "x": x, "value": fun(x), "best_x": x, "best": fun(x)}
        return jax.lax.fori_loop(0, n_steps * dim, move, start)["best"]

    return jax.jit(lambda key: jax.vmap(anneal)(jax.random.split(key, n_chains)).min())
