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
_NEGLIGIBLE_BYTES = 2**24  # Less memory than this is not worth reading the system's files for.


def check_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"There are too many {what}: the limit is {most:,}.")


def check_coordinates(count: int) -> None:
    check_size("coordinates", count, MOST_COORDINATES)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _physical_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _address_space_left() -> float:
    import resource  # Windows has none.

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return limit
    pages_used = int(statm.read_text().split()[0])
    return limit - pages_used * resource.getpagesize()


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of the process's own cgroup and each one above it, in cgroups version 1 or 2."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        root = Path("/sys/fs/cgroup") / controllers
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())


def _cgroup_memory() -> int:
    return min(_cgroup_limits())


def host_memory() -> float:
    """Bytes: the least of the RAM, the address space that is left, and the cgroup's limit."""
    least = math.inf
    for read in (_physical_memory, _address_space_left, _cgroup_memory):
        with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
            least = min(least, read())
    return max(least, 0)


def has_memory_for(needed: float, available: float | None = None) -> bool:
    return needed < _NEGLIGIBLE_BYTES or needed <= (available or host_memory())


def check_memory(what: str, needed: float, available: float | None = None) -> None:
    if not has_memory_for(needed, available):
        available = available or host_memory()
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB."
        )
