"""The names under which a checkpoint stores a run's arrays, and reading an older one as one of today's.

An array is named by the path to its field, such as "blocks/chains/best/position", unless `_STORED_AS` gives
another. So a field that is renamed or moved gets a row there, and the files stay as they are. What an older
file did not hold starts afresh.
"""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, ceil_div
from gsa_jax._core.chains import Points
from gsa_jax._run.storage import Arrays, Header, named_leaves

# The start of a path, and what stands for it in a file. The first that matches applies.
_STORED_AS = {
    "blocks/memory/descents/rounds/gaussian_scale": "blocks/memory/descents/annealing/shake_size",
    "blocks/memory/descents/rounds/was_gaussian": "blocks/memory/descents/annealing/is_shaken",
    "blocks/memory/descents/rounds/": "blocks/memory/descents/annealing/",
    "blocks/memory/rounds/frozen": "blocks/memory/floor",
    "blocks/memory/rounds/": "blocks/memory/",
    "blocks/memory/tabu/": "blocks/memory/tabus/",
    "turn/kernel": "turn/search",
    "turn/work/done": "turn/notes/ledger/work",
    "turn/work/": "turn/notes/ledger/",
    "turn/notes/descents/work_at_record": "turn/notes/ledger/work_at_record",
    "turn/notes/descents/holds_record": "turn/notes/ledger/is_descents_record",
    "turn/notes/descents/is_alone": "turn/notes/ledger/is_opening",
    "turn/notes/tabu": "turn/notes/horizon",
}

Contents = tuple[Header, Arrays]

# Old prefixes of names, with the new ones. The first that matches applies.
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


def renamed(name: str, prefixes: dict[str, str]) -> str:
    prefix = next((prefix for prefix in prefixes if name.startswith(prefix)), None)
    return name if prefix is None else prefixes[prefix] + name.removeprefix(prefix)


def stored_arrays(prefix: str, tree: PyTree) -> dict[str, AnyArray]:
    return {renamed(path, _STORED_AS): leaf for path, leaf in named_leaves(prefix, tree).items()}


def old_seed(key: Any) -> jax.Array:
    """The seed that version 1 drew from the user's key."""
    is_scalar = np.ndim(key) == 0
    if is_scalar and not jax.dtypes.issubdtype(jax.numpy.result_type(key), jax.dtypes.prng_key):
        key = jax.random.key(int(key))
    return jax.random.bits(key, (2,), np.uint32)


def _renamed(arrays: Arrays, prefixes: dict[str, str]) -> Arrays:
    return {renamed(name, prefixes): array for name, array in arrays.items()}


def _from_version_1(header: Header, old: Arrays) -> Contents:
    arrays = _renamed(old, _RENAMED_IN_2)
    violations = [name for name in arrays if name.endswith("/violation")]
    for name in violations:
        arrays[name.removesuffix("violation") + "total"] = arrays[name]

    ticks_per_step = 1
    if header["identity"]["method"].get("move") == "sequential":
        dim = arrays["blocks/chains/current/position"].shape[1]
        ticks_per_step = ceil_div(dim, _WINDOW)
    step = header["tick"] // ticks_per_step
    best_step = ceil_div(old["blocks/best_tick"], ticks_per_step)
    arrays["blocks/best_step"] = np.minimum(best_step, step).astype(np.int32)
    return header | {"step": step}, arrays


def _from_version_2(header: Header, old: Arrays) -> Contents:
    has_islands = "blocks/memory/course/shape/centre" in old
    if not has_islands:
        return header, old
    arrays = _renamed(old, _ISLAND_RENAMED_IN_3)
    n_blocks = len(old["blocks/best_step"])
    arrays["blocks/memory/island/age"] = np.full(n_blocks, header["step"] + 1, np.int32)
    return header, arrays


def _from_version_4(header: Header, old: Arrays) -> Contents:
    """The descents were search 0 beside the islands, and tabu search kept no count of the work."""
    arrays = dict(old)
    if "turn/notes/ledger/is_polished" in old:
        arrays["turn/search"] = np.asarray(1 - old["turn/search"], np.int32)
        arrays["turn/needs_polish"] = np.asarray(~old["turn/notes/ledger/is_polished"])
    if "turn/notes/balance" in old:
        arrays["turn/notes/ledger/evals/high"] = old["evals/high"]
        arrays["turn/notes/ledger/evals/low"] = old["evals/low"]
    return header, arrays


def to_latest(header: Header, arrays: Arrays) -> Contents:
    """The header keeps the version that the file was written in."""
    if header["version"] <= 1:
        header, arrays = _from_version_1(header, arrays)
    if header["version"] <= 2:
        header, arrays = _from_version_2(header, arrays)
    if header["version"] <= 4:
        header, arrays = _from_version_4(header, arrays)
    return header, arrays


def with_old_minima(minima: Points, arrays: Arrays) -> Points:
    """Version 2 stored the blocks' minima apart from the blocks, best first."""
    if "minima/position" not in arrays:
        return minima

    def filled(path: tuple, field: np.ndarray) -> np.ndarray:
        old = arrays[f"minima/{jax.tree_util.keystr(path, simple=True, separator='/')}"]
        return np.concatenate([old, field], axis=-1)[..., : field.shape[-1]]

    return jax.tree.map_with_path(filled, minima)
