"""Starts that the user's own function draws: start i is `init(jax.random.fold_in(key, i))`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import (
    AnyArray,
    PyTree,
    check_signature,
    is_array,
    is_traced,
    is_under_trace,
    namespace,
    power_of_two_below,
)
from gsa_jax._limits import check_memory
from gsa_jax._problem.bounds import as_bounds
from gsa_jax._problem.leaves import read_leaves
from gsa_jax._problem.packing import Packed, pack
from gsa_jax._problem.tracing import Function, trace_plain
from gsa_jax._programs import jitted, jitted_briefly
from gsa_jax._settings import solver_settings
from gsa_jax._tsallis.stream import KEY_WORDS, as_key, words_of_key

Init = Callable[[jax.Array], PyTree]

_PART_NUMBERS = 2**21  # Starts are drawn in parts of one size, so that one program serves any count.
_LARGEST_PART = 1024


def is_init(starts: object) -> bool:
    """A batch of models may be callable too, but it holds arrays."""
    holds_arrays = any(map(is_array, jax.tree.leaves(starts)))
    return callable(starts) and (isinstance(starts, functools.partial) or not holds_arrays)


def _keys(words: AnyArray, indices: AnyArray) -> jax.Array:
    key = functools.reduce(jax.random.fold_in, words[2:], as_key(words[:2]))
    return jax.vmap(functools.partial(jax.random.fold_in, key))(indices)


def _traced(init: Init) -> tuple[Function, Packed]:
    """As a function of a key's words, and the types of the point that it returns."""

    check_signature("starts", init, n_arguments=1, form="starts(key), and returns one point")

    def call(init: Init, words: jax.Array) -> Packed:
        return pack(init(as_key(words)))

    function, types = trace_plain("starts", call, init, KEY_WORDS)
    if not function.reads(-1):
        raise ValueError(
            "starts(key) gives the same point for every key. Draw from the key, as in jax.random.normal(key, "
            "shape): NumPy's random numbers are drawn only once. For one known point, use x0."
        )
    return function, types


def _draw(function: Function, words: AnyArray, indices: AnyArray) -> list[jax.Array]:
    return jax.vmap(function.outputs)(jax.random.key_data(_keys(words, indices)))


def _in_parts(function: Function, types: Packed, words: np.ndarray, count: int) -> list[AnyArray]:
    size = sum(leaf.size for leaf in types.arrays)
    check_memory(f"n_chains={count} in {size} dimensions", count * size * np.dtype(np.float32).itemsize)
    part_size = min(power_of_two_below(_PART_NUMBERS / max(size, 1)), _LARGEST_PART)
    arrays: list[AnyArray] = []
    for first in range(0, count, part_size):
        part = jitted_briefly(_draw, function, words, np.arange(first, first + part_size, dtype=np.uint32))
        if not first:  # Keys stay as they are. They are never searched, so only the first is used.
            arrays = [
                leaf if _is_key(leaf) else np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in part
            ]
        for array, leaf in zip(arrays, part, strict=True):
            if not _is_key(leaf):
                array[first : first + part_size] = np.asarray(leaf)[: count - first]
    return arrays


def _is_key(leaf: AnyArray) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _with_arrays(types: Packed, arrays: list[AnyArray]) -> PyTree:
    return Packed(arrays, types.statics, types.structure).unpack()


def stand_in(init: Init) -> PyTree:
    """A point of the right types, for which nothing is compiled."""
    _, types = _traced(init)
    return _with_arrays(
        types, [None if _is_key(leaf) else np.ones(leaf.shape, leaf.dtype) for leaf in types.arrays]
    )


def drawn_starts(init: Init, key: Any, count: int) -> PyTree:
    """A point whose every array has a leading axis of starts."""
    function, types = _traced(init)
    words = words_of_key(key)
    with solver_settings():
        if is_traced(function, words) or is_under_trace():
            return _with_arrays(types, jitted(_draw, function, words, np.arange(count, dtype=np.uint32)))
        return _with_arrays(types, _in_parts(function, types, words, count))


def first_of(drawn: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0] if is_array(leaf) else leaf, drawn)


def as_starts(drawn: PyTree, count: int, bounds: Any) -> PyTree:
    """With the leading axis on just those leaves that are searched in these bounds."""
    leaves, structure = read_leaves(first_of(drawn), as_bounds(bounds)[0])

    def with_axis(given: PyTree) -> AnyArray:
        if is_array(given):
            return given
        # Numbers, or lists of them, of which only some may have been drawn.
        columns = jax.tree.map(lambda part: part if is_array(part) else np.full(count, float(part)), given)
        xp = namespace(columns)
        return xp.moveaxis(xp.asarray(columns), -1, 0)

    pairs = zip(leaves, structure.flatten_up_to(drawn), strict=True)
    return structure.unflatten(
        [with_axis(given) if leaf.is_searched else leaf.value for leaf, given in pairs]
    )
