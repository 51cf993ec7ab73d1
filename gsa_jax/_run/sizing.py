"""How many chains run, in what blocks, and whether they fit in memory."""

from gsa_jax._arrays import ceil_div, power_of_two_below
from gsa_jax._core.ensemble import Sizes
from gsa_jax._core.solver import Solver
from gsa_jax._hardware import Hardware
from gsa_jax._limits import MOST_CHAINS, check_memory, check_size
from gsa_jax._problem.problem import Problem

_COPIES = 6  # Of the positions: current and best, before and after a call, and the result.
_BYTES_BESIDE_POSITION = 16  # In each of those copies, for a chain's score and the like.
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


def block_width(sizes: Sizes, n_chains: int) -> int:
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


def check_chains_fit(
    n_chains: int, problem: Problem, hardware: Hardware, *, numbers_beside: float = 0
) -> None:
    """`numbers_beside` is what the method remembers for each chain."""
    if not hardware.local_devices:
        raise ValueError("devices must include one of this process's own.")
    box = problem.box
    bytes_per_copy = box.dim * box.dtype.itemsize + _BYTES_BESIDE_POSITION
    bytes_per_chain = _COPIES * bytes_per_copy + numbers_beside * box.dtype.itemsize
    local_share = len(hardware.local_devices) / len(hardware.devices)
    needed = n_chains * bytes_per_chain * local_share
    check_memory(f"n_chains={n_chains} in {box.dim} dimensions", needed, hardware.local_memory)
    check_size("chains", n_chains, MOST_CHAINS)


def check_history_fits(solver: Solver, n_steps: int) -> None:
    needed = _NUMBERS_PER_RECORD * n_steps * solver.problem.value_dtype.itemsize
    check_memory(f"history of n_steps={n_steps}", needed)
