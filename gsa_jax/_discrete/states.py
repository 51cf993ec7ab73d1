"""Where a point is a vector of spins, an order, or a state of the user's own: what stands in for the box, and
`x0` or `starts` checked against it.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, from_pandas, is_array, namespace
from gsa_jax._core.options import Options
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.packing import pack
from gsa_jax._problem.space import Space
from gsa_jax._settings import X64_ADVICE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class States:
    dim: int = jax.tree.static()
    dtype: np.dtype = jax.tree.static()
    rows: AnyArray | None = None  # Where a position holds each of the user's coordinates, if not in order.
    is_signed: bool = jax.tree.static(default=False)  # Chains hold 0 and 1, and the user sees -1 and 1.
    is_order: bool = jax.tree.static(default=False)

    # What a `Box` has, and states lack.
    lower: ClassVar[None] = None
    upper: ClassVar[None] = None
    coding: ClassVar[None] = None
    periodic: ClassVar[None] = None
    metric: ClassVar[tuple[None, ...]] = (None,) * 4

    def distances(self, position: AnyArray, other: AnyArray) -> AnyArray:
        """From positions (D, n) to one other: 1 if they differ at all."""
        return (position != other).any(axis=0).astype(np.float32)

    def samples(self, rng: np.random.Generator, count: int, start: np.ndarray | None) -> np.ndarray:
        """Random orders. Other states get none, since only the start is known to be valid."""
        if not self.is_order:
            return np.zeros((self.dim, 0), self.dtype)
        return np.stack([rng.permutation(self.dim) for _ in range(count)], axis=1).astype(self.dtype)

    def around(self, point: np.ndarray, count: int, distance: float) -> np.ndarray:
        """No state is near another."""
        return np.zeros((0, self.dim), self.dtype)

    def decode(self, position: AnyArray) -> AnyArray:
        values = position if self.rows is None else namespace(position, self).asarray(position)[self.rows]
        return 2 * values - 1 if self.is_signed else values

    def encode(self, values: AnyArray) -> AnyArray:
        xp = namespace(values, self)
        values = xp.asarray(values > 0 if self.is_signed else values).astype(self.dtype)
        return values if self.rows is None else values[xp.argsort(self.rows)]


def vector_layout(size: int) -> Layout:
    slot = Slot(leaf=0, offset=0, shape=(size,), dtype=np.dtype(np.int32))
    return Layout(pack([None]), (slot,), jax.tree.structure(0))


def state_layout(state: PyTree) -> tuple[Layout, States]:
    """Every array and number of the tree is part of the state.

    If their dtypes differ, they travel as bytes.
    """
    leaves, structure = jax.tree.flatten(state)
    types = {
        i: jax.typeof(leaf)
        for i, leaf in enumerate(leaves)
        if is_array(leaf) or isinstance(leaf, int | float)
    }
    if any(jnp.issubdtype(kind.dtype, jax.dtypes.prng_key) for kind in types.values()):
        raise TypeError("x0 cannot hold a PRNG key: move gets a new one in each call.")
    dtypes = {np.dtype(kind.dtype) for kind in types.values()}
    dtype = dtypes.pop() if len(dtypes) == 1 else np.dtype(np.uint8)
    slots = []
    size = 0
    for index, kind in types.items():
        slots.append(Slot(leaf=index, offset=size, shape=kind.shape, dtype=np.dtype(kind.dtype)))
        size += math.prod(kind.shape) * kind.dtype.itemsize // dtype.itemsize
    if not size:
        raise ValueError("x0 is empty: it holds no array or number to move.")
    others = [None if index in types else leaf for index, leaf in enumerate(leaves)]
    return Layout(pack(others), tuple(slots), structure), States(size, dtype)


def flat_state(
    name: str, layout: Layout, dtype: np.dtype, state: PyTree, leading: tuple[int, ...] = ()
) -> AnyArray:
    """The inverse of `layout.unflatten`, which checks that the state has the structure of x0."""
    leaves, structure = jax.tree.flatten(state)
    if structure != layout.structure:
        raise ValueError(f"{name} has the structure {structure}, but x0 has {layout.structure}.")
    xp = namespace(state)
    parts = []
    for slot in layout.slots:
        leaf = xp.asarray(leaves[slot.leaf])
        would_truncate = leaf.dtype.kind == "f" and slot.dtype.kind in "biu"
        if leaf.shape != leading + slot.shape or would_truncate:
            raise ValueError(
                f"{name} has {leaf.dtype} of shape {leaf.shape} where x0 has {slot.dtype} of shape "
                f"{slot.shape}."
            )
        if xp is np and leaf.dtype.kind in "iu" and not np.array_equal(leaf, leaf.astype(slot.dtype)):
            raise ValueError(f"{name} has integers that {slot.dtype} cannot hold. {X64_ADVICE}")
        parts.append(leaf.astype(slot.dtype).reshape(*leading, -1).view(dtype))
    return xp.concatenate(parts, axis=-1)


def _check_entries(name: str, rows: AnyArray, states: States) -> AnyArray:
    """Raises if known rows are not orders or spins. For traced ones, returns whether they are."""
    xp = namespace(rows)
    if states.is_order:
        allowed = f"each of 0 to {states.dim - 1} once"
        is_valid = (xp.sort(rows, axis=1) == np.arange(states.dim)).all()
    else:
        low = -1 if states.is_signed else 0
        allowed = f"only {low} and 1"
        is_valid = ((rows == low) | (rows == 1)).all()
    if xp is np and not is_valid:
        raise ValueError(f"{name} must hold {allowed}.")
    return is_valid


def _read_starts(options: Options, states: States) -> tuple[AnyArray | None, AnyArray]:
    """x0 or the starts as positions, and whether traced ones are valid."""
    has_rows = options.starts is not None
    name = "starts" if has_rows else "x0"
    given = options.starts if has_rows else options.x0
    if given is None:
        return None, np.True_
    values = namespace(given).asarray(from_pandas(given))
    point_shape = values.shape[1:] if has_rows else values.shape
    if point_shape != (states.dim,) or not values.size:
        where = " in each row" if has_rows else ""
        raise ValueError(f"{name} must have {states.dim} entries{where}, got shape {values.shape}.")
    rows = values.reshape(-1, states.dim)
    is_valid = _check_entries(name, rows, states)
    return states.encode(rows.T), is_valid


def vector_space(options: Options, states: States) -> Space:
    """For spins or an order."""
    starts, is_valid = _read_starts(options, states)
    return Space(states, vector_layout(states.dim), starts, is_valid, searched_leaves=(0,))


def _is_list_of_numbers(node: object) -> bool:
    return type(node) is list and bool(node) and all(isinstance(item, int | float) for item in node)


def _list_as_array(node: object) -> object:
    return np.asarray(node) if _is_list_of_numbers(node) else node


def state_space(options: Options) -> Space:
    """For a pytree that the user's own move changes."""
    if options.x0 is None and options.starts is None:
        raise ValueError("With move, x0 or starts must say where to begin.")
    given = from_pandas(options.starts if options.x0 is None else options.x0)
    given = jax.tree.map(_list_as_array, given, is_leaf=_is_list_of_numbers)
    leading = () if options.starts is None else np.shape(jax.tree.leaves(given)[0])[:1]
    first = jax.tree.map(lambda leaf: leaf[0], given) if leading else given
    layout, states = state_layout(first)
    starts = flat_state("starts", layout, states.dtype, given, leading).reshape(-1, states.dim).T
    searched_leaves = tuple(slot.leaf for slot in layout.slots)
    return Space(states, layout, starts, is_valid=np.True_, searched_leaves=searched_leaves)
