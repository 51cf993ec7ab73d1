"""Timing one call, in this process or a new one, and the seeds that are measured on."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

Outcome = TypeVar("Outcome")

ROOT = Path(__file__).resolve().parent.parent
FIRST_SEED = 1000  # The defaults were tuned on seeds below 100.


def timed(run: Callable[..., Outcome], *arguments: object, **options: object) -> tuple[float, Outcome]:
    """The seconds until its outcome is ready, and the outcome."""
    began = time.perf_counter()
    outcome = jax.block_until_ready(run(*arguments, **options))
    return time.perf_counter() - began, outcome


def seconds(run: Callable[[], object]) -> float:
    return timed(run)[0]


def in_new_process(module: str, arguments: list[str], package: Path = ROOT) -> Any:
    """The JSON that a module prints, when it is run with the copy of gsa_jax that `package` holds."""
    # Only the package comes from the other copy, which may have benchmarks of its own.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "gsa_jax").symlink_to(package.resolve() / "gsa_jax")
        for shared in "benchmarks", "examples":
            Path(folder, shared).symlink_to(ROOT / shared)
        command = [sys.executable, "-P", "-m", module, *arguments]
        environment = os.environ | {"PYTHONPATH": folder}
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)
