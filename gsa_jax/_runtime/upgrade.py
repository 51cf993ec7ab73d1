"""Reading a version 1 checkpoint as one of today's."""

from typing import Any

import jax
import numpy as np

_RENAMED = {
    "blocks/chains/position": "blocks/chains/current/position",
    "blocks/chains/score/": "blocks/chains/current/score/",
    "blocks/chains/best_position": "blocks/chains/best/position",
    "blocks/chains/best_score/": "blocks/chains/best/score/",
    "blocks/memory/shape/": "blocks/memory/course/shape/",
    "blocks/memory/pace": "blocks/memory/course/pace",
    "tally/evals/": "evals/",
    "tally/grads/": "grads/",
}
_WINDOW = 32  # Version 1 counted a sequential sweep of `GSA` in windows of up to this many coordinates.


def old_seed(key: Any) -> jax.Array:
    is_number = np.ndim(key) == 0 and not jax.dtypes.issubdtype(
        jax.numpy.result_type(key), jax.dtypes.prng_key
    )
    return jax.random.bits(jax.random.key(int(key)) if is_number else key, (2,), np.uint32)


def from_version_1(
    header: dict[str, Any], old: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What version 1 did not hold, such as the votes of rounds, is left out and starts afresh."""
    arrays = {}
    for name, array in old.items():
        prefix = next((prefix for prefix in _RENAMED if name.startswith(prefix)), None)
        name = name if prefix is None else _RENAMED[prefix] + name.removeprefix(prefix)
        arrays[name] = array
        if name.endswith("/violation"):
            arrays[name.removesuffix("violation") + "total"] = array
    is_sequential = header["identity"]["method"].get("move") == "sequential"
    windows = -(-arrays["blocks/chains/current/position"].shape[1] // _WINDOW) if is_sequential else 1
    step = header["tick"] // windows
    arrays["blocks/best_step"] = np.minimum(-(-old["blocks/best_tick"] // windows), step).astype(np.int32)
    return header | {"step": step}, arrays
