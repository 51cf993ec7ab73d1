"""Saving a run, and making sure that a saved one belongs to this call before resuming it."""

import hashlib
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._problem.packing import Packed
from gsa_jax._runtime import storage
from gsa_jax._runtime.engine import Engine
from gsa_jax._runtime.run import Run
from gsa_jax._search import block
from gsa_jax._search.block import Record, Search
from gsa_jax._search.distinct import Points
from gsa_jax._search.tally import tally_block

_SHORTEST_INTERVAL = 1.0  # Seconds.
_INTERVAL_PER_WRITE = 50  # So that writing takes at most 2% of the run.
_N_PROBES = 3


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:16]


def _identity(search: Search, settings: dict[str, Any]) -> dict[str, Any]:
    """What must match for a file to be resumed, by the name that an error gives it."""
    problem, box = search.problem, search.problem.box
    return {
        "dtype": f"{box.dtype}, {problem.value_dtype}",
        "bounds": _digest((box.lower, box.upper, box.coding and box.coding[:2])),
        **settings,
        "n_chains": search.n_chains,
        "x0 or starts": _digest(search.starts),
        "key": _digest(search.seed),
        "constraints": _digest(problem.limits),
        "args (objective values)": _digest(
            [call.arrays for call in problem.calls if isinstance(call, Packed)]
        ),
    }


class Checkpoint:
    def __init__(self, path: Any, settings: dict[str, Any]) -> None:
        self.path, self._settings = storage.writable_path("checkpoint", path), settings
        self._due, self._has_warned = 0.0, False
        self._probes: Points | None = None
        self._header: dict[str, Any] = {}

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, engine: Engine, run: Run, owes_polish: bool) -> None:
        began, blocks = time.monotonic(), engine.gather(run.blocks)
        if self._probes is None:
            # Early points lie far apart, so their values tell one objective from another.
            self._probes = jax.tree.map(lambda field: field[0, ..., :_N_PROBES], blocks.findings.bests)
        stored = {"blocks": blocks, "tally": run.tally, "history": run.history, "probes": self._probes}
        arrays = {
            name: leaf
            for prefix, tree in stored.items()
            for name, leaf in storage.named_leaves(prefix, tree).items()
        }
        header = self._header | {"tick": int(run.tick), "owes_polish": owes_polish}
        try:
            if jax.process_index() == engine.plan.devices[0].process_index:
                storage.write(self.path, "checkpoint", header, arrays)
            self._has_warned = False
        except OSError as error:
            if not self._has_warned:
                message = f"Could not write {self.path}: {error}. The run goes on; any older file stands."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_warned = True
        self._due = time.monotonic() + max(
            _SHORTEST_INTERVAL, _INTERVAL_PER_WRITE * (time.monotonic() - began)
        )

    def _refuse(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.path} {cause}. Repeat the first call to resume it, or choose another path."
        )

    def _check_objective(self, engine: Engine, points: Points) -> None:
        fresh = engine.evaluate(points.position)
        eps = float(np.finfo(engine.search.problem.box.dtype).eps)
        for new, old in zip(jax.tree.leaves(fresh), jax.tree.leaves(points.score), strict=True):
            # Another program, on other hardware, may round differently.
            scale = np.median(np.abs(np.where(np.isfinite(old), old, 0)))
            differs = ~np.isclose(new, old, rtol=1024 * eps, atol=64 * eps * scale)
            if differs.any():
                raise self._refuse(
                    f"has other objective values: {old[differs][0]} where there is now {new[differs][0]}"
                )

    def resume(self, engine: Engine, has_history: bool) -> tuple[Run, bool] | None:
        """The saved run and whether it owes a polish, if there is a file."""
        search, exists = engine.search, self.path.exists()
        self._header = {"identity": _identity(search, self._settings)}
        if all(engine.agree(exists, not exists)):
            raise ValueError(
                f"checkpoint: only some hosts can see {self.path}. Put it on a shared file system."
            )
        if not exists:
            return None
        header, arrays = storage.read(self.path, "checkpoint")
        for name, value in self._header["identity"].items():
            saved = header.get("identity", {}).get(name)
            if saved != value:
                shown = f" ({saved}, not {value})" if name in (*self._settings, "dtype", "n_chains") else ""
                raise self._refuse(f"was written with other {name}{shown}")

        def restore(prefix: str, like: PyTree) -> PyTree:
            names = storage.named_leaves(prefix, like)
            if not names.keys() <= arrays.keys():
                raise ValueError(f"{self.path} is damaged: it lacks {min(names.keys() - arrays.keys())}.")
            return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in names])

        one = jax.eval_shape(block.start, search, np.int32(0))[0]
        blocks, tally = restore("blocks", one), restore("tally", jax.eval_shape(tally_block, search, one))
        history = restore("history", Record.filled(search.problem, 0, np.nan)) if has_history else None
        self._probes = restore("probes", one.archive)
        bests = jax.tree.map(lambda field: field[0], blocks.findings.bests)
        leader = bests.at(np.array([bests.score.argmin()]))
        self._check_objective(
            engine, jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self._probes, leader)
        )
        return Run(engine.scatter(blocks), np.int32(header["tick"]), tally, history), header["owes_polish"]
