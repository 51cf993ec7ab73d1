"""All that depends on the hardware: how many chains fill it, and how their work is laid out.

None of it changes what a chain does. A CPU takes blocks of chains one after another, so that each stays in
cache, and branches for free. An accelerator takes all blocks at once, and waits for the host at a branch.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gsa_jax._arrays import AnyArray, PyTree, power_of_two_below, select
from gsa_jax._branches import branch, for_any, where_wanted
from gsa_jax._limits import available_cores
from gsa_jax._programs import BARRIER_REMOVAL, TUNES_XLA

Tree = TypeVar("Tree")
Device = Any  # JAX exports no type that a checker can read.

_CPU_BATCH_BYTES = 2**22  # Room for the objective's largest array, over all the points of a batch.
_ACCELERATOR_BATCH_BYTES = 2**28  # That room on each accelerator, which its blocks share.
_CPU_LANES_BYTES = 2**21  # Room for the descents that a core makes at once: about its share of the cache.
_ACCELERATOR_LANES_BYTES = 2**32
_MOST_CPU_LANES = 32
_FILLING_CHAINS = 2**16  # Chains that fill an accelerator.
_FILLING_BLOCKS = 512  # Blocks that fill an accelerator.
_FILLING_OPERATIONS = 2**28  # Operations in one move that fill an accelerator.
_ACCELERATOR_SCAN = 8  # Steps. Few, since a step that is not wanted is masked and so paid for.
_SMALL_FOOTPRINT = 2**12  # Bytes for each evaluation, below which one operation is too short to share out.
_LONGEST_UNSPLIT_SUM = 32  # XLA splits a sum of more terms than this into two kernels.
_CPU_TILE = 16, 8  # Small tiles waste few places, and XLA unrolls and vectorizes them.
_CALLS_PER_CORE = 2  # Up to this many blocks a core, each is a call: a loop over them is slow to compile.


class Width(enum.Enum):
    """How much a program does in a call, which says how much compiling it is worth."""

    POINT = enum.auto()  # One move, for a host function.
    NARROW = enum.auto()  # Steps of a few chains.
    WIDE = enum.auto()


# XLA's default of 3 takes longer to compile these than it saves in most runs.
_OPTIMIZATION_LEVELS = {Width.POINT: 0, Width.NARROW: 2}


def is_serial_platform(platform: str) -> bool:
    return platform == "cpu"


@dataclasses.dataclass(frozen=True)
class ControlFlow:
    """The forms of a branch, a write and a loop that suit the hardware. Each gives the same result on any."""

    is_cpu_like: bool = True  # It takes blocks one after another, and branches for free.
    batch: int = 2**30  # The most points to evaluate at once.

    def when(self, condition: AnyArray, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()` if the condition holds, for work that takes less time than a wait for the host."""
        if self.is_cpu_like:
            return branch(condition, compute, otherwise)
        return select(condition, compute(), otherwise)

    def if_needed(self, condition: AnyArray, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Like `when`, for a `compute()` that is right even if the condition fails."""
        return self.when(condition, compute, otherwise) if self.is_cpu_like else compute()

    def first_or_all(
        self, move: Callable[[Tree, jax.Array], Tree], state: Tree, count: int, makes_all: AnyArray
    ) -> Tree:
        """Make moves 0 up to `count`, or else move 0 alone."""
        if self.is_cpu_like:  # A branch in each move, so that the move is compiled once.

            def maybe_move(state: Tree, index: jax.Array) -> tuple[Tree, None]:
                return self.when(makes_all | (index == 0), lambda: move(state, index), state), None

            moved, _ = jax.lax.scan(maybe_move, state, jnp.arange(count, dtype=jnp.int32))
            return moved

        def next_move(index: jax.Array, state: Tree) -> Tree:
            return where_wanted(makes_all | (index == 0), move(state, index), state)

        def make_all() -> Tree:
            return jax.lax.fori_loop(np.int32(0), np.int32(count), next_move, state)

        return jax.lax.cond(for_any(makes_all), make_all, lambda: move(state, jnp.int32(0)))

    def put_row(self, rows: jax.Array, index: AnyArray, row: jax.Array) -> jax.Array:
        if self.is_cpu_like:
            return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
        # On an accelerator a write in place is a launch of its own, and a mask fuses into its reader.
        return jnp.where(jnp.arange(len(rows))[:, None] == index, row, rows)

    def apart(self, count: AnyArray) -> AnyArray:
        """The same count, made so that XLA compiles the loops around it kernel by kernel, on all cores.

        On a CPU it would make one kernel of them, which pays only for the objective's own loops and doubles
        the time to compile. It leaves alone any loop that holds a sort.
        """
        return jnp.sort(jnp.array([0, count], jnp.int32))[1] if self.is_cpu_like else count

    def map_blocks(self, function: Callable[[PyTree], Tree], blocks: PyTree) -> Tree:
        return jax.lax.map(function, blocks) if self.is_cpu_like else jax.vmap(function)(blocks)


def _listed(devices: Any) -> list[Device]:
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


def _memory_of(device: Device) -> int:
    try:
        return (device.memory_stats() or {}).get("bytes_limit", 0)
    except jax.errors.JaxRuntimeError:  # A device that is only described, to compile for, sets no limit.
        return 2**62


@dataclasses.dataclass(frozen=True)
class Hardware:
    devices: tuple[Device, ...]
    is_cpu_like: bool
    n_threads: int  # How many threads call programs side by side.

    @classmethod
    def of(cls, devices: Any) -> "Hardware":
        """From the `devices` argument."""
        listed = _listed(devices)
        is_cpu_like = is_serial_platform(listed[0].platform)
        hardware = cls(devices=tuple(listed), is_cpu_like=is_cpu_like, n_threads=available_cores())
        # Hosts may differ in their cores, and must not differ in their defaults.
        return hardware.without_threads() if hardware.spans_hosts else hardware

    def without_threads(self) -> "Hardware":
        """The hardware as a search sees it from inside the user's own program."""
        return dataclasses.replace(self, n_threads=1)

    def first_devices(self, count: int) -> "Hardware":
        return dataclasses.replace(self, devices=self.devices[:count])

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @property
    def local_devices(self) -> list[Device]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def can_share_batches(self) -> bool:
        """Whether threads can share the problems of a `vmap`."""
        is_placed = not jax.sharding.get_abstract_mesh().empty or jax.device_count() > 1
        return self.is_cpu_like and self.is_cpu and not is_placed

    @property
    def local_memory(self) -> int | None:
        """The bytes that this host's devices hold, if they say."""
        limits = [_memory_of(device) for device in self.local_devices]
        return sum(limits) if all(limits) else None

    def filling_chains(self, block_width: int, cost: int) -> int:
        """How many chains keep it busy, if an evaluation takes `cost` operations."""
        if self.is_cpu_like:
            return block_width * self.n_threads
        by_cost = power_of_two_below(_FILLING_OPERATIONS // max(cost, 1))
        on_each = min(by_cost, _FILLING_CHAINS, _FILLING_BLOCKS * block_width)
        return max(on_each, 2 * block_width) * len(self.devices)

    def count_lanes(self, lane_bytes: int, cost: int) -> int:
        """How many descents a block should make at once, if each takes so many bytes and operations."""
        if self.is_cpu_like:
            return min(power_of_two_below(_CPU_LANES_BYTES / lane_bytes), _MOST_CPU_LANES)
        filling = self.filling_chains(_MOST_CPU_LANES, cost) // len(self.devices)
        return min(power_of_two_below(_ACCELERATOR_LANES_BYTES / lane_bytes), filling)

    @property
    def blocks_to_fill(self) -> int:
        """One for each thread of a CPU, or for each device."""
        return max(self.n_threads, len(self.devices)) if self.is_cpu_like else len(self.devices)

    def blocks_at_once(self, n_blocks: int) -> int:
        """How many are in the middle of a step at any time."""
        return min(n_blocks, self.blocks_to_fill) if self.is_cpu_like else n_blocks

    def count_calls(self, n_blocks: int) -> int:
        """Into how many calls, for threads to share out, the blocks are split."""
        if not self.is_cpu_like or len(self.devices) > 1 or self.n_threads == 1:
            return 1
        return n_blocks if n_blocks <= _CALLS_PER_CORE * self.n_threads else self.n_threads

    @property
    def most_tile_shape(self) -> tuple[int, int] | None:
        """The rows and columns of the pieces of a sparse product, or None for large ones."""
        return _CPU_TILE if self.is_cpu_like else None

    def scan_length(self, most_steps: int) -> int:
        return most_steps if self.is_cpu_like else min(most_steps, _ACCELERATOR_SCAN)

    def control_flow(self, footprint: int, blocks_per_call: int) -> ControlFlow:
        """For an objective whose largest array has `footprint` bytes."""
        room = _CPU_BATCH_BYTES
        if not self.is_cpu_like:
            room = _ACCELERATOR_BATCH_BYTES * len(self.devices) // blocks_per_call
        return ControlFlow(self.is_cpu_like, batch=max(room // max(footprint, 1), 1))

    def compiler_options(
        self,
        *,
        n_calls: int,
        footprint: int,
        itemsize: int,
        is_arithmetic: bool,
        width: Width,
    ) -> dict[str, Any]:
        """XLA's options, for an objective whose largest array has `footprint` bytes. They only add speed."""
        if TUNES_XLA and self.devices[0].platform == "gpu":
            # Trying each fusion in several forms is two thirds of the compilation. Products are still tuned.
            return {"xla_gpu_experimental_enable_fusion_autotuner": False}
        if not (TUNES_XLA and self.is_cpu):
            return {}
        # XLA stops at 256-bit vectors unless told. It is only a preference, which other processors ignore.
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
        if width in _OPTIMIZATION_LEVELS and not jax.config.values["jax_disable_most_optimizations"]:
            options["xla_backend_optimization_level"] = _OPTIMIZATION_LEVELS[width]
        if width is Width.POINT:
            # Its kernels are too short to be worth handing to other threads.
            options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
            options["xla_cpu_parallel_codegen_split_count"] = 1
        skipped_passes = []
        has_objective = footprint > 0
        if has_objective:
            skipped_passes.append(BARRIER_REMOVAL)
        if footprint < _SMALL_FOOTPRINT or n_calls * len(self.devices) >= self.n_threads:
            # Splitting an operation over threads costs more than it saves when the cores already have blocks.
            skipped_passes.append("cpu-parallel-task-assigner")
            options["xla_cpu_multi_thread_eigen"] = False
        if has_objective and footprint <= _LONGEST_UNSPLIT_SUM * itemsize:
            # The rewriter splits long sums, and the objective has none whose rounding that could help.
            skipped_passes += ["tree_reduction_rewriter", "while-loop-invariant-code-motion"]
        if is_arithmetic:
            # The library's reductions win on transcendental functions, and XLA's loops on arithmetic.
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        if skipped_passes:
            options["xla_disable_hlo_passes"] = ",".join(skipped_passes)
        return options

    def batched(self, search: Callable[..., Tree]) -> Callable[..., Tree]:
        """A search of unknown length, as `vmap` should see it."""
        # In lockstep, every problem of a batch would pay for the slowest one's steps.
        return jax.custom_batching.sequential_vmap(search) if self.is_cpu_like else search
