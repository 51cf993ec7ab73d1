"""The plain baseline of `gsa-jax bench`, for a fixed number of steps."""

import functools
from collections.abc import Callable

import jax

from gsa_jax._cli.bench.baseline import anneal


def build(fun: Callable, dim: int, n_chains: int, n_steps: int) -> Callable[[jax.Array], jax.Array]:
    """A compiled function from a key to the lowest value that the chains find in [-5, 5]^dim."""
    return jax.jit(functools.partial(anneal, fun, n_steps=n_steps, dim=dim, n_chains=n_chains))
