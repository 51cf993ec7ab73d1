"""What must be the same in two calls for one to resume the other's checkpoint."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree, from_pandas, is_array
from gsa_jax._core.limits import Limits
from gsa_jax._core.solver import Solver
from gsa_jax._problem.task import Task

SHOWN = {"dtype", "method", "n_chains", "polish", "history", "loss", *Limits._fields}  # The rest are digests.


def digest(tree: PyTree) -> str:
    """Of the arrays, numbers and text in a tree. Other leaves count only by their type."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(from_pandas(tree)):
        if is_array(leaf):
            is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
            total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            is_plain = isinstance(leaf, int | float | complex | str | bytes)
            total.update(f"{leaf!r};".encode() if is_plain else type(leaf).__name__.encode())
    return total.hexdigest()[:16]


def _method_fields(method: Any) -> dict[str, Any]:
    fields = dataclasses.asdict(method).items()
    plain = {name: value if isinstance(value, str | bool) else float(value) for name, value in fields}
    return {"name": type(method).__name__, **plain}


class ConstraintSamples:
    """The constraints' outputs at a few fixed points. A run's own points may all be feasible under either."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def _evaluate(self, index: int) -> np.ndarray:
        return np.asarray(self._task.functions[index].at(self._task.space.samples()), float)

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"samples/{index}": self._evaluate(index) for index in range(1, len(self._task.functions))}

    def first_changed(self, saved: dict[str, np.ndarray]) -> str | None:
        """The name of a constraint that gave other outputs when these arrays were saved."""
        tolerance = self._task.problem.eps**0.75
        for index, (name, fresh) in enumerate(self.arrays.items(), start=1):
            old = saved.get(name, fresh)
            scale = np.abs(np.where(np.isfinite(fresh), fresh, 0)).max(axis=0)
            if (
                old.shape == fresh.shape
                and np.isclose(old, fresh, 0, tolerance * scale, equal_nan=True).all()
            ):
                continue
            is_noisy = not np.array_equal(self._evaluate(index), fresh, equal_nan=True)
            if not is_noisy:
                return self._task.sources[index].name
        return None


def identity(
    solver: Solver, task: Task, limits: Limits, *, settings: Any, polish: Any, has_history: bool
) -> dict[str, Any]:
    """JSON values, by the name that an error gives each."""
    problem = solver.problem
    box = problem.box
    return {
        "dtype": f"{box.dtype}, {problem.value_dtype}",
        "bounds": digest((box.lower, box.upper, box.coding and box.coding[:2], box.periodic)),
        "method": _method_fields(settings),
        **limits.identity,
        "polish": bool(polish) if isinstance(polish, bool | np.bool) else "optax",
        "history": has_history,
        "loss": problem.loss.identity,
        "n_chains": solver.layout.n_chains,
        "x0 or starts": digest(task.space.starts),
        "key": digest(solver.seed),
        "constraints": digest(problem.limits and problem.limits[:4]),
        "args": digest(task.data),
    }
