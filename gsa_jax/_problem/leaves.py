"""Reading a point leaf by leaf: which leaves are searched, and what the bounds say of each."""

import dataclasses
import numbers
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree, is_array, is_traced
from gsa_jax._problem.bounds import Bounds


class Leaf(NamedTuple):
    name: str
    value: Any
    lower: Any
    upper: Any
    integer: Any
    log: Any
    periodic: Any
    is_searched: bool


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | numbers.Real) or (is_array(value) and value.ndim == 0)


def _is_table(node: Any) -> bool:
    """Whether the node is an array written out as lists or tuples of numbers."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(_is_number(item) for item in node):
        return True
    return all(_is_table(item) and len(item) == len(node[0]) for item in node)


def _leaf_test(root: PyTree) -> Any:
    """Lists of numbers are arrays. So is a tuple of them, if it is the whole point."""
    return lambda node: (type(node) is list or node is root) and _is_table(node)


def _spread(name: str, given: Any, point: PyTree, is_leaf: Any, path: str = "x") -> list[tuple[Any, bool]]:
    """The value of `given`, a prefix tree, for each leaf of `point`, and whether it is the leaf's own."""
    structure: Any = jax.tree.structure(point, is_leaf)
    if structure.num_leaves == 0:
        return []
    is_value = given is None or jax.tree_util.all_leaves([given])
    if structure.num_nodes == 1 and (is_value or type(given) in (list, tuple)):
        return [(given, True)]
    if is_value:
        return [(given, False)] * structure.num_leaves

    children, node = jax.tree.flatten_with_path(point, lambda child: child is not point)
    given_children, given_node = jax.tree.flatten(given, lambda child: child is not given)
    if cast(Any, node) != given_node:
        raise ValueError(f"bounds: {name} has the structure {given_node} where {path} has {node}.")
    return [
        entry
        for (key, child), given_child in zip(children, given_children, strict=True)
        for entry in _spread(name, given_child, child, is_leaf, path + jax.tree_util.keystr(key))
    ]


def _is_in_object(point: PyTree, is_leaf: Any) -> list[bool]:
    """For each leaf, whether something other than dicts, lists and tuples holds it."""
    is_plain = lambda node: isinstance(node, dict | list | tuple) or node is None  # noqa: E731
    parts = jax.tree.leaves(point, lambda node: is_leaf(node) or not is_plain(node))
    return [
        not (is_leaf(part) or jax.tree_util.all_leaves([part]))
        for part in parts
        for _ in jax.tree.leaves(part, is_leaf)
    ]


def _kind(value: Any) -> str | None:
    """'float' or 'int' for a numeric leaf."""
    if _is_table(value):
        return "float"
    if is_array(value):
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise TypeError("A point cannot be complex: search its real and imaginary parts instead.")
        is_float, is_int = (jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
        return "float" if is_float else "int" if is_int else None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    return "int" if isinstance(value, numbers.Integral) else "float"


def fullest_field(bounds: Bounds) -> PyTree:
    """The field that shows most of the point's structure, for when no point is given."""
    fields = bounds.lower, bounds.upper, bounds.integer, bounds.log, bounds.periodic
    fullest = max(fields, key=lambda field: cast(Any, jax.tree.structure(field, _leaf_test(field))).num_nodes)
    return jax.tree.map(
        lambda leaf: 0.0 if _kind(leaf) or fullest is not bounds.lower else leaf,
        fullest,
        is_leaf=_leaf_test(fullest),
    )


def read_leaves(point: PyTree, bounds: Bounds) -> tuple[list[Leaf], Any]:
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
    for (path, value), in_object, *given in zip(entries, _is_in_object(point, is_leaf), *fields, strict=True):
        (lower, _), (upper, _), (integer, has_own_flag), (log, _), (periodic, _) = given
        has_own_bound = any(is_own and limit is not None for limit, is_own in given[:2])
        kind = _kind(value)
        is_marked = has_own_flag and (is_traced(integer) or bool(np.any(integer)))
        is_searched = kind is not None and (
            not is_model
            or is_marked
            or (kind == "float" and is_array(value))
            or (not in_object and (kind == "float" or has_own_bound))
        )
        name = "x" + jax.tree_util.keystr(path)
        leaves.append(Leaf(name, value, lower, upper, integer, log, periodic, is_searched))
    return leaves, structure
