"""The space of a discrete problem, with `x0` or `starts` checked against it."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, from_pandas, namespace
from gsa_jax._discrete.states import States, flat_state, state_layout, vector_layout
from gsa_jax._problem.space import Space


def _read_starts(options: Any, size: int, allowed: str, is_allowed: Any) -> tuple[AnyArray | None, AnyArray]:
    """x0 or the starts as columns, and whether traced ones are valid."""
    name, given = ("x0", options.x0) if options.starts is None else ("starts", options.starts)
    if given is None:
        return None, np.True_
    xp = namespace(given)
    values = xp.asarray(from_pandas(given))
    if values.shape[name == "starts" :] != (size,) or not values.size:
        raise ValueError(
            f"{name} must have {size} entries{' in each row' * (name == 'starts')}, got shape {values.shape}."
        )
    values = values.reshape(-1, size)
    is_valid = is_allowed(xp, values).all()
    if xp is np and not is_valid:
        raise ValueError(f"{name} must hold {allowed}.")
    return values.T, is_valid


def vector_space(options: Any, states: States) -> Space:
    if states.is_order:
        allowed = (
            f"each of 0 to {states.dim - 1} once",
            lambda xp, x: xp.sort(x, axis=1) == np.arange(states.dim),
        )
    else:
        low = -1 if states.is_signed else 0
        allowed = f"only {low} and 1", lambda xp, x: (x == low) | (x == 1)
    values, is_valid = _read_starts(options, states.dim, *allowed)
    return Space(
        states, vector_layout(states.dim), None if values is None else states.encode(values), is_valid, (0,)
    )


def _is_listed(node: Any) -> bool:
    return type(node) is list and bool(node) and all(isinstance(item, int | float) for item in node)


def state_space(options: Any) -> Space:
    """For a pytree that the user's own move changes."""
    if options.x0 is None and options.starts is None:
        raise ValueError("With move, x0 or starts must say where to begin.")
    given = from_pandas(options.starts if options.x0 is None else options.x0)
    given = jax.tree.map(
        lambda node: np.asarray(node) if _is_listed(node) else node, given, is_leaf=_is_listed
    )
    leading = () if options.starts is None else np.shape(jax.tree.leaves(given)[0])[:1]
    layout, states = state_layout(jax.tree.map(lambda leaf: leaf[0], given) if leading else given)
    starts = flat_state("starts", layout, states.dtype, given, leading).reshape(-1, states.dim).T

    return Space(states, layout, starts, np.True_, tuple(slot.leaf for slot in layout.slots))
