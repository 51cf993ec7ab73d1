"""A result's fields as a file, with the structure of its point described in JSON."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_array, on_device
from gsa_jax._core.count import Count
from gsa_jax._core.status import Status
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.packing import Packed, pack
from gsa_jax._result.parts import Candidates, ChainBests, Fit, Found, History, Measured
from gsa_jax._run import storage

Json = Any
Arrays = dict[str, AnyArray]  # Those in a file, by name.
Fields = dict[str, Any]  # Those of a `Result`, by name.

_PLAIN = (bool, int, float, str)  # The types of leaf that JSON holds.

ARRAY: AnyArray = 0  # Stands for an array in a template.


def template_of(kind: Any) -> PyTree:
    """A named tuple of arrays."""
    return kind._make(ARRAY for _ in kind._fields)


# The fields that hold only arrays, each with a template of its structure.
_FOUND = template_of(Found)
_ARRAY_FIELDS = {
    "fun": ARRAY,
    "violation": ARRAY,
    "_success": ARRAY,
    "_status": ARRAY,
    "_nit": ARRAY,
    "_nfev": template_of(Count),
    "_njev": template_of(Count),
    "_candidates": Candidates(_FOUND, _FOUND, ARRAY, ARRAY, ARRAY, ARRAY),
    "history": template_of(History),
    "_n_agreeing": ARRAY,
    "_is_confirmed": ARRAY,
    "_measurement": template_of(Measured),
    "_fit": template_of(Fit)._replace(residuals=None),  # They are stored as a tree.
}

# A file may lack these.
_OPTIONAL = {
    "basins",
    "history",
    "n_agreeing",
    "is_confirmed",
    "measurement",
    "fit",
    "fit/dof",
    "fit/spread",
    "fit/blind",
    "fit/intervals",
    "fit/level",
    "candidates/minima",  # A file of version 1 has none that are known to be polished to the end.
    "candidates/length",
    "candidates/integer",
    "candidates/log",
    "candidates/periodic",
}


def _describe(node: PyTree) -> Json:
    """Nested dicts, lists and tuples as JSON. Raises TypeError at anything that needs code to rebuild."""
    if type(node) is dict and all(type(key) in _PLAIN for key in node):
        return {"dict": [[key, _describe(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe(child) for child in node]}
    if node is None:
        return None
    if is_array(node) or type(node) in _PLAIN:
        return "leaf"
    raise TypeError


def _rebuild(description: Json) -> PyTree:
    """The inverse of `_describe`, with a placeholder for each leaf."""
    if not isinstance(description, dict):
        return description
    ((kind, children),) = description.items()
    if kind == "dict":
        return {key: _rebuild(child) for key, child in children}
    rebuilt = [_rebuild(child) for child in children]
    return rebuilt if kind == "list" else tuple(rebuilt)


def _paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _store_leaf(leaf: PyTree, name: str, arrays: Arrays) -> Json:
    """The leaf's entry in the header. An array is also added to `arrays`."""
    if not is_array(leaf):
        return {"value": leaf} if type(leaf) in _PLAIN else {}
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        arrays[name] = np.asarray(jax.random.key_data(leaf))
        return {"array": name, "key": str(jax.random.key_impl(leaf))}
    # NumPy's format knows no bfloat16 and its like. float32 holds them exactly.
    arrays[name] = np.asarray(leaf, np.float32 if np.dtype(leaf.dtype).kind == "V" else None)
    return {"array": name, "dtype": leaf.dtype.name}


def _store_leaves(tree: PyTree, name: str, arrays: Arrays) -> list[Json]:
    return [_store_leaf(leaf, f"{name}/{index}", arrays) for index, leaf in enumerate(jax.tree.leaves(tree))]


def _load_leaf(entry: Json, arrays: Arrays, fallback: PyTree = None) -> PyTree:
    """`fallback` stands for a leaf that could not be stored, such as a function."""
    if "key" in entry:
        return jax.random.wrap_key_data(jnp.asarray(arrays[entry["array"]]), impl=entry["key"])
    if "array" in entry:
        return on_device(arrays[entry["array"]].astype(jnp.dtype(entry["dtype"])))
    return entry.get("value", fallback)


def _store_tree(tree: PyTree, name: str, arrays: Arrays) -> Json:
    """A tree that needs code to rebuild is stored as a dict of its leaves, by their paths."""
    try:
        structure = _describe(tree)
    except TypeError:
        tree = dict(zip(_paths(tree), jax.tree.leaves(tree), strict=True))
        structure = _describe(dict.fromkeys(tree, ARRAY))
    return {"structure": structure, "leaves": _store_leaves(tree, name, arrays)}


def _load_tree(stored: Json, arrays: Arrays) -> Packed | None:
    if stored is None:
        return None
    leaves = [_load_leaf(entry, arrays) for entry in stored["leaves"]]
    structure = jax.tree.structure(_rebuild(stored["structure"]))
    return pack(jax.tree.unflatten(structure, leaves))


def load_field(name: str, template: PyTree, arrays: Arrays) -> PyTree:
    """The arrays under this name, in the structure of the template."""
    is_absent = name in _OPTIONAL and not any(key.startswith(name) for key in arrays)
    if template is None or is_absent:
        return None
    if template is ARRAY:
        return on_device(arrays[name])
    parts = template._asdict().items()
    return template._make([load_field(f"{name}/{field}", part, arrays) for field, part in parts])


def _n_real_numbers(array: np.ndarray) -> int:
    return 2 * array.size if np.iscomplexobj(array) else array.size


def _fit_from_version_2(fit: Fit) -> Fit:
    """Version 2 stored no `dof`, `spread` or `blind`, so they are worked out from the covariance."""
    covariance = np.asarray(fit.covariance)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    sizes = [_n_real_numbers(np.asarray(leaf)) for leaf in fit.residuals.arrays]
    n_residuals = sum(sizes) // np.size(fit.variance)
    is_free = (variances > 0) | np.asarray(fit.variance == 0)[..., None]

    errors = np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, 1))
    known = np.where(np.isfinite(covariance), covariance, 0)
    values, vectors = np.linalg.eigh(known / errors[..., None] / errors[..., None, :])
    spread = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * errors[..., None, :]
    return fit._replace(
        dof=np.int32(n_residuals - is_free.sum(axis=-1)),
        spread=spread,
        blind=np.isinf(variances)[..., None] * np.eye(variances.shape[-1], dtype=covariance.dtype),
    )


def _named_arrays(fields: Fields) -> Arrays:
    """All but those of the user's pytrees."""
    chains = fields["chains"]
    arrays = {"chains/fun": chains.fun, "chains/violation": chains.violation}
    arrays |= storage.named_leaves("chains/converged", chains.converged)
    for name in _ARRAY_FIELDS:
        field = fields[name]
        if isinstance(field, Fit):
            field = field._replace(residuals=None)
        arrays |= storage.named_leaves(name.lstrip("_"), field)
    return arrays


def store_point(x: PyTree, layout: Layout, arrays: Arrays) -> Json:
    """The header's entries for a point, or a batch of them. Its arrays are added to `arrays`."""
    try:
        structure = _describe(x)
    except TypeError:
        structure = None
    return {
        "leaves": _store_leaves(x, "x", arrays),
        "paths": _paths(x),
        "slots": [[slot.leaf, slot.offset, slot.shape] for slot in layout.slots],
        "structure": structure,
    }


def save(path: Path, fields: Fields) -> None:
    slots = fields["_layout"].slots
    chain_leaves = jax.tree.leaves(fields["chains"].x)
    arrays = _named_arrays(fields)
    header = store_point(fields["_x"].unpack(), fields["_layout"], arrays) | {
        "names": fields["_names"],
        "notes": fields["_notes"],
        "compiled": fields["compiled"],
        "chains": [_store_leaf(chain_leaves[slot.leaf], f"chains/x/{slot.leaf}", arrays) for slot in slots],
    }
    if fields["_aux"] is not None:
        header["aux"] = _store_tree(fields["_aux"].unpack(), "aux", arrays)
    if fields["_fit"] is not None:
        header["residuals"] = _store_tree(fields["_fit"].residuals.unpack(), "residuals", arrays)
    storage.write(path, "result", header, jax.device_get(arrays))


def _template_of_x(path: Path, header: Json, like: PyTree) -> PyTree:
    """A tree with the structure of the stored point: `like`, or else the one that the header describes."""
    if like is None and header["structure"] is None:
        raise ValueError(f"{path} holds a point of a custom type. Pass one of the same structure as like=.")
    template = _rebuild(header["structure"]) if like is None else like
    if _paths(template) != header["paths"]:
        raise ValueError(
            f"like does not have the structure of the point in {path}, whose leaves are {header['paths']}."
        )
    return template


def load_point(path: Path, header: Json, arrays: Arrays, like: PyTree) -> tuple[Packed, Layout]:
    """What `store_point` stored, and its layout."""
    fallbacks, structure = jax.tree.flatten(_template_of_x(path, header, like))
    leaves = [
        _load_leaf(entry, arrays, fallback)
        for entry, fallback in zip(header["leaves"], fallbacks, strict=True)
    ]
    slots = tuple(
        Slot(leaf, offset, tuple(shape), leaves[leaf].dtype) for leaf, offset, shape in header["slots"]
    )
    searched = {slot.leaf for slot in slots}
    unsearched = [None if index in searched else leaf for index, leaf in enumerate(leaves)]
    return pack(jax.tree.unflatten(structure, leaves)), Layout(pack(unsearched), slots, structure)


def _load_chain_points(header: Json, arrays: Arrays, layout: Layout) -> Packed:
    leaves = layout.unsearched.unpack()
    for slot, entry in zip(layout.slots, header["chains"], strict=True):
        leaves[slot.leaf] = _load_leaf(entry, arrays)
    return pack(layout.structure.unflatten(leaves))


def _whole_fit(fit: Fit, header: Json, arrays: Arrays) -> Fit:
    """With its residuals, and what an older file lacks."""
    fit = fit._replace(residuals=_load_tree(header["residuals"], arrays))
    return _fit_from_version_2(fit) if fit.dof is None else fit


def _load_fields(header: Json, arrays: Arrays, x: Packed, layout: Layout) -> Fields:
    fields: Fields = {"_x": x, "_layout": layout}
    for name, template in _ARRAY_FIELDS.items():
        fields[name] = load_field(name.lstrip("_"), template, arrays)
    if fields["_is_confirmed"] is None and fields["_n_agreeing"] is not None:
        # Up to version 3, rounds were counted only in a run that their agreement would have ended.
        fields["_is_confirmed"] = fields["_status"] == Status.CONVERGED
    names = header.get("names")
    fields["_names"] = None if names is None else tuple(names)
    fields["_notes"] = tuple(header.get("notes", ()))
    fields["compiled"] = header.get("compiled")
    fields["_aux"] = _load_tree(header.get("aux"), arrays)
    if fields["_fit"] is not None:
        fields["_fit"] = _whole_fit(fields["_fit"], header, arrays)
    fields["chains"] = ChainBests(
        _load_chain_points(header, arrays, layout),
        fun=on_device(arrays["chains/fun"]),
        violation=on_device(arrays["chains/violation"]),
        converged=on_device(arrays.get("chains/converged")),
    )
    return fields


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[tuple[Json, Arrays]]:
    """A file's header and arrays. Anything that is then found missing is reported as damage."""
    try:
        yield storage.read(path, kind)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None


def load(path: Path, like: PyTree) -> Fields:
    with opened(path, "result") as (header, arrays):
        return _load_fields(header, arrays, *load_point(path, header, arrays, like))
