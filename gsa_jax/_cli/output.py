"""What both commands need: exit codes, JSON and pictures."""

import argparse
import contextlib
import ctypes
import importlib.util
import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

# What a command returns to the shell.
SUCCESS = 0
FAILURE = 1  # No finite point was found, or the target was missed.
MISTAKE = 2  # In the command or the function.
INTERRUPTED = 130

_STDOUT_FD = 1
_STDERR_FD = 2


def output_path(text: str) -> Path:
    """Checked before the run, so that its work is not lost at the end."""
    path = Path(text).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} must name a file in a folder that exists")
    return path


def picture_path(text: str) -> Path:
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("plots need matplotlib: pip install matplotlib")
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise argparse.ArgumentTypeError(f"{text} must end in .png, .svg, .pdf or .jpg")
    return output_path(text)


def _null_if_not_finite(leaf: object) -> object:
    return None if isinstance(leaf, float) and not math.isfinite(leaf) else leaf


def to_json(report: object) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(jax.tree.map(_null_if_not_finite, report), indent=2)


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """For whatever the user's code prints: from Python, from C or from a subprocess."""
    stdout = sys.stdout
    stdout.flush()
    saved = os.dup(_STDOUT_FD)
    os.dup2(_STDERR_FD, _STDOUT_FD)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, _STDOUT_FD)
        os.close(saved)
