"""The measurements behind `gsa-jax bench`, all through the public `minimize`."""

import contextlib
import os
import platform
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsa_jax import problems
from gsa_jax._api.minimize import minimize
from gsa_jax._continuous.gsa import GSA
from gsa_jax._discrete.spins.models import Ising
from gsa_jax._limits import available_cores
from gsa_jax._result.result import Result
from gsa_jax._version import __version__

_SECONDS = 0.3  # For each timed run.
_TOLERANCE = 1e-3


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> dict[str, Any]:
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
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    if peak or os.name != "posix":
        return peak
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _timed(run: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def _rate(solve: Callable[[int], Result]) -> dict[str, float]:
    """Of a function of the number of steps."""

    def run(n_steps: int) -> tuple[float, Result]:
        return _timed(lambda: solve(n_steps))

    cold, n_steps, (seconds, result) = run(1)[0], 1, run(1)
    compile_seconds = max(cold - seconds, 0)
    while seconds < _SECONDS / 2:
        n_steps = int(n_steps * min(_SECONDS / seconds, 30))
        seconds, result = run(n_steps)
    return {
        "compile_seconds": compile_seconds,
        "evals_per_second": result.nfev / min(seconds, run(n_steps)[0]),
    }


def spin_throughput(side: int = 64) -> dict[str, Any]:
    """The default method on a square torus with couplings of -1 and 1."""
    import scipy.sparse  # Slow to import, and every command loads this module.

    sites = np.arange(side**2).reshape(side, side)
    pairs = np.tile(sites.ravel(), 2), np.concatenate([np.roll(sites, 1, axis).ravel() for axis in (0, 1)])
    model = Ising(
        scipy.sparse.coo_array((np.random.default_rng(0).choice([-1, 1], 2 * side**2), pairs), (side**2,) * 2)
    )
    with jax.enable_x64(False):
        return {"spins": side**2} | _rate(
            lambda steps: minimize(model, n_steps=steps, polish=False, progress=False)
        )


def throughput(n_chains: int, dim: int, dtype: str) -> dict[str, Any]:
    """The paper's annealer on Rastrigin's function, with no polish."""
    problem = problems.rastrigin(dim)
    options: dict[str, Any] = {"method": GSA(), "n_chains": n_chains, "polish": False, "progress": False}
    with jax.enable_x64(dtype == "float64"):
        rate = _rate(lambda steps: minimize(problem.fun, problem.bounds, n_steps=steps, **options))
    return {"chains": n_chains, "dim": dim, "dtype": dtype} | rate


def time_to_minimum(name: str, dim: int) -> dict[str, Any]:
    """The default method, in float32: the median of five keys."""
    problem = getattr(problems, name)(dim)

    def run(**options: Any) -> tuple[float, Result]:
        return _timed(lambda: minimize(problem.fun, problem.bounds, progress=False, **options))

    with jax.enable_x64(False):
        compile_seconds = max(run(n_steps=1)[0] - run(n_steps=1)[0], 0)
        runs = [run(key=key, target=problem.minimum + _TOLERANCE, max_time=1) for key in range(5)]
    return {
        "problem": f"{name} {dim}",
        "compile_seconds": compile_seconds,
        "seconds": float(np.median([seconds for seconds, _ in runs])),
        "solved": sum(result.success for _, result in runs),
        "runs": len(runs),
    }
