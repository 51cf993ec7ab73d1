"""NumPy code: the share that compiles, its time against the same in `jax.numpy`, and the host loop's cost."""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import gsa_jax as gsa
from benchmarks.drop_in import FUNCTIONS, rastrigin
from benchmarks.numpy_functions import STYLED
from benchmarks.timing import timed
from examples import nist

N_POINTS = 50
N_WARM_CALLS = 5
TIMES = np.linspace(0, 5, 60)
# Functions that run in NumPy or in jax.numpy, each with its dimension.
TWINS: dict[str, tuple[Callable[[ModuleType, Any], Any], int]] = {
    "rastrigin": (lambda xp, x: xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10), 5),
    "rosenbrock": (lambda xp, x: sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in zip(x[:-1], x[1:])), 8),  # noqa: B905, RUF007
    "wave": (lambda xp, x: xp.mean((x[0] * xp.sin(x[1] * TIMES + x[2]) - np.sin(3 * TIMES)) ** 2), 3),
}


def outcome(function: Callable[..., Any], bounds: np.ndarray) -> str:
    points = np.random.default_rng(0).uniform(*bounds.T, (N_POINTS, len(bounds)))
    try:
        compiled = jax.jit(jax.vmap(gsa.from_numpy(function)))(points)
    except TypeError:
        return "refused"
    own = [function(point.copy()) for point in points]
    return "compiled" if np.allclose(compiled, own, rtol=1e-8, atol=1e-10, equal_nan=True) else "WRONG"


@np.errstate(all="ignore")
def share(data: Path) -> None:
    cases = {name: (function, bounds) for name, (function, bounds, _) in FUNCTIONS.items()}
    for function, dim in STYLED.items():
        cases[getattr(function, "__name__", type(function).__name__)] = function, [(-2, 6)] * dim
    for fit in map(nist.read, sorted((data / "nist").glob("*.dat"))):
        cases[fit.name] = (lambda b, fit=fit: fit.model(np)(fit.x, *b)), fit.bounds
    outcomes = {
        name: outcome(function, np.array(bounds, float)) for name, (function, bounds) in cases.items()
    }
    others = {name: found for name, found in outcomes.items() if found != "compiled"}
    print(f"{len(cases) - len(others)} of {len(cases)} compile to their own values. The others: {others}")


def call_named(name: str) -> Callable[[int], object]:
    """The call, as a function of its seed, that a name such as "wave/numpy" stands for."""
    kind, variant = name.split("/")
    if kind == "dual_annealing":
        solver = {"ours": gsa.dual_annealing, "scipy": scipy.optimize.dual_annealing}[variant]
        return lambda seed: solver(rastrigin, [(-4.5, 5.7)] * 5, rng=seed)
    function, dim = TWINS[kind]
    xp = {"numpy": np, "jax": jnp}[variant]
    return lambda seed: gsa.minimize(lambda x: function(xp, x), [(-4.5, 5.7)] * dim, key=seed)


def measure(name: str) -> list[float]:
    """The first call, and the median of later ones."""
    jnp.ones(3).block_until_ready()
    first, *later = (timed(call_named(name), seed)[0] for seed in range(1000, 1001 + N_WARM_CALLS))
    return [first, np.median(later)]


def compare(kind: str, variant: str, baseline: str) -> np.ndarray:
    def in_new_process(name: str) -> list[float]:
        command = [sys.executable, "-m", "benchmarks.numpy_code", "--one", name]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    ours, theirs = (np.array(in_new_process(f"{kind}/{name}")) for name in (variant, baseline))
    print(f"{kind:16}cold and warm, s: {variant} {ours.round(3)}, {baseline} {theirs.round(3)}", flush=True)
    return ours / theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds nist/*.dat")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        print(json.dumps(measure(options.one)))
        return
    share(options.data)
    ratios = scipy.stats.gmean([compare(kind, "numpy", "jax") for kind in TWINS])
    print("NumPy against jax.numpy, cold and warm:", ratios.round(2))
    print("dual_annealing against SciPy's:", compare("dual_annealing", "ours", "scipy").round(2))


if __name__ == "__main__":
    main()
