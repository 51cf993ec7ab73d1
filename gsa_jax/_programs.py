"""The most recent compiled programs, kept so that memory stays flat when every call brings a new function."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from gsa_jax._arrays import PyTree, is_traced, is_under_trace


@dataclasses.dataclass
class RecentCache:
    """Keeps the entries last used."""

    capacity: int
    entries: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        value = self.entries.pop(key, None)
        self.entries[key] = value = build() if value is None else value
        for oldest in list(self.entries)[: -self.capacity]:
            self.entries.pop(oldest, None)
        return value


programs = RecentCache(48)

BARRIER_REMOVAL = "cse_barrier_expander"  # On a CPU, JAX 0.10 runs this pass before it fuses.


def program_for(name: Hashable, arguments: PyTree, build: Callable[[], Any]) -> Any:
    """What `build` gave for arguments of these types under JAX's present settings, or gives now."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    settings = repr(list(jax.config.values.values()))
    return programs.get((name, structure, types, settings), build)


def jitted(function: Callable[..., Any], *arguments: PyTree, **static: Hashable) -> Any:
    """Call a function under `jit`. JAX drops a program with its wrapper, and few wrappers are kept."""
    # Only a whole program can have options.
    has_options = jax.default_backend() == "cpu" and not is_traced(arguments) and not is_under_trace()
    options = {"xla_disable_hlo_passes": BARRIER_REMOVAL} if has_options else None
    key = function, tuple(static.items()), jax.tree.structure(arguments), has_options
    wrapper = programs.get(
        key, lambda: jax.jit(functools.partial(function, **static), compiler_options=options)
    )
    return wrapper(*arguments)
