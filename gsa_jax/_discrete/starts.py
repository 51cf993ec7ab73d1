"""The space of a discrete problem, with `x0` or `starts` checked against it."""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, from_pandas, namespace
from gsa_jax._core.options import Options
from gsa_jax._discrete.states import States, flat_state, state_layout, vector_layout
from gsa_jax._problem.space import Space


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
