"""XLA's options for the solver's own programs. They change no setting of the process."""

from typing import Any

import jax

from gsa_jax._problem.host import available_cores
from gsa_jax._problem.problem import Problem
from gsa_jax._runtime.plan import Plan

_SMALL_FOOTPRINT = 2**12  # Bytes for each evaluation, below which one operation is too short to share out.


def cpu_options(plan: Plan, problem: Problem) -> dict[str, Any]:
    if plan.devices[0].platform != "cpu":
        return {}
    # XLA stops at 256-bit vectors unless told. It is only a preference, which other processors ignore.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if problem.footprint < _SMALL_FOOTPRINT or plan.n_parts * len(plan.devices) >= available_cores():
        # Splitting an operation over threads costs more than it saves when the cores already have blocks.
        options |= {
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
            "xla_cpu_multi_thread_eigen": False,
        }
    if problem.is_arithmetic:
        # The library's reductions win on transcendental functions, and XLA's own loops on plain arithmetic.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA does not promise to keep its options, and these only add speed.
        if not any(name in str(error) for name in options):
            raise
        return compile_with(
            lowered, {name: value for name, value in options.items() if name not in str(error)}
        )
