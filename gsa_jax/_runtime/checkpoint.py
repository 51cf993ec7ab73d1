"""Saving a run, and making sure that a saved one belongs to this call before resuming it."""

import time
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._chains.walk import Points
from gsa_jax._runtime import block, storage
from gsa_jax._runtime.bundle import Bundle
from gsa_jax._runtime.engine import Asking, Engine
from gsa_jax._runtime.identity import SHOWN
from gsa_jax._runtime.run import Report, Run, Standing
from gsa_jax._runtime.upgrade import from_version_1
from gsa_jax._settings import warn

_SHORTEST_INTERVAL = 1.0  # Seconds.
_INTERVAL_PER_WRITE = 50  # So that writing takes at most 2% of the run.
_N_PROBES = 3
_STORED = "blocks", "evals", "grads", "polish_evals", "minima", "history"


def _opened(blocks: block.Block) -> block.Block:
    """With the memory's fields apart, so that each is stored under its name."""
    return blocks._replace(memory=blocks.memory.open())


class Checkpoint:
    def __init__(self, path: Any) -> None:
        self.path = storage.writable_path("checkpoint", path)
        self._due, self._has_warned = 0.0, False
        self._probes: Points | None = None
        self._saved = self._read() if self.path.exists() else None
        # The caller fills these in. Version 1 described a few things otherwise.
        self.identity: dict[str, Any] = {}
        self.old_identity: dict[str, list[Any]] = {}
        self.can_probe = True

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = storage.read(self.path, "checkpoint")
        try:
            header, arrays = from_version_1(header, arrays) if header["version"] == 1 else (header, arrays)
            self._layout = header["identity"]["n_chains"], arrays["blocks/best_step"].shape[1]
        except KeyError as error:
            raise ValueError(f"{self.path} is damaged: it lacks {error}.") from None
        return header, arrays

    @property
    def layout(self) -> tuple[int, int] | None:
        """The saved run's chains and block width. They outrank today's defaults."""
        return None if self._saved is None else self._layout

    @property
    def version(self) -> int | None:
        return self._saved and self._saved[0]["version"]

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, engine: Engine, run: Run, owes_polish: bool) -> None:
        began, run = time.monotonic(), run._replace(blocks=_opened(engine.gather(run.blocks)))
        if self._probes is None:
            # Early points lie far apart, so their values tell one objective from another.
            self._probes = jax.tree.map(lambda field: field[0, ..., :_N_PROBES], run.blocks.chains.best)
        arrays = storage.named_leaves("probes", self._probes)
        for name in _STORED:
            arrays |= storage.named_leaves(name, getattr(run, name))
        header = {"identity": self.identity, "step": int(run.step), "owes_polish": owes_polish}
        try:
            if jax.process_index() == engine.plan.devices[0].process_index:
                storage.write(self.path, "checkpoint", header, arrays)
            self._has_warned = False
        except OSError as error:
            if not self._has_warned:
                warn(
                    f"Could not write {self.path}: {error}. The run goes on; any older file stands.",
                    RuntimeWarning,
                )
            self._has_warned = True
        self._due = time.monotonic() + max(
            _SHORTEST_INTERVAL, _INTERVAL_PER_WRITE * (time.monotonic() - began)
        )

    def _refuse(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.path} {cause}. Repeat the first call to resume it, or choose another path."
        )

    def _check_identity(self, header: dict[str, Any]) -> None:
        allowed = {name: [value] for name, value in self.identity.items()}
        if header["version"] == 1:
            allowed = {name: values for name, values in allowed.items() if name != "args"} | self.old_identity
        for name, values in allowed.items():
            if (saved := header["identity"].get(name)) not in values:
                raise self._refuse(
                    f"was written with other {name}" + f" ({saved}, not {values[0]})" * (name in SHOWN)
                )

    def _check_objective(self, engine: Engine, points: Points) -> Asking[None]:
        problem, old = engine.search.problem, points.score
        fresh = yield from engine.evaluate(points.position)
        if engine.is_cut:
            raise KeyboardInterrupt
        # Another program, on other hardware, may round differently.
        eps = float(np.finfo(problem.value_dtype if problem.box.is_discrete else problem.box.dtype).eps)
        pairs = [(fresh.value, old.value)]
        if old.violation is not None and fresh.violation is not None:
            # Polish can find a point feasible that a plain evaluation does not.
            is_doubtful = (old.violation == 0) & (np.arange(len(old.value)) == len(old.value) - 1)
            pairs.append((np.where(is_doubtful, 0, fresh.violation), old.violation))
        for new, saved in pairs:
            scale = np.median(np.abs(np.where(np.isfinite(saved), saved, 0)))
            differs = ~np.isclose(new, saved, rtol=1024 * eps, atol=64 * eps * scale)
            if differs.any():
                if problem.on_host:  # One that disagrees with itself is noisy, and cannot be checked.
                    again = yield from engine.evaluate(points.position)
                    if not np.array_equal(jax.tree.leaves(again), jax.tree.leaves(fresh)):
                        return
                raise self._refuse(
                    f"has other objective values: {saved[differs][0]} where there is now {new[differs][0]}"
                )

    def resume(self, engine: Engine, starts: AnyArray | None) -> Asking[tuple[Run, bool] | None]:
        """The saved run and whether it owes a polish, if there is a file."""
        if all(engine.agree(self._saved is not None, self._saved is None)):
            raise ValueError(
                f"checkpoint: only some hosts can see {self.path}. Put it on a shared file system."
            )
        if self._saved is None:
            return None
        (header, arrays), search, self._saved = self._saved, engine.search, None
        self._check_identity(header)

        def restore(prefix: str, fresh: PyTree) -> PyTree:
            leaves = storage.named_leaves(prefix, fresh)
            if header["version"] == 1:
                for name, leaf in leaves.items():  # An island's old memory fits only in part.
                    if name not in arrays or ("memory" in name and arrays[name].shape != leaf.shape):
                        arrays[name] = leaf
            if not leaves.keys() <= arrays.keys():
                raise ValueError(f"{self.path} is damaged: it lacks {min(leaves.keys() - arrays.keys())}.")
            return jax.tree.unflatten(jax.tree.structure(fresh), [arrays[name] for name in leaves])

        blocks = block.start(search, starts, np.arange(search.n_blocks, dtype=np.int32))
        run = Run.before_start(search, _opened(blocks), 0 if engine.has_history else None)
        run = run._replace(**{name: restore(name, getattr(run, name)) for name in _STORED})
        blocks = run.blocks._replace(memory=Bundle.of(run.blocks.memory, n_leading=1))
        standing = Standing.of(Report.of(blocks))
        placed = engine.scatter(lambda numbers: jax.tree.map(lambda field: field[numbers], blocks))

        self._probes = restore("probes", blocks.chains.best)
        if self.can_probe:
            number, lane = divmod(int(standing.leader), search.width)
            leader = jax.tree.map(lambda field: field[number, ..., lane, None], blocks.chains.best)
            points = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self._probes, leader)
            yield from self._check_objective(engine, points)
        return run._replace(blocks=placed, step=np.int32(header["step"]), standing=standing), header[
            "owes_polish"
        ]
