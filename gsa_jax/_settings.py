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
# The solver leaves these as the user set them, if they did.
_ALSO_THE_USERS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"

X64_ADVICE = 'Turn on float64 with jax.config.update("jax_enable_x64", True).'

Settings = dict[str, Any]


def current_settings() -> Settings:
    """The settings that belong to a thread, and so must be handed to another thread or process."""
    return {name: getattr(jax.config, f"jax_{name}") for name in (*_SOLVER, *_ALSO_THE_USERS)}


def _is_in_force(name: str, value: object) -> bool:
    present = getattr(jax.config, f"jax_{name}")
    is_unset_guard = present is None and name.startswith("transfer_guard")
    return value == present or (is_unset_guard and value == "allow")


class applied:
    """A context with these settings. It is a plain class since the host loop enters one for every move."""

    def __init__(self, settings: Settings, *, without_mesh: bool = False) -> None:
        self._contexts = [
            getattr(jax, name)(value) for name, value in settings.items() if not _is_in_force(name, value)
        ]
        if without_mesh and not jax.sharding.get_abstract_mesh().empty:
            self._contexts.append(jax.set_mesh(None))

    def __enter__(self) -> None:
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *raised: object) -> None:
        for context in reversed(self._contexts):
            context.__exit__(*raised)


def _full_precision() -> Settings:
    """Unless the user has chosen one. A GPU's default keeps three digits of a matrix product's factors.

    The user may never have met that, since it is the batch of chains that makes a matrix of their vector.
    """
    return {"default_matmul_precision": jax.default_matmul_precision.value or "highest"}


def tracing_settings() -> applied:
    """For tracing the user's functions."""
    return applied(_full_precision())


def solver_settings() -> applied:
    return applied(_SOLVER | _full_precision())


def driving_settings(enable_x64: bool) -> applied:
    """For a run that is driven from Python, whose plan has a mesh of its own."""
    return applied(_SOLVER | _full_precision() | {"enable_x64": enable_x64}, without_mesh=True)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For a call that is solved in float64 unasked. A TPU has none, so there it runs on the CPU."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        device = jax.default_device.value or jax.default_backend()
        if getattr(device, "platform", device) == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gsa_jax"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
