"""JAX's persistent cache, which the command turns on and the library never does."""

import os
from pathlib import Path

import jax


def _own_folder() -> Path | None:
    """None if it cannot be made or written to."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gsa_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Whoever can write here can run code.
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def use_persistent_cache() -> None:
    """In the folder that JAX has been given, or else in our own. With neither, there is no cache."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        folder = _own_folder()
        if folder is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
