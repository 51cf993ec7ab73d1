"""A search under `vmap`, on all of a CPU's cores.

XLA runs a loop over problems on one core. But outside `jit`, the rule for `vmap` is given the batch itself,
and can share it out among threads.
"""

import contextlib
from collections.abc import Callable, Hashable

import jax
import numpy as np

from gsa_jax._arrays import PyTree, is_traced, is_under_trace, power_of_two_below
from gsa_jax._hardware import Width
from gsa_jax._limits import available_cores
from gsa_jax._programs import program_for
from gsa_jax._run.plan import Plan
from gsa_jax._run.threads import Program, Threads, wait_for

_LARGEST_PART = 32  # Problems in one call. Small parts keep the cores equally busy.


def _in_parts(
    mapped: Callable[..., PyTree], name: Hashable, plan: Plan, size: int, is_batched: PyTree, arguments: tuple
) -> PyTree:
    """`mapped(*arguments)` for a batch of `size` problems, in parts of one size that threads share."""
    n_threads = available_cores()
    part_size = min(power_of_two_below(size / n_threads), _LARGEST_PART)
    arguments = jax.tree.map(
        lambda has_axis, leaf: np.asarray(leaf) if has_axis else jax.device_put(leaf), is_batched, arguments
    )

    def part(first: int) -> tuple:
        # Copies of the last problem fill the last part, so that one program serves all.
        rows = np.minimum(np.arange(first, first + part_size), size - 1)
        return jax.tree.map(lambda has_axis, leaf: leaf[rows] if has_axis else leaf, is_batched, arguments)

    def build() -> Program:
        solver = arguments[0]
        return Program(jax.jit(mapped), part(0), plan, solver.problem, Width.NARROW)

    program = program_for((name, tuple(jax.tree.leaves(is_batched))), part(0), build)
    program.wait()

    def solve(first: int) -> PyTree:
        return jax.tree.map(np.asarray, jax.block_until_ready(program(*part(first))))

    with contextlib.closing(Threads(n_threads)) as threads:
        calls = threads.start(solve, range(0, size, part_size))
        wait_for(calls)
    outputs = [call.result() for call in calls]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *outputs)
    return jax.device_put(joined)


def on_all_cores(search: Callable[..., PyTree], name: Hashable, plan: Plan) -> Callable[..., PyTree]:
    """`search`, with a rule for `vmap` that uses threads.

    It must take a solver first. `name` is the key of its compiled program, so must cover all it closes over.
    """
    batchable = jax.custom_batching.custom_vmap(search)

    @batchable.def_vmap
    def over_batch(size: int, batched: list, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        is_batched = tuple(batched)
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched)
        mapped = jax.vmap(search, in_axes=axes)
        if size < 2 or is_traced(arguments) or is_under_trace():
            outputs = mapped(*arguments)
        else:
            outputs = _in_parts(mapped, name, plan, size, is_batched, arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batchable
