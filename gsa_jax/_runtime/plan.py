"""How blocks are laid over the hardware.

A CPU takes its blocks one after another, so that each stays in cache, with a thread for each core.
An accelerator takes them all at once. Several devices each take a share, and exchange only reports.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gsa_jax._arrays import PyTree
from gsa_jax._limits import available_cores
from gsa_jax._problem.problem import Pacing
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.run import Report

_AXIS = "blocks"
_SERIAL_BYTES, _PARALLEL_BYTES = 2**22, 2**28  # For the objective's largest array.
_LARGE_FOOTPRINT = 2**12
_CALLS_PER_THREAD = 2  # Up to which each block is a call of its own: a loop over them takes time to compile.


def read_devices(devices: Any) -> list[Any]:
    if devices is None:
        default = jax.default_device.value
        return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)
    given = devices.devices if isinstance(devices, Mesh) else devices
    listed = list(np.ravel(given)) if isinstance(given, Sequence | np.ndarray) else [given]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be JAX devices or a mesh, such as jax.devices(), got {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, got {listed}.")
    return listed


def is_serial_platform(platform: str) -> bool:
    return platform == "cpu"


@dataclasses.dataclass(frozen=True)
class Plan:
    devices: tuple[Any, ...]
    is_serial: bool
    n_groups: int  # Separate calls, which threads share out.
    blocks_per_group: int

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, *, split: bool) -> jax.sharding.Sharding:
        if len(self.devices) == 1:
            # JAX 0.12 deprecates the class in favour of the function.
            make = getattr(jax.sharding, "make_single_device_sharding", None)
            return (make or jax.sharding.SingleDeviceSharding)(self.devices[0])
        return NamedSharding(self.mesh, PartitionSpec(_AXIS) if split else PartitionSpec())

    def groups(self, search: Search) -> np.ndarray:
        """The blocks of each group. Copies of the last block fill any gap, and are dropped from results."""
        numbers = np.arange(self.n_groups * self.blocks_per_group, dtype=np.int32)
        return np.minimum(numbers, search.n_blocks - 1).reshape(self.n_groups, -1)

    def _paced(self, search: Search) -> Search:
        room = (
            _SERIAL_BYTES if self.is_serial else _PARALLEL_BYTES * len(self.devices) // self.blocks_per_group
        )
        footprint = max(search.problem.traits.footprint, 1)
        batch = max(room // footprint, 1)
        # The few points of a polish are too few to vectorize over, so a large objective takes them in turn.
        in_turn = footprint >= _LARGE_FOOTPRINT if self.is_serial else batch < search.n_polished
        problem = dataclasses.replace(search.problem, pacing=Pacing(self.is_serial, batch, in_turn))
        return dataclasses.replace(search, problem=problem)

    def over_blocks(
        self, function: Callable[..., Any], search: Search, blocks: PyTree, *shared: Any
    ) -> tuple:
        """Apply a function of one block to a group.

        Returns its blocks, their reports, and what else it gave.
        """

        def on_device(search: Search, blocks: PyTree, *shared: Any) -> tuple:
            def one(block: PyTree) -> tuple:
                block, output = function(search, block, *shared)
                return block, Report.of(block), output

            if len(blocks.number) == 1:
                outputs = one(jax.tree.map(lambda field: jax.lax.squeeze(field, [0]), blocks))
                return jax.tree.map(lambda field: jax.lax.expand_dims(field, [0]), outputs)
            return jax.lax.map(one, blocks) if self.is_serial else jax.vmap(one)(blocks)

        if len(self.devices) > 1:
            ambient = jax.sharding.get_abstract_mesh()
            mesh = self.mesh if ambient.empty else ambient
            split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
            specs = (whole, split, *[whole] * len(shared))
            on_device = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return on_device(self._paced(search), blocks, *shared)


def build_plan(search: Search, devices: Any, *, is_traced: bool) -> Plan:
    listed, n_blocks = read_devices(devices), search.n_blocks
    is_local = len({device.process_index for device in listed}) == 1
    if search.problem.on_host and not is_local:
        raise ValueError("devices: a host_function runs on one host. Spread it with its `workers` instead.")
    if search.problem.on_host and listed[0].platform != "cpu":
        listed = jax.local_devices(backend="cpu")  # Every batch has to reach the host anyway.
    ambient = jax.sharding.get_abstract_mesh()
    if is_traced and devices is not None and len(listed) > 1 and not ambient.empty:
        if len(listed) != ambient.size:
            raise ValueError(
                f"devices: inside jit they must be the {ambient.size} of jax.set_mesh, not {len(listed)}."
            )
    elif is_local:
        # Inside a user's program, placement is the user's unless they hand it over.
        listed = listed[: 1 if is_traced and devices is None else n_blocks]
    is_serial = is_serial_platform(listed[0].platform)
    n_groups = 1
    if is_serial and len(listed) == 1 and not is_traced:
        n_groups = n_blocks if n_blocks <= _CALLS_PER_THREAD * available_cores() else available_cores()
    per_group = -(-n_blocks // (n_groups * len(listed))) * len(listed)
    return Plan(tuple(listed), is_serial, -(-n_blocks // per_group), per_group)
