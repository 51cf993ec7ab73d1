"""Reading a point leaf by leaf: which leaves are searched, and what the bounds say of each."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from gsa_jax._arrays import PyTree, is_array, is_traced
from gsa_jax._problem.bounds import Bounds

_FLAGS = "integer", "log", "periodic"  # A dict of these need name only the true ones.

COMPLEX_POINT = "A point cannot be complex: search its real and imaginary parts instead."

_LeafTest = Callable[[PyTree], bool]


class Leaf(NamedTuple):
    """One leaf of the point, with what the user gave for it, not yet checked."""

    name: str
    value: Any
    lower: Any
    upper: Any
    integer: Any
    log: Any
    periodic: Any
    is_searched: bool


class _Setting(NamedTuple):
    """What one field of `Bounds` says of one leaf."""

    value: Any
    is_own: bool  # It was given for this leaf, and not for a subtree that holds it.


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | numbers.Real) or (is_array(value) and value.ndim == 0)


def _is_table(node: Any) -> bool:
    """Whether the node is an array written out as lists or tuples of numbers."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(_is_number(item) for item in node):
        return True
    return all(_is_table(item) and len(item) == len(node[0]) for item in node)


def _leaf_test(root: PyTree) -> _LeafTest:
    """Lists of numbers are arrays. So is a tuple of them, if it is the whole point."""
    return lambda node: (type(node) is list or node is root) and _is_table(node)


def _spread(name: str, given: PyTree, point: PyTree, is_leaf: _LeafTest, path: str = "x") -> list[_Setting]:
    """The value of `given`, a prefix tree, for each leaf of `point`."""
    structure: PyTreeDef = jax.tree.structure(point, is_leaf)
    if structure.num_leaves == 0:
        return []
    is_value = given is None or jax.tree_util.all_leaves([given])
    if structure.num_nodes == 1 and (is_value or type(given) in (list, tuple)):
        return [_Setting(given, is_own=True)]
    if is_value:
        return [_Setting(given, is_own=False)] * structure.num_leaves

    if name in _FLAGS and type(given) is dict and type(point) is dict:
        given = dict.fromkeys(point, False) | given
    children, node = jax.tree.flatten_with_path(point, lambda child: child is not point)
    given_children, given_node = jax.tree.flatten(given, lambda child: child is not given)
    if cast(Any, node) != given_node:
        raise ValueError(f"bounds: {name} has the structure {given_node} where {path} has {node}.")
    settings = []
    for (key, child), given_child in zip(children, given_children, strict=True):
        settings += _spread(name, given_child, child, is_leaf, path + jax.tree_util.keystr(key))
    return settings


def _is_plain_container(node: PyTree) -> bool:
    return isinstance(node, dict | list | tuple) or node is None


def _is_in_object(point: PyTree, is_leaf: _LeafTest) -> list[bool]:
    """For each leaf, whether something other than dicts, lists and tuples holds it."""
    flags = []
    for part in jax.tree.leaves(point, lambda node: is_leaf(node) or not _is_plain_container(node)):
        is_object = not (is_leaf(part) or jax.tree_util.all_leaves([part]))
        flags += [is_object for _ in jax.tree.leaves(part, is_leaf)]
    return flags


def _kind(value: Any) -> str | None:
    """'float' or 'int' for a numeric leaf."""
    if _is_table(value):
        return "float"
    if is_array(value):
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise TypeError(COMPLEX_POINT)
        if jnp.issubdtype(value.dtype, jnp.floating):
            return "float"
        return "int" if jnp.issubdtype(value.dtype, jnp.integer) else None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    return "int" if isinstance(value, numbers.Integral) else "float"


def _count_nodes(tree: PyTree) -> int:
    structure: PyTreeDef = jax.tree.structure(tree, _leaf_test(tree))
    return structure.num_nodes


def fullest_field(bounds: Bounds) -> PyTree:
    """The field that shows most of the point's structure, for when no point is given."""
    fields = bounds.lower, bounds.upper, bounds.integer, bounds.log, bounds.periodic
    fullest = max(fields, key=_count_nodes)
    return jax.tree.map(
        lambda leaf: 0.0 if _kind(leaf) or fullest is not bounds.lower else leaf,
        fullest,
        is_leaf=_leaf_test(fullest),
    )


def read_leaves(point: PyTree, bounds: Bounds) -> tuple[list[Leaf], PyTreeDef]:
    """The point's leaves and its structure.

    Floating arrays are searched. So is every other number, unless the point is a model: one that holds
    floating arrays. There, counters and a module's settings pass through.
    """
    is_leaf = _leaf_test(point)
    entries, structure = jax.tree.flatten_with_path(point, is_leaf)
    names = [field.name for field in dataclasses.fields(bounds)]
    fields = [_spread(name, getattr(bounds, name), point, is_leaf) for name in names]
    is_model = any(is_array(value) and _kind(value) == "float" for _, value in entries)

    leaves = []
    in_objects = _is_in_object(point, is_leaf)
    for (path, value), in_object, *settings in zip(entries, in_objects, *fields, strict=True):
        lower, upper, integer, log, periodic = settings
        has_own_bound = any(limit.is_own and limit.value is not None for limit in (lower, upper))
        kind = _kind(value)
        is_marked_integer = integer.is_own and (is_traced(integer.value) or bool(np.any(integer.value)))
        is_float_array = kind == "float" and is_array(value)
        is_plain_parameter = not in_object and (kind == "float" or has_own_bound)
        is_parameter = not is_model or is_marked_integer or is_float_array or is_plain_parameter
        leaf = Leaf(
            name="x" + jax.tree_util.keystr(path),
            value=value,
            lower=lower.value,
            upper=upper.value,
            integer=integer.value,
            log=log.value,
            periodic=periodic.value,
            is_searched=kind is not None and is_parameter,
        )
        leaves.append(leaf)
    return leaves, structure
