"""JAX's settings: the user's hold for the user's code, and the solver's for its own."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax

# Chains carry infinities on purpose, the driver reads results on the host, and steps are always compiled.
_SOLVER = {
    "debug_infs": False,
    "debug_nans": False,
    "disable_jit": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "transfer_guard_host_to_device": "allow",
}
_ALSO_THE_USERS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"

Settings = dict[str, Any]


def current_settings() -> Settings:
    """Those that belong to a thread, and so must be handed to another thread or process."""
    return {name: getattr(jax.config, f"jax_{name}") for name in (*_SOLVER, *_ALSO_THE_USERS)}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if getattr(jax.config, f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def solver_settings(**others: Any) -> contextlib.AbstractContextManager[None]:
    return applied(_SOLVER | others)


@contextlib.contextmanager
def driving_settings(enable_x64: bool) -> Iterator[None]:
    """For a run that is driven from Python, whose plan has a mesh of its own."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with solver_settings(enable_x64=enable_x64), jax.set_mesh(None) if has_mesh else contextlib.nullcontext():
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gsa_jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
