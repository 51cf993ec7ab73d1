"""A result's fields as a file, with the structure of its point described in JSON."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree, is_array
from gsa_jax._core.count import Count
from gsa_jax._problem.layout import Layout, Slot
from gsa_jax._problem.packing import pack
from gsa_jax._result.parts import Candidates, ChainBests, Fit, Found, History
from gsa_jax._run import storage

_PLAIN = (bool, int, float, str)
_ARRAY_FIELDS = {
    "fun": 0,
    "violation": 0,
    "_success": 0,
    "_status": 0,
    "_nit": 0,
    "_nfev": Count(0, 0),
    "_njev": Count(0, 0),
    "_candidates": Candidates(Found(0, 0, 0), Found(0, 0, 0), 0, 0, 0, 0),
    "history": History(*[0] * 5),  # type: ignore[arg-type]
    "_n_agreeing": 0,
    "_fit": Fit(None, *[0] * (len(Fit._fields) - 1)),
}
# A file may lack these. One of version 1 has no minima that are known to be polished to the end.
_OPTIONAL = {
    *("history", "n_agreeing", "fit", "fit/dof", "fit/spread", "fit/blind", "fit/intervals", "fit/level"),
    *(f"candidates/{name}" for name in Candidates._fields[1:]),
}


def _describe(node: PyTree) -> Any:
    """Nested dicts, lists and tuples as JSON. Raises TypeError at anything that needs code to rebuild."""
    if type(node) is dict and all(type(key) in _PLAIN for key in node):
        return {"dict": [[key, _describe(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe(child) for child in node]}
    if node is None or is_array(node) or type(node) in _PLAIN:
        return None if node is None else "leaf"
    raise TypeError


def _rebuild(description: Any) -> PyTree:
    if not isinstance(description, dict):
        return description
    ((kind, children),) = description.items()
    if kind == "dict":
        return {key: _rebuild(child) for key, child in children}
    return (list if kind == "list" else tuple)(_rebuild(child) for child in children)


def _store_leaf(leaf: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    if not is_array(leaf):
        return {"value": leaf} if type(leaf) in _PLAIN else {}
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        arrays[name] = np.asarray(jax.random.key_data(leaf))
        return {"array": name, "key": str(jax.random.key_impl(leaf))}
    # NumPy's format knows no bfloat16 and its like. float32 holds them exactly.
    arrays[name] = np.asarray(leaf, np.float32 if np.dtype(leaf.dtype).kind == "V" else None)
    return {"array": name, "dtype": leaf.dtype.name}


def _on_device(array: np.ndarray) -> Any:
    """A JAX array, unless that would round a float64 because x64 is off."""
    return jax.device_put(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _load_leaf(entry: dict[str, Any], arrays: dict[str, np.ndarray], fallback: Any) -> Any:
    if "key" in entry:
        return jax.random.wrap_key_data(jnp.asarray(arrays[entry["array"]]), impl=entry["key"])
    return (
        _on_device(arrays[entry["array"]].astype(jnp.dtype(entry["dtype"])))
        if "array" in entry
        else entry.get("value", fallback)
    )


def _store_tree(tree: PyTree, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """A tree that needs code to rebuild is stored as a dict of its leaves, by their paths."""
    try:
        structure = _describe(tree)
    except TypeError:
        tree = {jax.tree_util.keystr(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}
        structure = _describe(dict.fromkeys(tree, 0))
    leaves = [
        _store_leaf(leaf, f"{name}/{index}", arrays) for index, leaf in enumerate(jax.tree.leaves(tree))
    ]
    return {"structure": structure, "leaves": leaves}


def _load_tree(stored: dict[str, Any] | None, arrays: dict[str, np.ndarray]) -> Any:
    if stored is None:
        return None
    leaves = [_load_leaf(entry, arrays, None) for entry in stored["leaves"]]
    return pack(jax.tree.unflatten(jax.tree.structure(_rebuild(stored["structure"])), leaves))


def _load_field(name: str, template: Any, arrays: dict[str, np.ndarray]) -> Any:
    if template is None or (name in _OPTIONAL and not any(key.startswith(name) for key in arrays)):
        return None
    if not isinstance(template, tuple):
        return _on_device(arrays[name])
    parts = zip(template._fields, template, strict=True)  # type: ignore[attr-defined]
    return type(template)(*(_load_field(f"{name}/{field}", part, arrays) for field, part in parts))


def _fit_from_version_2(fit: Fit) -> Fit:
    """It had only the covariance."""
    covariance = np.asarray(fit.covariance)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    sizes = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in map(np.asarray, fit.residuals.arrays)]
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


def save(path: Path, fields: dict[str, Any]) -> None:
    x, chains, layout = fields["_x"].unpack(), fields["chains"], fields["_layout"]
    arrays = {"chains/fun": chains.fun, "chains/violation": chains.violation}
    fit = fields["_fit"]
    for name in _ARRAY_FIELDS:
        field = fit._replace(residuals=None) if name == "_fit" and fit else fields[name]
        arrays |= storage.named_leaves(name.lstrip("_"), field)
    chain_leaves = jax.tree.leaves(chains.x)
    header: dict[str, Any] = {
        "leaves": [_store_leaf(leaf, f"x/{index}", arrays) for index, leaf in enumerate(jax.tree.leaves(x))],
        "names": fields["_names"],
        "notes": fields["_notes"],
        "compiled": fields["compiled"],
        "paths": [jax.tree_util.keystr(keys) for keys, _ in jax.tree.leaves_with_path(x)],
        "slots": [[slot.leaf, slot.offset, slot.shape] for slot in layout.slots],
        "chains": [
            _store_leaf(chain_leaves[slot.leaf], f"chains/x/{slot.leaf}", arrays) for slot in layout.slots
        ],
    }
    for name, packed in ("aux", fields["_aux"]), ("residuals", fit and fit.residuals):
        if packed is not None:
            header[name] = _store_tree(packed.unpack(), name, arrays)
    try:
        header["structure"] = _describe(x)
    except TypeError:
        header["structure"] = None
    storage.write(path, "result", header, jax.device_get(arrays))


def _read_fields(
    path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray], like: PyTree
) -> dict[str, Any]:
    if like is None and header["structure"] is None:
        raise ValueError(f"{path} holds a point of a custom type. Pass one of the same structure as like=.")
    entries, structure = jax.tree.flatten_with_path(_rebuild(header["structure"]) if like is None else like)
    if [jax.tree_util.keystr(keys) for keys, _ in entries] != header["paths"]:
        raise ValueError(
            f"like does not have the structure of the point in {path}, whose leaves are {header['paths']}."
        )
    leaves = [
        _load_leaf(entry, arrays, leaf) for entry, (_, leaf) in zip(header["leaves"], entries, strict=True)
    ]
    slots = tuple(
        Slot(leaf, offset, tuple(shape), leaves[leaf].dtype) for leaf, offset, shape in header["slots"]
    )
    unsearched, chain_leaves = list(leaves), list(leaves)
    for slot, entry in zip(slots, header["chains"], strict=True):
        unsearched[slot.leaf], chain_leaves[slot.leaf] = None, _load_leaf(entry, arrays, None)

    fields = {
        name: _load_field(name.lstrip("_"), template, arrays) for name, template in _ARRAY_FIELDS.items()
    }
    fields["_names"] = header.get("names") and tuple(header["names"])
    fields["_notes"] = tuple(header.get("notes", ()))
    fields["compiled"] = header.get("compiled")
    fields["_aux"] = _load_tree(header.get("aux"), arrays)
    if fields["_fit"] is not None:
        fields["_fit"] = fields["_fit"]._replace(residuals=_load_tree(header["residuals"], arrays))
        if fields["_fit"].dof is None:
            fields["_fit"] = _fit_from_version_2(fields["_fit"])
    chain_fields = (_on_device(arrays[name]) for name in ("chains/fun", "chains/violation"))
    return fields | {
        "_x": pack(jax.tree.unflatten(structure, leaves)),
        "chains": ChainBests(pack(jax.tree.unflatten(structure, chain_leaves)), *chain_fields),
        "_layout": Layout(pack(unsearched), slots, structure),
    }


def load(path: Path, like: PyTree) -> dict[str, Any]:
    try:
        return _read_fields(path, *storage.read(path, "result"), like)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
