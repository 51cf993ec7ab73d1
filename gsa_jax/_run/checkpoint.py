"""Saving a run, and making sure that a saved one belongs to this call before resuming it."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._core.chains import Points
from gsa_jax._core.options import Options
from gsa_jax._core.rules import Rules
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Incumbent, Run
from gsa_jax._core.turns import next_turn
from gsa_jax._problem.score import Score
from gsa_jax._problem.task import Task
from gsa_jax._run import storage, versions
from gsa_jax._run.identity import SHOWN, ConstraintSamples, identity, version_1_identity
from gsa_jax._run.versions import stored_arrays
from gsa_jax._settings import warn

_SHORTEST_INTERVAL = 1.0  # Seconds between writes.
_INTERVAL_PER_WRITE = 50  # The interval over the time of a write, so that writing takes at most 2% of a run.
_N_PROBES = 3  # Early points that are saved, to recognize the objective by.
# Another program, on other hardware, may give a probe a slightly different score.
_RELATIVE_SLACK = 1024  # In roundings of that score.
_ABSOLUTE_SLACK = 64  # In roundings of the probes' median score.

_STORED = ("blocks", "evals", "grads", "turn", "history", "survey")  # Fields of `Run`.


class OtherCallError(ValueError):
    """The checkpoint is not this call's."""


class Resumed(NamedTuple):
    run: Run
    probes: Points  # Saved points with their scores, to be evaluated again. The last is the best.
    arrays: storage.Arrays  # All that the file holds, with what the engine remembered.


class Checkpoint:
    def __init__(self, path: object) -> None:
        self.path = storage.writable_path("checkpoint", path)
        self.layout: tuple[int, int, int] | None = (
            None  # The saved run's chains, their width and their lanes.
        )
        self.version: int | None = None
        self.is_in_float32 = False

        self._identity: dict[str, Any] = {}  # Of the present call.
        self._width = 0  # Of its blocks.
        self._old_identity: dict[str, Any] = {}  # Entries as version 1 would have written them.
        self._samples: ConstraintSamples | None = None
        self._step = 0  # The saved run's.
        self._due_at = 0.0
        self._has_warned = False
        self._probes: Points | None = None
        self._saved = self._read() if self.path.exists() else None

    def _read(self) -> versions.Contents:
        try:
            header, arrays = versions.to_latest(*storage.read(self.path, "checkpoint"))
            self._step = header["step"]
            self.is_in_float32 = "float64" not in header["identity"]["dtype"]
            n_chains = header["identity"]["n_chains"]
            n_lanes = arrays["blocks/best_step"].shape[1]
            self.layout = n_chains, header.get("width") or n_lanes, n_lanes
        except KeyError as error:
            raise ValueError(f"{self.path} is damaged: it lacks {error}.") from None
        self.version = header["version"]
        return header, arrays

    def identify(self, solver: Solver, task: Task, options: Options) -> None:
        """Say which call this is."""
        self._identity = identity(solver, task, options)
        self._width = solver.width
        self._samples = ConstraintSamples(task)
        if self.version == 1:
            self._old_identity = version_1_identity(task, options)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def save(self, run: Run, remembered: storage.Arrays, *, began: float, may_write: bool) -> None:
        """`began` is when the caller set about gathering the run's blocks."""
        if self._probes is None:
            # Early points lie far apart, so their values tell one objective from another.
            self._probes = jax.tree.map(lambda field: field[0, ..., :_N_PROBES], run.blocks.chains.best)
        arrays = self._named_arrays(run) | remembered
        if may_write:
            self._write_or_warn(
                {"identity": self._identity, "step": int(run.step), "width": self._width}, arrays
            )
        ended = time.monotonic()
        self._due_at = ended + max(_SHORTEST_INTERVAL, _INTERVAL_PER_WRITE * (ended - began))

    def _named_arrays(self, run: Run) -> storage.Arrays:
        arrays = stored_arrays("probes", self._probes)
        if self._samples is not None:
            arrays |= self._samples.arrays
        for name in _STORED:
            arrays |= stored_arrays(name, getattr(run, name))
        return arrays

    def _write_or_warn(self, header: storage.Header, arrays: storage.Arrays) -> None:
        """Failures in a row give one warning."""
        try:
            storage.write(self.path, "checkpoint", header, arrays)
            self._has_warned = False
        except OSError as error:
            if not self._has_warned:
                message = f"Could not write {self.path}: {error}. The run goes on; any older file stands."
                warn(message, RuntimeWarning)
            self._has_warned = True

    def refusal(self, cause: str) -> ValueError:
        return OtherCallError(
            f"checkpoint: {self.path} {cause}. Repeat the first call to resume it, or choose another path."
        )

    def _check_identity(self, saved: dict[str, Any]) -> None:
        expected = dict(self._identity)
        if self.version == 1:
            del expected["args"]
            expected |= self._old_identity
        for name, value in expected.items():
            if saved.get(name) != value:
                details = f" ({saved.get(name)}, not {value})" if name in SHOWN else ""
                raise self.refusal(f"was written with other {name}{details}")

    def _restore(self, arrays: storage.Arrays, prefix: str, fresh: PyTree) -> PyTree:
        """What an older version did not hold, or held in another shape, is taken from `fresh`."""
        leaves = []
        for name, leaf in stored_arrays(prefix, fresh).items():
            is_memory = name.startswith("blocks/memory")
            if name in arrays and not (is_memory and arrays[name].shape != leaf.shape):
                leaves.append(arrays[name])
            elif self.version != storage.VERSIONS["checkpoint"]:
                leaves.append(leaf)
            elif is_memory and "optax" in (self._identity["polish"], *self._identity["method"].values()):
                raise self.refusal("was written with another optax optimizer")
            else:
                raise ValueError(f"{self.path} is damaged: it lacks {name}.")
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def _fresh_blocks(self, solver: Solver, starts: AnyArray | None, arrays: storage.Arrays) -> Block:
        """A kernel that an older version lacked begins at the saved chains."""
        blocks = solver.first_blocks(starts, np.arange(solver.n_blocks, dtype=np.int32))
        if solver.sizes.is_queued:  # No older version had a queue.
            return blocks
        position = self._restore(arrays, "blocks/chains", blocks.chains).current.position
        memory = solver.first_memory(position, starts)
        return blocks._replace(memory=memory, minima=versions.with_old_minima(blocks.minima, arrays))

    def _restore_run(
        self, solver: Solver, rules: Rules, starts: AnyArray | None, arrays: storage.Arrays
    ) -> Run:
        blocks = self._fresh_blocks(solver, starts, arrays)
        fresh = solver.first_run(blocks, history_length=0 if self._identity["history"] else None)
        stored = {name: self._restore(arrays, name, getattr(fresh, name)) for name in _STORED}
        run = fresh._replace(**stored)
        report = solver.report(run.blocks)
        run = run._replace(step=np.int32(self._step), incumbent=Incumbent.of(report))
        if "turn/search" not in arrays:  # Older versions had no turns.
            run = run._replace(turn=next_turn(solver, rules, run, report))
        return run

    def resume(self, solver: Solver, rules: Rules, starts: AnyArray | None) -> Resumed | None:
        """The saved run, if there is a file."""
        if self._saved is None:
            return None
        header, arrays = self._saved
        self._saved = None
        self._check_identity(header["identity"])
        if self._samples is not None and (changed := self._samples.first_changed(arrays)):
            raise self.refusal(f"was written when {changed} gave other values")

        run = self._restore_run(solver, rules, starts, arrays)
        blocks = run.blocks
        number, lane = divmod(int(run.incumbent.chain), solver.n_lanes)
        best = jax.tree.map(lambda field: field[number, ..., lane, None], blocks.chains.best)
        self._probes = self._restore(arrays, "probes", best)
        probes = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self._probes, best)
        return Resumed(run, probes, arrays)


def disagreement(saved: Score, fresh: Score, task: Task) -> str | None:
    """How the probes' scores have changed, if they have."""
    eps = task.problem.eps
    pairs = [(saved.value, fresh.value)]
    if saved.violation is not None and fresh.violation is not None and task.stated_limits is not None:
        # A descent can find the best point feasible where a plain evaluation does not.
        n_probes = len(saved.value)
        is_best = np.arange(n_probes) == n_probes - 1
        # Up to version 3, a constraint in small units had the whole of its stated tolerance.
        was_tolerated = fresh.violation <= np.max([task.stated_limits.below, task.stated_limits.above])
        is_doubtful = (saved.violation == 0) & (is_best | was_tolerated)
        pairs.append((saved.violation, np.where(is_doubtful, 0, fresh.violation)))
    for old, new in pairs:
        scale = np.median(np.abs(np.where(np.isfinite(old), old, 0)))
        differs = ~np.isclose(new, old, rtol=_RELATIVE_SLACK * eps, atol=_ABSOLUTE_SLACK * eps * scale)
        if differs.any():
            return f"has other objective values: {old[differs][0]} where there is now {new[differs][0]}"
    return None
