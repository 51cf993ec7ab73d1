"""What the plain call's programs would launch on an NVIDIA H100, and how long they take to compile for it.

It needs no GPU. Install `jax[cuda13]`, and run with JAX_PLATFORMS=cpu. The exit code is 1 if a count is over
its ceiling.
"""

import argparse
import functools
import math
import re
from collections import Counter
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import optax
import scipy.sparse

import gsa_jax as gsa
from benchmarks import baseline, h100, many_fits
from benchmarks.timing import timed
from gsa_jax import _hardware
from gsa_jax._api.solve import set_up
from gsa_jax._core.options import Options
from gsa_jax._problem.source import Objective
from gsa_jax._sampling.method import Sampling

DIM = 30
BEATS_IN_A_BATCH_STEP = 2
ITERATIONS_IN_A_BEAT = 4
CALLED = re.compile(r"(?:body|to_apply|(?:true|false|branch)_computations?)=(\{.*?\}|[%\w.-]+)")
BOOKKEEPING = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|add-dependency|.*-done"
)


class Tally(NamedTuple):
    launches: int
    waits: int  # For the host: at a conditional, and in each turn of a loop of unknown length.

    def exceeds(self, ceiling: "Tally") -> bool:
        return self.launches > ceiling.launches or self.waits > ceiling.waits


BATCH_CEILING = Tally(launches=50, waits=0)


def computations_of(text: str) -> dict[str, list[str]]:
    computations: dict[str, list[str]] = {}
    for line in text.splitlines():
        if heading := re.match(r"(?:ENTRY )?%?([\w.-]+) \(.*\{$", line):
            lines = computations[heading[1]] = []
        elif computations and line.startswith(" "):
            lines.append(line)
    return computations


def tally(text: str, trips: int) -> Tally:
    """In one turn of the loop of this length. At a conditional it takes the branch that launches most."""
    computations = computations_of(text)

    def visit(name: str, repeats: int) -> Counter[str]:
        total = Counter[str]()
        for line in computations[name]:
            operation = re.search(r" = .*? ([a-z-]+)\(", line)[1]
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if operation in ("while", "call", "conditional"):
                if operation != "call" and not known:
                    total["waits"] += repeats
                names = " ".join(CALLED.findall(line))
                inner_repeats = repeats * (int(known[1]) if known else 1)
                branches = [visit(inner, inner_repeats) for inner in re.findall(r"[\w.-]+", names)]
                total += max(branches, key=lambda counts: counts["launches"])
            elif not BOOKKEEPING.fullmatch(operation):
                total["launches"] += repeats
        return total

    (loop,) = (line for line in text.splitlines() if f'"known_trip_count":{{"n":"{trips}"' in line)
    counts = visit(re.search(r"body=%?([\w.-]+)", loop)[1], repeats=1)
    return Tally(counts["launches"], counts["waits"])


class Case(NamedTuple):
    name: str
    problem: tuple
    options: dict[str, object]
    ceiling: Tally
    kernel: int = 0  # An index into the solver's kernels.
    n_devices: int = 1
    is_by_iteration: bool = False  # Count one iteration, with its share of a jump, and not a whole step.


def measure(case: Case) -> tuple[Tally, float]:
    """The case's counts, and the seconds taken to trace and compile it."""
    fun, bounds = case.problem
    job = set_up(Objective(fun), bounds, Options(devices=h100.devices(case.n_devices), **case.options))
    seconds, program = timed(h100.compiled, job, case.kernel)
    if not case.is_by_iteration:
        return tally(program.as_text(), h100.STEPS), seconds
    descents = job.solver.kernels[case.kernel]
    beat = tally(program.as_text(), trips=descents.n_iterations // descents.beat)
    return Tally(math.ceil(beat.launches / descents.beat), beat.waits), seconds


def batch_of_fits() -> tuple[Tally, float]:
    """An iteration of 2,000 fits under `vmap`, with its share of a jump, and the seconds to compile."""
    wave = many_fits.KINDS["damped_wave"]
    batch = jax.jit(functools.partial(many_fits.ours, wave), in_shardings=h100.on_one())
    data = jax.ShapeDtypeStruct((2000, len(many_fits.X)), np.float32)
    with mock.patch.object(_hardware, "is_serial_platform", return_value=False):
        seconds, program = timed(lambda: batch.lower(data).compile())
    beat = tally(program.as_text(), trips=BEATS_IN_A_BATCH_STEP)
    return Tally(math.ceil(beat.launches / ITERATIONS_IN_A_BEAT), beat.waits), seconds


def baseline_seconds() -> float:
    search = baseline.build(gsa.problems.rastrigin(DIM).fun, DIM, n_chains=65_536, n_steps=h100.STEPS)
    on_gpu = jax.jit(search, in_shardings=h100.on_one())
    return timed(lambda: on_gpu.lower(jax.eval_shape(jax.random.key, 0)).compile())[0]


def ring(size: int) -> tuple[gsa.Ising, None]:
    sites = np.arange(size)
    return gsa.Ising(scipy.sparse.coo_array((np.cos(sites), (sites, np.roll(sites, 1))))), None


def dense_glass(size: int) -> tuple[gsa.Ising, None]:
    return gsa.Ising(np.triu(np.random.default_rng(0).normal(size=(size, size)), 1)), None


def cases() -> list[Case]:
    rastrigin = gsa.problems.rastrigin(DIM)
    problem = rastrigin.fun, rastrigin.bounds

    def noisy_rastrigin(x: jax.Array, key: jax.Array) -> jax.Array:
        return rastrigin.fun(x) + jax.random.normal(key)

    sweep = Tally(launches=6 * DIM + 50, waits=1)
    on_one = [
        Case("GSA, a step", problem, {"method": gsa.GSA()}, sweep),
        Case("islands, a step with a sweep", problem, {}, sweep),
        Case(
            "descents, an iteration", problem, {}, Tally(launches=30, waits=0), kernel=1, is_by_iteration=True
        ),
    ]
    on_four = [case._replace(name=f"{case.name}, 4 GPUs", n_devices=4) for case in on_one]
    noisy = noisy_rastrigin, rastrigin.bounds
    by_adam = {"method": gsa.Restarts(optax.adam(1e-2))}
    one_sweep = {"method": gsa.GSA(), "n_chains": 1024}
    sampling = {"method": Sampling(temperature=1.0)}
    return [
        *on_one,
        *on_four,
        Case("Restarts by Adam, 8 updates", problem, by_adam, Tally(launches=150, waits=2)),
        Case("a noisy generation", noisy, {"noisy": True}, Tally(launches=56, waits=1)),
        Case("sample, a temperature of 96 moves", problem, sampling, Tally(launches=1080, waits=0)),
        Case("sample on spins, a temperature", ring(1024), sampling, Tally(launches=290, waits=0)),
        Case(
            "sample on dense spins, a temperature", dense_glass(100), sampling, Tally(launches=1300, waits=0)
        ),
        Case("spins of 2 colours, a sweep", ring(10_002), one_sweep, Tally(launches=47, waits=0)),
        Case("spins of 3 colours, a sweep", ring(10_003), one_sweep, Tally(launches=56, waits=0)),
        Case("1,500 dense spins, a sweep", dense_glass(1500), one_sweep, Tally(launches=200, waits=0)),
    ]


def report(name: str, counts: Tally, ceiling: Tally, seconds: float, reference: float) -> None:
    print(
        f"{name:38}{counts.launches:4} launches (at most {ceiling.launches}), "
        f"{counts.waits} waits, compiled in {seconds:.1f} s ({seconds / reference:.2f} times)"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of the names of the cases to take")
    only = parser.parse_args().only
    baseline_seconds()  # The first compilation loads the compiler.
    jax.clear_caches()
    reference = baseline_seconds()
    print(f"The baseline compiles in {reference:.1f} s")
    is_over = False
    for case in cases():
        if only not in case.name:
            continue
        counts, seconds = measure(case)
        is_over |= counts.exceeds(case.ceiling)
        report(case.name, counts, case.ceiling, seconds, reference)
    name = "a batch of fits, an iteration"
    if only in name:
        counts, seconds = batch_of_fits()
        is_over |= counts.exceeds(BATCH_CEILING)
        report(name, counts, BATCH_CEILING, seconds, reference)
    return int(is_over)


if __name__ == "__main__":
    raise SystemExit(main())
