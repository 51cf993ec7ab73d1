"""Whether a function was written for JAX or for NumPy, which decides how it is traced, and in what floats."""

import contextlib
import enum

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_array, is_traced
from gsa_jax._numpy.array import unwrap
from gsa_jax._numpy.calls import map_nested
from gsa_jax._numpy.function import NumPyFunction, call_in
from gsa_jax._numpy.recording import recorded
from gsa_jax._numpy.sandbox import Sandbox
from gsa_jax._problem.source import Source
from gsa_jax._problem.space import Space

_MOST_ROUNDING = 1e-3  # Of the range of a function's values: what float32 may change without being blamed.


class Dialect(enum.Enum):
    JAX = enum.auto()  # It uses something of JAX's, or it does not run on our stand-ins for NumPy's arrays.
    NUMPY = enum.auto()  # It uses NumPy's or SciPy's functions, or NumPy's 64-bit arrays.
    EITHER = enum.auto()  # It uses only operators and methods.


def _holds_objects(point: PyTree) -> bool:
    """A model's methods would run outside the sandbox, unseen."""
    leaves: list[object] = []
    map_nested(leaves.append, point)
    return not jax.tree_util.all_leaves([leaf for leaf in leaves if leaf is not None])


def dialect_of(source: Source, space: Space) -> Dialect:
    """By tracing the function in a sandbox, up to the first thing of JAX's that it reads."""
    if any(isinstance(part, NumPyFunction) for part in (source.fun, *source.arguments)):
        return Dialect.NUMPY
    if is_traced(source.arguments):
        return Dialect.JAX
    sandbox = Sandbox(admits_jax=False)
    is_numpy_code = False

    def call(flat: jax.Array) -> None:
        nonlocal is_numpy_code
        # JAX would take 5 ms to tidy the traceback of an error that left the trace.
        with contextlib.suppress(Exception):
            point = space.layout.unflatten(flat)
            if not _holds_objects(point):
                output = call_in(sandbox, source.fun, (point, *source.arguments), keywords={})
                is_numpy_code = not is_traced(output)  # Only JAX's functions return bare tracers.

    # A function that catches a refusal and returns is NumPy code, and will be refused again.
    with contextlib.suppress(Exception), recorded():
        jax.eval_shape(call, jax.ShapeDtypeStruct((space.box.dim,), space.box.dtype))
    if sandbox.has_met_jax or not is_numpy_code:
        return Dialect.JAX
    return Dialect.NUMPY if sandbox.has_met_numpy else Dialect.EITHER


@np.errstate(all="ignore")
def _is_changed_by_float32(source: Source, space: Space) -> bool:
    """NumPy's operators keep the dtype of x, so plain calls show what JAX would compute in each."""

    def value_at(flat: np.ndarray, dtype: type) -> np.ndarray:
        point = space.layout.unflatten(flat)
        point = jax.tree.map(lambda leaf: leaf.astype(dtype) if is_array(leaf) else leaf, point)
        fun, arguments = Sandbox().copy((source.fun, source.arguments))  # So that the calls leave no mark.
        return np.ravel(source.loss.total(source.rows(unwrap(fun(point, *arguments)))))

    try:
        wide = np.array([value_at(flat, np.float64) for flat in space.samples()])
        narrow = np.array([value_at(flat, np.float32) for flat in space.samples()])
    except Exception:  # The function's own mistakes are reported when it is traced.
        return False
    is_defined = np.isfinite(wide)
    highest = wide.max(axis=0, where=is_defined, initial=-np.inf)
    lowest = wide.min(axis=0, where=is_defined, initial=np.inf)
    is_close = np.abs(narrow - wide) <= _MOST_ROUNDING * (highest - lowest)
    return bool((is_defined & (highest > lowest) & ~is_close).any())


def is_written_for_float64(sources: list[Source], space: Space) -> bool:
    """The first function that has a dialect decides. Mere operators need float64 only if float32 fails."""
    for source in sources:
        dialect = dialect_of(source, space)
        if dialect is not Dialect.EITHER:
            return dialect is Dialect.NUMPY
        if space.box.dtype.kind == "f" and _is_changed_by_float32(source, space):
            return True
    return False
