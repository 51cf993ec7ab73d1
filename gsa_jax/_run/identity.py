"""What must be the same in two calls for one to resume the other's checkpoint."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree, from_pandas, is_array
from gsa_jax._core.options import LIMITS, Options, is_optimizer
from gsa_jax._core.solver import Solver
from gsa_jax._problem.constraints import ConstraintLimits
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.task import Task
from gsa_jax._problem.tracing import Function
from gsa_jax._run.versions import old_seed

# The entries of an identity whose values an error may show. The rest are digests.
SHOWN = {"dtype", "method", "n_chains", "polish", "history", "noisy", "loss", *LIMITS}

_DIGEST_LENGTH = 16  # Hexadecimal digits.
_TOLERANCE_POWER = 0.75  # A constraint is unchanged if this share of its outputs' digits is.


def _as_bytes(leaf: Any) -> bytes:
    if is_array(leaf):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        return f"{array.dtype}{array.shape}".encode() + array.tobytes()
    if isinstance(leaf, int | float | complex | str | bytes):
        return f"{leaf!r};".encode()
    return type(leaf).__name__.encode()


def digest(tree: PyTree) -> str:
    """A hash of the arrays, numbers and text in a tree. Other leaves count only by their type."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(from_pandas(tree)):
        total.update(_as_bytes(leaf))
    return total.hexdigest()[:_DIGEST_LENGTH]


def _setting(value: Any) -> Any:
    if isinstance(value, str | bool):
        return value
    if is_optimizer(value):
        return "optax"
    return "own" if callable(value) else float(value)


def _method_fields(method: Any) -> dict[str, Any]:
    """A setting of None is left out, as it is in a file from before there was such a setting."""
    settings = {name: _setting(value) for name, value in vars(method).items() if value is not None}
    return {"name": type(method).__name__, **settings}


class ConstraintSamples:
    """The constraints' outputs at a few fixed points. A run's own points may all be feasible under either."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def _evaluate(self, index: int) -> np.ndarray:
        return np.asarray(self._task.functions[index].at(self._task.space.samples()), float)

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"samples/{index}": self._evaluate(index) for index in range(1, len(self._task.functions))}

    def _is_same(self, old: np.ndarray, fresh: np.ndarray) -> bool:
        if old.shape != fresh.shape:
            return False
        tolerance = self._task.problem.eps**_TOLERANCE_POWER
        scale = np.abs(np.where(np.isfinite(fresh), fresh, 0)).max(axis=0)
        return bool(np.isclose(old, fresh, rtol=0, atol=tolerance * scale, equal_nan=True).all())

    def first_changed(self, saved: dict[str, np.ndarray]) -> str | None:
        """The name of a constraint that gave other outputs when these arrays were saved."""
        for index, (name, fresh) in enumerate(self.arrays.items(), start=1):
            if self._is_same(saved.get(name, fresh), fresh):
                continue
            is_noisy = not np.array_equal(self._evaluate(index), fresh, equal_nan=True)
            if not is_noisy:
                return self._task.sources[index].name
        return None


def _bounds_digest(problem: Problem) -> str:
    box = problem.box
    coded = None if box.coding is None else (box.coding.integer, box.coding.log)
    return digest((box.lower, box.upper, coded, box.periodic))


def _constraints_digest(limits: ConstraintLimits | None) -> str:
    return digest(None if limits is None else (limits.lower, limits.upper, limits.below, limits.above))


def _is_function(node: object) -> bool:
    return isinstance(node, Function)


def _rules_digest(solver: Solver, method: Any) -> str | None:
    """Of the numbers in the user's own rules. Their code may be traced otherwise by another JAX."""
    if "own" not in _method_fields(method).values():
        return None
    nodes = jax.tree.leaves(solver.main, is_leaf=_is_function)
    return digest([node.operands for node in nodes if _is_function(node)])


def _limits(options: Options) -> dict[str, Any]:
    """`max_time` is left out: it holds for each call."""
    limits = {name: getattr(options, name) for name in LIMITS if name != "max_time"}
    return limits | {"target": None if options.target is None else float(options.target)}


def identity(solver: Solver, task: Task, options: Options) -> dict[str, Any]:
    """JSON values, by the name that an error gives each."""
    problem = solver.problem
    return {
        "dtype": f"{problem.box.dtype}, {problem.value_dtype}",
        "bounds": _bounds_digest(problem),
        "method": _method_fields(options.method),
        **_limits(options),
        "polish": bool(options.polish) if isinstance(options.polish, bool | np.bool) else "optax",
        "history": options.history,
        "noisy": options.noisy or None,
        "loss": problem.loss.identity,
        "n_chains": solver.n_chains,
        "x0 or starts": digest(task.space.starts),
        "key": digest(solver.seed),
        "constraints": _constraints_digest(task.stated_limits),
        "args": digest(task.data),
        "numbers in its schedule or sampler": _rules_digest(solver, options.method),
    }


def version_1_identity(task: Task, options: Options) -> dict[str, str]:
    """Version 1 of the checkpoint knew only the arrays of JAX functions, and drew its seed otherwise."""
    objective = task.objective.fun if task.is_compiled else []
    pairs = zip(task.functions, task.data, strict=False)
    traced_data = [data for function, data in pairs if isinstance(function, Function)]
    arrays = [leaf for leaf in jax.tree.leaves((objective, traced_data)) if is_array(leaf)]
    return {"args (objective values)": digest(arrays), "key": digest(old_seed(options.key))}
