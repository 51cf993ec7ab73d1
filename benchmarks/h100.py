"""Compiling for an NVIDIA H100 on a machine that has none. It needs `jax[cuda13]` and JAX_PLATFORMS=cpu."""

import functools

import jax
import numpy as np
from jax.experimental import topologies

from gsa_jax._core.loop import turn_stage
from gsa_jax._run.job import Job
from gsa_jax._run.plan import plan_from_host
from gsa_jax._run.threads import compile_with, options_for

STEPS = 77  # A length that no other loop has.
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


def devices(count: int) -> list[jax.Device]:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }} "
    config += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "NVIDIA H100"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology=f"1x1x{count}")
    return topology.devices


def on_one() -> jax.NamedSharding:
    return jax.NamedSharding(jax.sharding.Mesh(devices(1), ["all"]), jax.P())


def compiled(job: Job, kernel: int) -> jax.stages.Compiled:
    """The program that takes a stage of one of the job's kernels."""
    solver = job.solver
    plan = plan_from_host(solver, job.hardware)

    def for_all_blocks(field: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((plan.blocks_per_call, *field.shape[1:]), field.dtype)

    blocks = jax.tree.map(for_all_blocks, solver.first_blocks(None, np.zeros(1, np.int32)))
    stage = turn_stage(solver, job.rules(), solver.first_run(blocks, history_length=None))
    advance = functools.partial(plan.advance, kernel=kernel, length=STEPS, is_whole=False, has_history=False)
    whole = plan.sharding(split=False)
    split = plan.sharding(split=True)
    function = jax.jit(advance, in_shardings=(whole, split, whole), out_shardings=(split, whole, whole))
    options = options_for(plan, solver.problem, solver.kernels[kernel].program_width)
    return compile_with(function.lower(solver, blocks, stage), options)
