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
        if value is None:
            value = build()
        self.entries[key] = value
        for oldest in list(self.entries)[: -self.capacity]:
            self.entries.pop(oldest, None)
        return value


programs = RecentCache(capacity=48)

TUNES_XLA = True  # The one switch for all our options to XLA, so that a new JAX can be measured without them.

# The XLA pass that removes barriers. On a CPU, JAX 0.10 runs it before it fuses.
BARRIER_REMOVAL = "cse_barrier_expander"
# Words in the error that XLA gives, when that pass is off, for a barrier in a tiny loop.
UNWANTED_BARRIER = "opt-barrier"


def program_for(name: Hashable, arguments: PyTree, build: Callable[[], Any]) -> Any:
    """What `build` gave for arguments of these types under JAX's present settings, or gives now."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    settings = repr(list(jax.config.values.values()))
    return programs.get((name, structure, types, settings), build)


def jitted(function: Callable[..., Any], *arguments: PyTree, **static: Hashable) -> Any:
    """Call a function under `jit`. JAX drops a program with its wrapper, and few wrappers are kept."""
    key = function, tuple(static.items()), jax.tree.structure(arguments)
    wrapper = programs.get(key, lambda: jax.jit(functools.partial(function, **static)))
    return wrapper(*arguments)


def jitted_briefly(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Like `jitted`, for a short program on known values. A CPU's full optimization would outlast it."""
    can_tune = TUNES_XLA and jax.default_backend() == "cpu"
    options = {"xla_backend_optimization_level": 1} if can_tune else None
    key = function, "briefly", jax.tree.structure(arguments)
    wrapper = programs.get(key, lambda: jax.jit(functools.partial(function), compiler_options=options))
    return wrapper(*arguments)


def _with_barriers(function: Callable[..., Any], arguments: tuple, use: Callable[[Any], Any]) -> Any:
    """What `use` makes of the jitted function."""
    key = function, BARRIER_REMOVAL, jax.tree.structure(arguments)
    can_tune = TUNES_XLA and jax.default_backend() == "cpu"
    options = {"xla_disable_hlo_passes": BARRIER_REMOVAL} if can_tune else None
    wrapper = programs.get(key, lambda: jax.jit(functools.partial(function), compiler_options=options))
    try:
        return use(wrapper)
    except jax.errors.JaxRuntimeError as error:
        if UNWANTED_BARRIER not in str(error):
            raise
    wrapper = jax.jit(functools.partial(function))
    programs.entries[key] = wrapper
    return use(wrapper)


def jitted_with_barriers(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Like `jitted`, but it keeps barriers: the user's function inside may be an unrolled loop."""
    if is_traced(arguments) or is_under_trace():
        return jitted(function, *arguments)  # Only a whole program can have options.
    return _with_barriers(function, arguments, use=lambda wrapper: wrapper(*arguments))


def compile_ahead(function: Callable[..., Any], *arguments: PyTree) -> None:
    """Compile what `jitted_with_barriers` will call. Nothing runs, so the user's callbacks are not called."""
    _with_barriers(function, arguments, use=lambda wrapper: wrapper.lower(*arguments).compile())


def at_once(function: Callable[..., Any], *arguments: PyTree, **static: Hashable) -> Any:
    """As one program under a trace, since outside `jit` each of its operations would be compiled alone."""
    return jitted(function, *arguments, **static) if is_traced(arguments) else function(*arguments, **static)
