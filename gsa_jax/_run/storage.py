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

from gsa_jax._arrays import AnyArray, PyTree

VERSIONS = {"checkpoint": 6, "result": 5, "samples": 1}

_ZIP_MAGIC = b"PK\x03\x04"
_TOKEN_BYTES = 4  # Of the random part of a partial file's name.

Header = dict[str, Any]  # JSON values.
Arrays = dict[str, np.ndarray]


def named_leaves(prefix: str, tree: PyTree) -> dict[str, AnyArray]:
    """The leaves by their paths, such as "blocks/chains/best/position"."""
    leaves = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        suffix = jax.tree_util.keystr(path, simple=True, separator="/")
        leaves[f"{prefix}/{suffix}".rstrip("/")] = leaf
    return leaves


def writable_path(name: str, given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {given!r}.")
    path = Path(given).expanduser().absolute()  # The user's function may change the working folder.
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, got {str(given)!r}.")
    return path


def _remove_partial_files(path: Path) -> None:
    """Those left by writers that were killed."""
    any_token = "?" * (2 * _TOKEN_BYTES)
    for abandoned in path.parent.glob(f".{glob.escape(path.name)}.{any_token}.partial"):
        abandoned.unlink(missing_ok=True)


def write(path: Path, kind: str, header: Header, arrays: dict[str, AnyArray]) -> None:
    """Replace the file in one step, so that it is whole whenever the writer is stopped."""
    path = path.resolve()
    text = json.dumps({"format": f"gsa_jax {kind}", "version": VERSIONS[kind], **header})
    _remove_partial_files(path)
    # A name of its own, so that two writers cannot mix their bytes.
    partial = path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
    try:
        # The file that it replaces may be private, so it is private until it has that file's mode.
        partial.touch(mode=0o600 if path.exists() else 0o666)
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


def _foreign_file_error(path: Path, kind: str) -> ValueError:
    return ValueError(f"{path} is not a gsa_jax {kind} file.")


def _read_arrays(archive: zipfile.ZipFile) -> Arrays:
    if archive.testzip() is not None:
        raise zipfile.BadZipFile("a checksum does not match")
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
        for name in archive.namelist()
    }


def _check_format(path: Path, kind: str, header: Any) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if not str(found).startswith("gsa_jax"):
        raise _foreign_file_error(path, kind)
    if found != f"gsa_jax {kind}":
        raise ValueError(f"{path} is a {found} file, not a {kind} file.")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSIONS[kind]:
        raise ValueError(f"{path} has format version {version}, from a newer gsa_jax. Upgrade to read it.")


def read(path: Path, kind: str) -> tuple[Header, Arrays]:
    foreign = _foreign_file_error(path, kind)
    with open(path, "rb") as file:
        # A file that ends within the magic number is truncated, not foreign.
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if "header.npy" not in archive.namelist():
                    raise foreign
                arrays = _read_arrays(archive)
            header = json.loads(arrays.pop("header").tobytes())
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from None
        except ValueError:
            raise foreign from None
    _check_format(path, kind, header)
    return header, arrays
