"""How blocks are split into calls, and a call's blocks over its devices."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gsa_jax._arrays import ceil_div
from gsa_jax._core.kernel import Account, advance
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Report, Stage
from gsa_jax._hardware import Hardware

_AXIS = "blocks"

Advanced = tuple[Block, Report, Account]
Advance = Callable[[Solver, Block, Stage], Advanced]


@dataclasses.dataclass(frozen=True)
class Plan:
    hardware: Hardware
    n_calls: int  # Calls of the compiled scan in each stage. Threads share them out.
    blocks_per_call: int
    scan_length: int  # The most steps in one call.

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.hardware.devices), (_AXIS,))

    def sharding(self, *, split: bool) -> jax.sharding.Sharding:
        if len(self.hardware.devices) > 1:
            return NamedSharding(self.mesh, PartitionSpec(_AXIS) if split else PartitionSpec())
        # JAX 0.12 deprecates the class in favour of the function.
        make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        return make(self.hardware.devices[0])

    def block_numbers(self, solver: Solver) -> np.ndarray:
        """A row for each call. Copies of the last block fill any gap, and are dropped from results."""
        numbers = np.arange(self.n_calls * self.blocks_per_call, dtype=np.int32)
        return np.minimum(numbers, solver.n_blocks - 1).reshape(self.n_calls, -1)

    def with_control_flow(self, solver: Solver) -> Solver:
        control_flow = self.hardware.control_flow(solver.problem.traits.footprint, self.blocks_per_call)
        problem = dataclasses.replace(solver.problem, control_flow=control_flow)
        return dataclasses.replace(solver, problem=problem)

    def _over_devices(self, function: Advance) -> Advance:
        if len(self.hardware.devices) == 1:
            return function
        ambient = jax.sharding.get_abstract_mesh()
        mesh = self.mesh if ambient.empty else ambient
        split = PartitionSpec(mesh.axis_names)
        whole = PartitionSpec()
        return jax.shard_map(
            function, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
        )

    def advance(
        self,
        solver: Solver,
        blocks: Block,
        stage: Stage,
        *,
        kernel: int,
        length: int,
        is_whole: bool,
        has_history: bool,
    ) -> Advanced:
        """One stage of one kernel, on the blocks of one call."""

        def on_device(solver: Solver, blocks: Block, stage: Stage) -> Advanced:
            def advance_block(block: Block) -> Advanced:
                block, accounts = advance(
                    solver.kernels[kernel],
                    solver,
                    block,
                    stage,
                    length=length,
                    is_whole=is_whole,
                    has_history=has_history,
                )
                return block, solver.report(block), accounts

            if len(blocks.number) > 1:
                return solver.problem.control_flow.map_blocks(advance_block, blocks)
            only_block = jax.tree.map(lambda field: jax.lax.squeeze(field, [0]), blocks)
            outputs = advance_block(only_block)
            return jax.tree.map(lambda field: jax.lax.expand_dims(field, [0]), outputs)

        return self._over_devices(on_device)(self.with_control_flow(solver), blocks, stage)


def build_plan(solver: Solver, hardware: Hardware) -> Plan:
    n_blocks = solver.n_blocks
    n_devices = len(hardware.devices)
    per_device = ceil_div(n_blocks, hardware.count_calls(n_blocks) * n_devices)
    blocks_per_call = per_device * n_devices
    return Plan(
        hardware,
        n_calls=ceil_div(n_blocks, blocks_per_call),
        blocks_per_call=blocks_per_call,
        scan_length=hardware.scan_length(solver.longest_gap),
    )


def plan_from_host(solver: Solver, hardware: Hardware) -> Plan:
    """Devices that would get no block are left out."""
    return build_plan(solver, hardware if hardware.spans_hosts else hardware.first_devices(solver.n_blocks))


def plan_in_trace(solver: Solver, hardware: Hardware, *, are_devices_given: bool) -> Plan:
    """Inside a user's program, placement is the user's unless they hand it over."""
    if not are_devices_given:
        return build_plan(solver, hardware.first_devices(1))
    ambient = jax.sharding.get_abstract_mesh()
    count = len(hardware.devices)
    if ambient.empty or count == 1:
        return plan_from_host(solver, hardware)
    if count != ambient.size:
        raise ValueError(f"devices: inside jit they must be the {ambient.size} of jax.set_mesh, not {count}.")
    return build_plan(solver, hardware)
