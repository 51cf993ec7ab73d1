"""The sizes that are refused, and the memory that a run may count on."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

MOST_COORDINATES = 10**6
MOST_SPINS = 2**24
MOST_CITIES = 20_000
MOST_FILE_BYTES = 2**28
MOST_CHAINS = 2**30
MOST_STEPS = 2**31 - 2**16
MOST_DIFFERENCES = 1024  # Coordinates. Differences take D^2 memory for each point, and beyond never pay.
MOST_UNROLLED = 8000  # Operations outside any loop, in a function that is to be differentiated.
MOST_NUMPY_OPERATIONS = 2000  # In a NumPy function, whose every loop is unrolled.


def check_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"There are too many {what}: the limit is {most:,}.")


def check_coordinates(count: int) -> None:
    check_size("coordinates", count, MOST_COORDINATES)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _address_space_left() -> float:
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    statm = Path("/proc/self/statm")
    return limit - (int(statm.read_text().split()[0]) * resource.getpagesize() if statm.exists() else 0)


def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Of the process's own group and each one above it, in either version of the interface."""
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (own := Path(group.lstrip("/"))), *own.parents:
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / controllers / folder / name).read_text())


def host_memory() -> float:
    """Bytes: the least of the RAM, the address space that is left, and the cgroup's limit."""
    least = math.inf
    for read in (
        lambda: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        _address_space_left,
        lambda: min(_cgroup_limits()),
    ):
        with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
            least = min(least, read())
    return max(least, 0)


def check_memory(what: str, needed: float, available: float | None = None) -> None:
    if needed < 2**24:  # Not worth reading the system's files for.
        return
    available = available or host_memory()
    if needed > available:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB."
        )
