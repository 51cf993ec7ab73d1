"""Results as Python numbers and as text."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_array, is_traced

_MOST_LEAVES = 8  # Of a pytree.
_NAME_WIDTH = 9  # Of the column of field names.
NEXT_LINE = "\n" + " " * (_NAME_WIDTH + len(": "))  # Continues a field's value below its first line.


def plain(value: AnyArray) -> Any:
    """A Python number for a single known value. A batch or a tracer stays an array."""
    return value if is_traced(value) or np.ndim(value) else np.asarray(value).item()


def brief(tree: PyTree) -> str:
    def show(leaf: PyTree) -> str:
        if is_traced(leaf) or not is_array(leaf):
            return repr(leaf)
        text = np.array2string(np.asarray(leaf), precision=7, threshold=12, edgeitems=3)
        return " ".join(text.split())

    entries = jax.tree.leaves_with_path(tree)
    lines = [f"{jax.tree_util.keystr(path)} {show(leaf)}".strip() for path, leaf in entries[:_MOST_LEAVES]]
    if len(entries) > _MOST_LEAVES:
        lines.append(f"and {len(entries) - _MOST_LEAVES} more leaves")
    return NEXT_LINE.join(lines)


def as_table(rows: dict[str, Any]) -> str:
    return "\n".join(f"{name:>{_NAME_WIDTH}}: {value}" for name, value in rows.items())


def require_single(what: str, result: PyTree, scalar: AnyArray) -> None:
    """`scalar` is a field of the result that has an axis only in a batch."""
    if is_traced(result):
        kind = type(result).__name__
        raise TypeError(f"{what} needs known values: return the {kind} from jit, and call it outside.")
    if np.ndim(scalar):
        raise ValueError(
            f"{what} needs one result: take it from the batch with jax.tree.map(lambda a: a[i], result)."
        )
