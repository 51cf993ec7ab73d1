"""How many chains run, in what blocks, and whether they fit in memory."""

import jax

from gsa_jax._arrays import ceil_div, power_of_two_below
from gsa_jax._core.ensemble import Sizes
from gsa_jax._core.solver import Solver
from gsa_jax._hardware import Hardware
from gsa_jax._limits import MOST_CHAINS, check_memory, check_size, has_memory_for
from gsa_jax._problem.problem import Problem
from gsa_jax._run.plan import plan_from_host

_COPIES = 8  # Of the positions: current and best, before and after a call, and as many for trials or results.
_BYTES_BESIDE_POSITION = 16  # In each of those copies, for a chain's score and the like.
_MARGIN = 2  # The estimate of memory may be too low by this factor.
_NUMBERS_PER_RECORD = 14  # In the history of one step.
_NARROWEST_FOR_ROUNDS = 32  # Chains that search together are not split into smaller blocks than this.
_FEWEST_STEPS = 3  # A budget pays for this many steps before it pays for a method's fewest chains.


def default_chains(sizes: Sizes, problem: Problem, hardware: Hardware) -> int:
    if sizes.chains_multiple is not None:
        return ceil_div(sizes.default_chains, sizes.chains_multiple) * sizes.chains_multiple
    return max(sizes.default_chains, hardware.filling_chains(sizes.block_width, problem.traits.cost))


def count_chains(sizes: Sizes, *, chosen: int | None, default: int, max_evals: int | None) -> int:
    if max_evals is None:
        return chosen or default
    if chosen is not None:
        if chosen > max_evals:
            raise ValueError(f"max_evals is {max_evals}, too few to evaluate the starts of {chosen} chains.")
        return chosen
    fewest = min(sizes.fewest_chains, max_evals // (_FEWEST_STEPS * sizes.evals_per_step))
    affordable = power_of_two_below(max_evals // (sizes.steps_wanted * sizes.evals_per_step))
    return min(max(affordable, fewest), default)


def _block_width(sizes: Sizes, n_chains: int) -> int:
    """A width near the method's own that divides the chains evenly, if there is one."""
    if sizes.chains_multiple is not None:
        return n_chains
    blocks_to_hold_all = ceil_div(n_chains, sizes.block_width)
    # A run with few chains is split all the same, so that cores can share it.
    if sizes.has_rounds:
        blocks_to_share = min(n_chains // min(_NARROWEST_FOR_ROUNDS, sizes.block_width), 2)
    else:
        blocks_to_share = min(n_chains // ceil_div(sizes.block_width, 2), 4)
    fewest = max(blocks_to_hold_all, blocks_to_share)
    # Odd numbers of blocks come last, since an even number keeps more cores equally busy.
    counts = sorted(range(fewest, 2 * fewest + 1), key=lambda count: count > 1 and count % 2 == 1)
    n_blocks = next((count for count in counts if n_chains % count == 0), counts[0])
    return ceil_div(n_chains, n_blocks)


def block_shape(sizes: Sizes, n_chains: int, hardware: Hardware) -> tuple[int, int]:
    """The chains in a block, and how many of them move at once."""
    if sizes.most_lanes is None:
        width = _block_width(sizes, n_chains)
        return width, width
    n_blocks = 1 if sizes.chains_multiple is not None else hardware.blocks_to_fill
    width = ceil_div(n_chains, n_blocks)
    return width, min(sizes.most_lanes, width)


def _chain_bytes(n_chains: int, problem: Problem) -> int:
    box = problem.box
    return _COPIES * n_chains * (box.dim * box.dtype.itemsize + _BYTES_BESIDE_POSITION)


def _local_share(hardware: Hardware) -> float:
    if not hardware.local_devices:
        raise ValueError("devices must include one of this process's own.")
    return len(hardware.local_devices) / len(hardware.devices)


def _check_room(n_chains: int, problem: Problem, hardware: Hardware, needed: float) -> None:
    check_memory(f"n_chains={n_chains} in {problem.box.dim} dimensions", needed, hardware.local_memory)


def check_chains_fit(n_chains: int, problem: Problem, hardware: Hardware) -> None:
    """A first check of the number that the user chose, before anything is laid out for it."""
    _check_room(n_chains, problem, hardware, _chain_bytes(n_chains, problem) * _local_share(hardware))
    check_size("chains", n_chains, MOST_CHAINS)


def needed_memory(solver: Solver, hardware: Hardware) -> float:
    """Roughly the bytes that a run takes on this host's devices."""
    plan = plan_from_host(solver, hardware)
    solver = plan.with_control_flow(solver)
    data = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(solver))
    kept = sum(kernel.kept_bytes(solver) for kernel in solver.kernels)
    working = max(kernel.working_bytes(solver) for kernel in solver.kernels)
    # A block is there twice: before a call and after it.
    blocks = solver.n_blocks * (_chain_bytes(solver.n_lanes, solver.problem) + 2 * kept)
    total = (
        len(plan.hardware.devices) * data + blocks + plan.hardware.blocks_at_once(solver.n_blocks) * working
    )
    return total * _local_share(hardware)


def has_room_to_spare(solver: Solver, hardware: Hardware) -> bool:
    """Whether it fits even if the estimate is as far out as it may be."""
    if hardware.spans_hosts and hardware.local_memory is None:  # Hosts must not differ in their defaults.
        return True
    return has_memory_for(_MARGIN * needed_memory(solver, hardware), hardware.local_memory)


def check_solver_fits(solver: Solver, hardware: Hardware) -> None:
    _check_room(solver.n_chains, solver.problem, hardware, needed_memory(solver, hardware))


def check_history_fits(solver: Solver, n_steps: int) -> None:
    needed = _NUMBERS_PER_RECORD * n_steps * solver.problem.value_dtype.itemsize
    check_memory(f"history of n_steps={n_steps}", needed)
