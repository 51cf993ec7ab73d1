"""Annealers as one would first write them in JAX: one chain, with `jax.random` in each move, under `vmap`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

_Q_VISIT = 2.62
_Q_ACCEPT = -5.0
_FIRST_TEMP = 100.0
_SIGMA = 5.157609337  # The scale of a jump in the paper's Appendix, at a temperature of 1.
_HOT = 1.0  # The first temperature for spins, in typical local fields.
_COLD = 0.1  # The last temperature for spins, in typical local fields.

Objective = Callable[[jax.Array], jax.Array]


class _Chain(NamedTuple):
    key: jax.Array
    x: jax.Array
    value: jax.Array
    best_x: jax.Array
    best: jax.Array


def _move(fun: Objective, count: jax.Array, chain: _Chain) -> _Chain:
    step = count // len(chain.x) + 1
    axis = count % len(chain.x)
    temp = _FIRST_TEMP * (2 ** (_Q_VISIT - 1) - 1) / ((1.0 + step) ** (_Q_VISIT - 1) - 1)
    key, tail_key, jump_key, acceptance_key = jax.random.split(chain.key, 4)

    tail = jnp.abs(jax.random.normal(tail_key)) ** ((1 - _Q_VISIT) / (3 - _Q_VISIT))
    jump = _SIGMA * temp ** (1 / (3 - _Q_VISIT)) * jax.random.normal(jump_key) * tail
    trial = chain.x.at[axis].set((chain.x[axis] + jump + 5) % 10 - 5)
    value = fun(trial)

    bracket = 1 + (_Q_ACCEPT - 1) * (value - chain.value) / temp
    is_taken = jax.random.uniform(acceptance_key) < jnp.maximum(bracket, 0) ** (1 / (1 - _Q_ACCEPT))
    return _Chain(
        key=key,
        x=jnp.where(is_taken, trial, chain.x),
        value=jnp.where(is_taken, value, chain.value),
        best_x=jnp.where(value < chain.best, trial, chain.best_x),
        best=jnp.fmin(value, chain.best),
    )


def anneal(fun: Objective, key: jax.Array, n_steps: ArrayLike, *, dim: int, n_chains: int) -> jax.Array:
    """The lowest value that the paper's chains find in [-5, 5]^dim."""

    def one_chain(key: jax.Array) -> jax.Array:
        key, start_key = jax.random.split(key)
        x = jax.random.uniform(start_key, (dim,), minval=-5, maxval=5)
        first = _Chain(key, x, value=fun(x), best_x=x, best=fun(x))
        return jax.lax.fori_loop(0, n_steps * dim, functools.partial(_move, fun), first).best

    return jax.vmap(one_chain)(jax.random.split(key, n_chains)).min()


def anneal_spins(couplings: jax.Array, key: jax.Array, n_sweeps: ArrayLike, *, n_chains: int) -> jax.Array:
    """The lowest `s @ couplings @ s` that single flips end at, for symmetric couplings with no diagonal."""
    size = len(couplings)
    typical_field = jnp.linalg.norm(couplings) / size**0.5
    n_moves = n_sweeps * size

    def one_chain(key: jax.Array) -> jax.Array:
        def flip(count: jax.Array, spins: jax.Array) -> jax.Array:
            site = count % size
            temp = 4 * typical_field * _HOT * (_COLD / _HOT) ** (count / n_moves)
            rise = -4 * spins[site] * (couplings[site] @ spins)
            is_taken = jax.random.uniform(jax.random.fold_in(key, count)) < jnp.exp(-rise / temp)
            return spins.at[site].multiply(jnp.where(is_taken, -1, 1))

        first = jax.random.rademacher(key, (size,), couplings.dtype)
        spins = jax.lax.fori_loop(0, n_moves, flip, first)
        return spins @ couplings @ spins

    return jax.vmap(one_chain)(jax.random.split(key, n_chains)).min()
