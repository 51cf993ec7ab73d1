"""Compiling the solver's programs, and keeping the recent ones. No setting of the process is changed."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from gsa_jax._arrays import PyTree
from gsa_jax._limits import available_cores
from gsa_jax._problem.fingerprint import RecentCache
from gsa_jax._problem.problem import Problem
from gsa_jax._runtime.plan import Plan

_SMALL_FOOTPRINT = 2**12  # Bytes for each evaluation, below which one operation is too short to share out.

_programs = RecentCache(48)


def program_for(name: Hashable, arguments: PyTree, build: Callable[[], Any]) -> Any:
    """What `build` gave for arguments of these types under JAX's present settings, or gives now."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _programs.get((name, structure, types, repr(list(jax.config.values.values()))), build)


def jitted(function: Callable[..., Any], *arguments: PyTree, **static: Hashable) -> Any:
    """Call a function under `jit`. JAX drops a program with its wrapper, and few wrappers are kept."""
    key = function, tuple(static.items()), jax.tree.structure(arguments)
    return _programs.get(key, lambda: jax.jit(functools.partial(function, **static)))(*arguments)


class Compiler:
    """Compiles each program on a thread while the next one is traced."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options, self._pool, self._pending = options, ThreadPoolExecutor(4), dict[Hashable, Any]()

    def submit(self, name: Hashable, program: Any, *arguments: PyTree) -> PyTree:
        """Returns the types of the jitted program's outputs."""
        lowered = program.lower(*arguments)
        self._pending[name] = self._pool.submit(compile_with, lowered, self._options)
        return lowered.out_info

    def programs(self) -> dict[Hashable, Any]:
        self._pool.shutdown(wait=False)
        return {name: future.result() for name, future in self._pending.items()}


def cpu_options(plan: Plan, problem: Problem) -> dict[str, Any]:
    if plan.devices[0].platform != "cpu":
        return {}
    # XLA stops at 256-bit vectors unless told. It is only a preference, which other processors ignore.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    is_small = problem.traits.footprint < _SMALL_FOOTPRINT
    if is_small or plan.n_groups * len(plan.devices) >= available_cores():
        # Splitting an operation over threads costs more than it saves when the cores already have blocks.
        options |= {
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
            "xla_cpu_multi_thread_eigen": False,
        }
    if problem.traits.footprint <= 32 * problem.value_dtype.itemsize and problem.model is None:
        # This splits each sum of over 32 terms into two kernels. The objective has none whose rounding it
        # could help.
        options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter,while-loop-invariant-code-motion"
    if problem.traits.is_arithmetic:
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
