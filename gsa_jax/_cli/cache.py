"""JAX's persistent cache, which the command turns on and the library never does."""

import os
from pathlib import Path

import jax


def use_persistent_cache() -> None:
    """In the user's own folder if JAX has been given one. If ours cannot be written to, there is no cache."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gsa_jax"
            folder.mkdir(0o700, parents=True, exist_ok=True)  # Whoever can write here can run code.
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
