"""What one step would launch on an NVIDIA H100, from XLA's program. It needs no GPU, and times nothing.

Install `jax[cuda13]`, and run with JAX_PLATFORMS=cpu. The exit code is 1 if a count has risen.
"""

import re
from collections import Counter
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental import topologies

import gsa_jax as gsa

STEPS = 77  # A length that no other loop has.
MOST = {
    "GSA": 25,
    "Population": 44,
    "GSA, 4 GPUs": 25,
    "Population, 4 GPUs": 44,
    "spins, 2 colours": 47,
    "spins, 3 colours": 56,
}
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
}
BOOKKEEPING = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|add-dependency|.*-done"
)


def h100s(count: int) -> list[Any]:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }} "
    config += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "NVIDIA H100"'
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{count}"
    ).devices


def tally(text: str) -> Counter[str]:
    """In one turn of the scan: launches, and waits at conditionals and loops of unknown length."""
    computations: dict[str, list[str]] = {}
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            lines = computations["entry" if heading[1] else heading[2]] = []
        elif computations and line.startswith(" "):
            lines.append(line)

    def visit(name: str, repeats: int) -> Counter[str]:
        total = Counter[str]()
        for line in computations[name]:
            operation = re.search(r" = .*? ([a-z-]+)\(", line)[1]
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if operation in ("while", "call", "conditional"):
                total["waits"] += repeats * (operation != "call" and not trips)
                inner = re.search(r"(?:body=|to_apply=|branch_computations=\{)%?([\w.-]+)", line)[1]
                total += visit(inner, repeats * (int(trips[1]) if trips else 1))
            elif not BOOKKEEPING.fullmatch(operation):
                total["launches"] += repeats
        return total

    (scan,) = (line for line in computations["entry"] if f'"known_trip_count":{{"n":"{STEPS}"' in line)
    return visit(re.search(r"body=%?([\w.-]+)", scan)[1], 1)


def per_step(n_devices: int, *problem: Any, **options: Any) -> tuple[int, int]:
    devices = h100s(n_devices)
    annealer = gsa.Annealer(*problem, devices=devices, polish=False, **options)
    everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ["blocks"]), jax.P())

    def run(state: Any) -> Any:
        return jax.lax.scan(lambda state, _: (annealer.step(state)[0], None), state, length=STEPS)[0]

    program = jax.jit(run, in_shardings=everywhere).lower(jax.eval_shape(annealer.init, 0))
    counts = tally(program.compile().as_text())
    return counts["launches"], counts["waits"]


def ring(size: int) -> gsa.Ising:
    sites = np.arange(size)
    return gsa.Ising(scipy.sparse.coo_array((np.cos(sites), (sites, np.roll(sites, 1)))))


def main() -> int:
    problem, counts = gsa.problems.rastrigin(10), {}
    for method in gsa.GSA(), gsa.Population():
        for n_devices, suffix in (1, ""), (4, ", 4 GPUs"):
            options = {"method": method, "n_chains": 65_536 * n_devices}
            counts[type(method).__name__ + suffix] = per_step(
                n_devices, problem.fun, problem.bounds, **options
            )
    for colours in 2, 3:  # With GSA, a step is one sweep.
        counts[f"spins, {colours} colours"] = per_step(
            1, ring(10_000 + colours), method=gsa.GSA(), n_chains=1024
        )
    for name, (launches, waits) in counts.items():
        print(f"{name:20}{launches:4g} launches (at most {MOST[name]}), {waits:g} waits")
    return int(any(launches > MOST[name] or waits for name, (launches, waits) in counts.items()))


if __name__ == "__main__":
    raise SystemExit(main())
