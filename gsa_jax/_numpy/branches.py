"""What a NumPy function gives where NumPy would raise an error, as for a matrix that has no factor.

A compiled program cannot raise. So the function is traced once more with the error forced. If it catches the
error, that branch is chosen wherever the operation fails. If not, the function is undefined there.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, is_array
from gsa_jax._numpy.recording import Recording, Refusal, recorded

_MOST_BRANCHES = 16  # Each is compiled, and evaluated at every point.


def _is_number(leaf: object) -> bool:
    return is_array(leaf) or isinstance(leaf, int | float | complex)


def _undefined(leaf: AnyArray) -> AnyArray:
    """NaN, or for an integer, which has none, a value that no search would choose."""
    dtype = jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.inexact):
        return jnp.nan
    return True if dtype == jnp.bool else jnp.array(jnp.iinfo(dtype).max, dtype)


def _where_failed(has_failed: jax.Array, handled: PyTree | None, output: PyTree) -> PyTree:
    def choose(usual: AnyArray, *instead: AnyArray) -> AnyArray:
        if not _is_number(usual):
            return usual
        return jnp.where(has_failed, instead[0] if instead else _undefined(usual), usual)

    return jax.tree.map(choose, output) if handled is None else jax.tree.map(choose, output, handled)


def with_branches(call: Callable[[], PyTree]) -> tuple[PyTree, Recording]:
    """What `call` returns, on whichever branch its errors lead to. Also the recording of the usual one."""
    uncaught: set[tuple] = {()}
    n_branches = 0

    def handled(recording: Recording, index: int) -> PyTree | None:
        nonlocal n_branches
        hazard = recording.hazards[index]
        if hazard.handlers in uncaught:
            return None
        n_branches += 1
        if n_branches > _MOST_BRANCHES:
            raise Refusal(f"catches errors in more than {_MOST_BRANCHES} combinations.{hazard.line}")
        try:
            output, _ = branch((*recording.doomed, index))
        except Refusal:
            raise
        except Exception:
            uncaught.add(hazard.handlers)
            n_branches -= 1
            return None
        return output

    def branch(doomed: tuple[int, ...]) -> tuple[PyTree, Recording]:
        with recorded(doomed) as recording:
            output = call()
        first_open = doomed[-1] + 1 if doomed else 0
        # The earliest failure decides, so it is applied last.
        for index in reversed(range(first_open, len(recording.hazards))):
            output = _where_failed(recording.hazards[index].has_failed, handled(recording, index), output)
        return output, recording

    return branch(doomed=())
