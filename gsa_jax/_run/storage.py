"""The file format of checkpoints and results: a NumPy archive with a JSON header, and no pickle."""

import contextlib
import glob
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import PyTree

VERSIONS = {"checkpoint": 3, "result": 3}


def named_leaves(prefix: str, tree: PyTree) -> dict[str, Any]:
    entries = jax.tree.leaves_with_path(tree)
    return {
        f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}".rstrip("/"): leaf
        for path, leaf in entries
    }


def writable_path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {given!r}.")
    path = Path(given).expanduser().absolute()  # The user's function may change the working folder.
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, got {str(given)!r}.")
    return path


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that it is whole whenever the writer is stopped."""
    path = path.resolve()
    text = json.dumps({"format": f"gsa_jax {kind}", "version": VERSIONS[kind], **header})
    for abandoned in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.partial"):
        abandoned.unlink(missing_ok=True)
    # A name of its own, so that two writers cannot mix their bytes.
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(0o600 if path.exists() else 0o666)
        with open(partial, "wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # There may be no file yet, or no modes on this file system.
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is not a gsa_jax {kind} file.")
    with open(path, "rb") as file:
        magic = file.read(4)
        if not b"PK\x03\x04".startswith(magic):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if "header.npy" not in archive.namelist():
                    raise foreign
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum does not match")
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(name), allow_pickle=False
                    )
                    for name in archive.namelist()
                }
            header = json.loads(arrays.pop("header").tobytes())
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from None
        except ValueError:
            raise foreign from None
    found = header.get("format") if isinstance(header, dict) else None
    if found != f"gsa_jax {kind}":
        raise (
            ValueError(f"{path} is a {found} file, not a {kind}.")
            if str(found).startswith("gsa_jax")
            else foreign
        )
    if header.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')}, from a newer gsa_jax. Upgrade to read it."
        )
    return header, arrays
