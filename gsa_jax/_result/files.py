"""A result's fields as a file, with the structure of its point described in JSON."""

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

# The fields that hold only arrays, each with a template of its structure.
_ARRAY: AnyArray = 0  # Stands for an array in a template.
_FOUND = Found(_ARRAY, _ARRAY, _ARRAY)
_ARRAY_FIELDS = {
    "fun": _ARRAY,
    "violation": _ARRAY,
    "_success": _ARRAY,
    "_status": _ARRAY,
    "_nit": _ARRAY,
    "_nfev": Count(_ARRAY, _ARRAY),
    "_njev": Count(_ARRAY, _ARRAY),
    "_candidates": Candidates(_FOUND, _FOUND, _ARRAY, _ARRAY, _ARRAY, _ARRAY),
    "history": History._make(_ARRAY for _ in History._fields),
    "_n_agreeing": _ARRAY,
    "_is_confirmed": _ARRAY,
    "_measurement": Measured._make(_ARRAY for _ in Measured._fields),
    "_fit": Fit._make(_ARRAY for _ in Fit._fields)._replace(residuals=None),  # They are stored as a tree.
}

# A file may lack these.
_OPTIONAL = {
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
        structure = _describe(dict.fromkeys(tree, _ARRAY))
    return {"structure": structure, "leaves": _store_leaves(tree, name, arrays)}


def _load_tree(stored: Json, arrays: Arrays) -> Packed | None:
    if stored is None:
        return None
    leaves = [_load_leaf(entry, arrays) for entry in stored["leaves"]]
    structure = jax.tree.structure(_rebuild(stored["structure"]))
    return pack(jax.tree.unflatten(structure, leaves))


def _load_field(name: str, template: PyTree, arrays: Arrays) -> PyTree:
    """The arrays under this name, in the structure of the template."""
    is_absent = name in _OPTIONAL and not any(key.startswith(name) for key in arrays)
    if template is None or is_absent:
        return None
    if template is _ARRAY:
        return on_device(arrays[name])
    parts = template._asdict().items()
    return template._make([_load_field(f"{name}/{field}", part, arrays) for field, part in parts])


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


def save(path: Path, fields: Fields) -> None:
    x = fields["_x"].unpack()
    slots = fields["_layout"].slots
    chain_leaves = jax.tree.leaves(fields["chains"].x)
    arrays = _named_arrays(fields)
    header = {
        "leaves": _store_leaves(x, "x", arrays),
        "names": fields["_names"],
        "notes": fields["_notes"],
        "compiled": fields["compiled"],
        "paths": _paths(x),
        "slots": [[slot.leaf, slot.offset, slot.shape] for slot in slots],
        "chains": [_store_leaf(chain_leaves[slot.leaf], f"chains/x/{slot.leaf}", arrays) for slot in slots],
    }
    if fields["_aux"] is not None:
        header["aux"] = _store_tree(fields["_aux"].unpack(), "aux", arrays)
    if fields["_fit"] is not None:
        header["residuals"] = _store_tree(fields["_fit"].residuals.unpack(), "residuals", arrays)
    try:
        header["structure"] = _describe(x)
    except TypeError:
        header["structure"] = None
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


def _load_points(header: Json, arrays: Arrays, template: PyTree) -> tuple[Packed, Packed, Layout]:
    """The answer and the chains' best points, in the structure of the template, and their layout."""
    fallbacks, structure = jax.tree.flatten(template)
    leaves = [
        _load_leaf(entry, arrays, fallback)
        for entry, fallback in zip(header["leaves"], fallbacks, strict=True)
    ]
    slots = tuple(
        Slot(leaf, offset, tuple(shape), leaves[leaf].dtype) for leaf, offset, shape in header["slots"]
    )
    unsearched = list(leaves)
    chain_leaves = list(leaves)
    for slot, entry in zip(slots, header["chains"], strict=True):
        unsearched[slot.leaf] = None
        chain_leaves[slot.leaf] = _load_leaf(entry, arrays)

    x = pack(jax.tree.unflatten(structure, leaves))
    chains_x = pack(jax.tree.unflatten(structure, chain_leaves))
    return x, chains_x, Layout(pack(unsearched), slots, structure)


def _whole_fit(fit: Fit, header: Json, arrays: Arrays) -> Fit:
    """With its residuals, and what an older file lacks."""
    fit = fit._replace(residuals=_load_tree(header["residuals"], arrays))
    return _fit_from_version_2(fit) if fit.dof is None else fit


def _load_fields(header: Json, arrays: Arrays, template_of_x: PyTree) -> Fields:
    x, chains_x, layout = _load_points(header, arrays, template_of_x)
    fields: Fields = {"_x": x, "_layout": layout}
    for name, template in _ARRAY_FIELDS.items():
        fields[name] = _load_field(name.lstrip("_"), template, arrays)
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
        chains_x,
        fun=on_device(arrays["chains/fun"]),
        violation=on_device(arrays["chains/violation"]),
        converged=on_device(arrays.get("chains/converged")),
    )
    return fields


def load(path: Path, like: PyTree) -> Fields:
    try:
        header, arrays = storage.read(path, "result")
        return _load_fields(header, arrays, _template_of_x(path, header, like))
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
