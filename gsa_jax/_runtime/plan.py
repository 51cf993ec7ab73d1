"""How blocks are laid over the hardware.

A CPU takes its blocks one after another, so that each stays in cache, with a thread for each core.
An accelerator takes them all at once. Several devices each take a share, and exchange only tallies.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gsa_jax._arrays import PyTree
from gsa_jax._problem.host import available_cores
from gsa_jax._search.block import Search
from gsa_jax._search.tally import tally_block

_AXIS = "blocks"
_SERIAL_BYTES, _PARALLEL_BYTES = 2**22, 2**28  # For the objective's largest array.
_LARGE_FOOTPRINT = 2**12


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


@dataclasses.dataclass(frozen=True)
class Plan:
    devices: tuple[Any, ...]
    is_serial: bool
    n_parts: int  # Separate calls that run side by side, each on a thread.
    blocks_per_part: int

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, *, split: bool) -> jax.sharding.Sharding:
        return NamedSharding(self.mesh, PartitionSpec(_AXIS) if split else PartitionSpec())

    def indices(self, search: Search) -> np.ndarray:
        """The blocks of each part. Copies of the last block fill any gap, and are dropped from results."""
        indices = np.arange(self.n_parts * self.blocks_per_part, dtype=np.int32)
        return np.minimum(indices, search.n_blocks - 1).reshape(self.n_parts, -1)

    def _with_batch(self, search: Search) -> Search:
        room = (
            _SERIAL_BYTES if self.is_serial else _PARALLEL_BYTES * len(self.devices) // self.blocks_per_part
        )
        batch = 2 ** (max(room // max(search.problem.footprint, 1), 1).bit_length() - 1)
        # The few points of a polish are too few to vectorize over, so a large objective takes them in turn.
        in_turn = (
            search.problem.footprint >= _LARGE_FOOTPRINT if self.is_serial else batch < search.n_polished
        )
        problem = dataclasses.replace(search.problem, batch=batch, descends_in_turn=in_turn)
        return dataclasses.replace(search, problem=problem)

    def over_blocks(
        self, function: Callable[..., Any], search: Search, blocks: PyTree, *shared: Any
    ) -> tuple:
        """Apply a function of one block to a part. Returns its blocks, and their tallies and records."""

        def on_device(search: Search, blocks: PyTree, *shared: Any) -> tuple:
            def one(block: PyTree) -> tuple:
                block, records = function(search, block, *shared)
                return block, (tally_block(search, block), records)

            return jax.lax.map(one, blocks) if self.is_serial else jax.vmap(one)(blocks)

        def on_shard(*arguments: Any) -> tuple:
            blocks, report = on_device(*arguments)
            return blocks, jax.lax.all_gather(report, _AXIS, tiled=True)

        if len(self.devices) == 1:
            return on_device(self._with_batch(search), blocks, *shared)
        split, whole = PartitionSpec(_AXIS), PartitionSpec()
        specs = (whole, split, *[whole] * len(shared))
        sharded = jax.shard_map(
            on_shard, mesh=self.mesh, in_specs=specs, out_specs=(split, whole), check_vma=False
        )
        return sharded(self._with_batch(search), blocks, *shared)


def is_serial_platform(platform: str) -> bool:
    return platform == "cpu"


def build_plan(search: Search, devices: Any, *, is_traced: bool) -> Plan:
    listed, n_blocks = read_devices(devices), search.n_blocks
    is_local = all(device.process_index == jax.process_index() for device in listed)
    if search.problem.needs_host and not is_local:
        raise ValueError("devices: a host_function runs on one host. Spread it with its `workers` instead.")
    if search.problem.needs_host and listed[0].platform != "cpu":
        listed = jax.local_devices(backend="cpu")  # Every batch has to reach the host anyway.
    if is_local:
        # Inside a user's program, placement is the user's unless they hand it over.
        listed = listed[: 1 if is_traced and devices is None else n_blocks]
    if is_traced and len(listed) > 1 and not jax.sharding.get_abstract_mesh().empty:
        raise ValueError("devices: under jax.set_mesh, chains can be spread only by a call outside jit.")
    is_serial = is_serial_platform(listed[0].platform)
    threads = available_cores() if is_serial and len(listed) == 1 and not is_traced else 1
    per_part = -(-n_blocks // (threads * len(listed))) * len(listed)
    return Plan(tuple(listed), is_serial, -(-n_blocks // per_part), per_part)
