"""What is measured on, and the clock."""

import contextlib
import os
import platform
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import jax

from gsa_jax._limits import available_cores
from gsa_jax._version import __version__

Outcome = TypeVar("Outcome")


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe() -> dict[str, str | int]:
    devices = jax.local_devices()
    return {
        "platform": devices[0].platform,
        "device": _processor() if devices[0].platform == "cpu" else devices[0].device_kind,
        "devices": len(devices),
        "cores": available_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jax": jax.__version__,
        "jaxlib": metadata.version("jaxlib"),
        "gsa_jax": __version__,
    }


def peak_memory() -> int | None:
    """Bytes: an accelerator's own peak, or on a CPU that of the whole process."""
    stats = jax.local_devices()[0].memory_stats() or {}
    peak = stats.get("peak_bytes_in_use")
    if peak or os.name != "posix":
        return peak
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed(run: Callable[[int], Outcome], argument: int) -> tuple[float, Outcome]:
    """The seconds until its outcome is ready, and the outcome."""
    began = time.perf_counter()
    outcome = jax.block_until_ready(run(argument))
    return time.perf_counter() - began, outcome
