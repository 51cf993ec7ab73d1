"""What `sample` returns."""

import dataclasses
import functools
import os
from pathlib import Path as FilePath
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_count, is_array, is_traced
from gsa_jax._core.count import Count
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed
from gsa_jax._result import files
from gsa_jax._result.showing import as_table, brief, plain, require_single
from gsa_jax._run import storage
from gsa_jax._sampling.basins import Basin, Basins
from gsa_jax._sampling.kernel import Path
from gsa_jax._sampling.verdict import Verdict

# The fields that hold only arrays, each with a template of its structure.
_ARRAY_FIELDS = {
    "fun": files.ARRAY,
    "log_z": files.ARRAY,
    "log_z_error": files.ARRAY,
    "path": files.template_of(Path),
    "_nfev": files.template_of(Count),
    "_verdict": files.template_of(Verdict),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples:
    """Draws in proportion to exp(-fun / temperature), as a pytree. Under `vmap` each field gains an axis.

    Attributes:
        fun: The value at each sample.
        log_z: The logarithm of the mean of that weight, over the box or the states of the spins.
        log_z_error: Its standard error, from the spread of independent populations.
        path: `.temperature`, `.log_z`, `.mean_energy` and `.heat_capacity` by step, from hot to cold.
    """

    fun: jax.Array
    log_z: jax.Array
    log_z_error: jax.Array
    path: Path
    _x: Packed
    _nfev: Count
    _verdict: Verdict
    _layout: Layout
    # A function of the flat samples that finds their basins, and its first arguments.
    _descent: Packed | None = None
    _stored_basins: Basins | None = None  # In its place, in a file.
    _notes: tuple[str, ...] = jax.tree.static(default=())  # For the message.

    @property
    def x(self) -> PyTree:
        """The samples, equally weighted and in a random order, along a leading axis of each searched leaf."""
        return self._x.unpack()

    @property
    def success(self) -> Any:
        """Whether the populations agree, and enough of their families have survived."""
        return plain(self._verdict.is_success)

    @property
    def message(self) -> str:
        """Why the samples can be trusted, or what to change."""
        if is_traced(self._verdict):
            return "Not known until the program has run."
        return " ".join([jax.device_get(self._verdict).message(self.fun.shape[-1]), *self._notes])

    @property
    def nfev(self) -> Any:
        """The number of evaluations, or of proposed flips."""
        return self._nfev.exact()

    @functools.cached_property
    def _basins(self) -> Basins | None:
        if self._descent is None or np.ndim(self.log_z):
            return self._stored_basins
        descend, *arguments = self._descent.unpack()
        return descend(*arguments, np.asarray(self._layout.flatten(self.x)))

    def basins(self, limit: int | None = None) -> list[Basin]:
        """The distinct minima that the samples descend to, heaviest first: each with `.x`, `.fun`, `.weight`.

        The first call makes the descents, which `nfev` does not count.

        Args:
            limit: List at most this many.
        """
        require_single("basins()", self, self.log_z)
        limit = check_count("limit", limit)
        if self._basins is None:
            raise ValueError("A batch is saved without its basins. Take one run from it, and save that.")
        values, fun, weight = (np.asarray(field)[:limit] for field in self._basins)
        return list(map(Basin, map(self._layout.unflatten, values), fun.tolist(), weight.tolist()))

    def __getstate__(self) -> dict[str, Any]:
        """A traced function cannot be pickled, so its basins stand in for it."""
        return vars(self) | {"_descent": None, "_stored_basins": self._basins}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples and their basins to a file that holds no pickle, replacing any in one step."""
        if is_traced(self):
            require_single("save()", self, self.log_z)
        path = storage.writable_path("path", path)
        arrays = storage.named_leaves("basins", self._basins)
        for name in _ARRAY_FIELDS:
            arrays |= storage.named_leaves(name.lstrip("_"), getattr(self, name))
        header = files.store_point(self.x, self._layout, arrays) | {"notes": self._notes}
        storage.write(path, "samples", header, jax.device_get(arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: PyTree = None) -> "Samples":
        """Read saved samples.

        Args:
            path: The file.
            like: A point of the same structure, if `x` held more than arrays, dicts, lists and tuples.
        """
        path = FilePath(path).expanduser()
        with files.opened(path, "samples") as (header, arrays):
            x, layout = files.load_point(path, header, arrays, like)
            fields = {
                name: files.load_field(name.lstrip("_"), template, arrays)
                for name, template in _ARRAY_FIELDS.items()
            }
            basins = files.load_field("basins", files.template_of(Basins), arrays)
            return cls(**fields, _x=x, _layout=layout, _stored_basins=basins, _notes=tuple(header["notes"]))

    def __repr__(self) -> str:
        if not is_array(self.fun):
            return f"Samples(fun={self.fun!r}, ...)"  # A tree map put something else in the leaves.
        rows = {"message": self.message, "success": brief(self.success), "log_z": brief(self.log_z)}
        if is_traced(self) or np.ndim(self.log_z):
            return as_table(rows)
        rows["log_z"] = f"{float(self.log_z):.3f} +- {float(self.log_z_error):.3f}"
        rows["mean"] = brief(self._of_samples(np.mean))
        rows["std"] = brief(self._of_samples(np.std))
        return as_table(rows | {"samples": len(self.fun), "nfev": self.nfev})

    def _of_samples(self, statistic: Any) -> PyTree:
        """For each leaf that was sampled."""
        leaves, structure = jax.tree.flatten(self.x)
        for slot in self._layout.slots:
            values: AnyArray = np.asarray(leaves[slot.leaf], float)
            leaves[slot.leaf] = statistic(values, axis=0).astype(np.float32)
        return jax.tree.unflatten(structure, leaves)
