"""Reading an older checkpoint as one of today's. What it did not hold is left out, and starts afresh."""

from typing import Any

import jax
import numpy as np

from gsa_jax._core.chains import Points

Arrays = dict[str, np.ndarray]
Contents = tuple[dict[str, Any], Arrays]  # With the header.

_RENAMED_IN_2 = {
    "blocks/chains/position": "blocks/chains/current/position",
    "blocks/chains/score/": "blocks/chains/current/score/",
    "blocks/chains/best_position": "blocks/chains/best/position",
    "blocks/chains/best_score/": "blocks/chains/best/score/",
    "blocks/memory/shape/": "blocks/memory/course/shape/",
    "blocks/memory/pace": "blocks/memory/course/pace",
    "tally/evals/": "evals/",
    "tally/grads/": "grads/",
}
_ISLAND_RENAMED_IN_3 = {
    "blocks/memory/course/pace": "blocks/memory/island/adaptation/learning_rate",
    "blocks/memory/course/": "blocks/memory/island/adaptation/",
    "blocks/memory/votes/surface": "blocks/memory/island/surface",
    "blocks/memory/": "blocks/memory/island/",
}
_WINDOW = 32  # Version 1 counted a sequential sweep of `GSA` in windows of up to this many coordinates.


def old_seed(key: Any) -> jax.Array:
    is_number = np.ndim(key) == 0 and not jax.dtypes.issubdtype(
        jax.numpy.result_type(key), jax.dtypes.prng_key
    )
    return jax.random.bits(jax.random.key(int(key)) if is_number else key, (2,), np.uint32)


def _renamed(arrays: Arrays, prefixes: dict[str, str]) -> Arrays:
    def new_name(name: str) -> str:
        prefix = next((prefix for prefix in prefixes if name.startswith(prefix)), None)
        return name if prefix is None else prefixes[prefix] + name.removeprefix(prefix)

    return {new_name(name): array for name, array in arrays.items()}


def _from_version_1(header: dict[str, Any], old: Arrays) -> Contents:
    arrays = _renamed(old, _RENAMED_IN_2)
    for name in [name for name in arrays if name.endswith("/violation")]:
        arrays[name.removesuffix("violation") + "total"] = arrays[name]
    is_sequential = header["identity"]["method"].get("move") == "sequential"
    windows = -(-arrays["blocks/chains/current/position"].shape[1] // _WINDOW) if is_sequential else 1
    step = header["tick"] // windows
    arrays["blocks/best_step"] = np.minimum(-(-old["blocks/best_tick"] // windows), step).astype(np.int32)
    return header | {"step": step}, arrays


def _from_version_2(header: dict[str, Any], old: Arrays) -> Contents:
    if "blocks/memory/course/shape/centre" not in old:
        return header, old
    arrays = _renamed(old, _ISLAND_RENAMED_IN_3)
    arrays["blocks/memory/island/age"] = np.full(len(old["blocks/best_step"]), header["step"] + 1, np.int32)
    return header, arrays


def to_latest(header: dict[str, Any], arrays: Arrays) -> Contents:
    for convert in (_from_version_1, _from_version_2)[header["version"] - 1 :]:
        header, arrays = convert(header, arrays)
    return header, arrays


def with_old_minima(minima: Points, arrays: Arrays) -> Points:
    """Version 2 listed each block's beside the blocks, best first."""
    if "minima/position" not in arrays:
        return minima

    def filled(path: tuple, field: np.ndarray) -> np.ndarray:
        old = arrays[f"minima/{jax.tree_util.keystr(path, simple=True, separator='/')}"]
        return np.concatenate([old, field], axis=-1)[..., : field.shape[-1]]

    return jax.tree.map_with_path(filled, minima)
