"""How many chains run, in what blocks, and whether they fit in memory."""

from typing import Any

import jax

from gsa_jax._limits import MOST_CHAINS, check_memory, check_size
from gsa_jax._methods.method import Method, Sizes
from gsa_jax._polish.descent import Polisher
from gsa_jax._problem.problem import Problem
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.plan import is_serial_platform

_FEWEST_BLOCKS, _NARROWEST_ISLAND = 4, 32
_COPIES = 6  # Of the positions: current and best, before and after a call, and the result.
_FULL_DEVICE, _DEVICE_WORK = 2**16, 2**28  # Chains, and operations in one move, that fill an accelerator.
_CHEAP = 2**14  # Operations in one evaluation, beyond which an island on a CPU shrinks.
_MOST_POLISHED, _FEW_POLISHED = 16, 4


def _power_of_two_below(number: int) -> int:
    return 2 ** (max(number, 1).bit_length() - 1)


def default_chains(problem: Problem, method: Method, devices: list[Any]) -> int:
    sizes, cost = method.sizes(problem), max(problem.traits.cost, 1)
    if problem.on_host:
        return sizes.default_chains
    if not is_serial_platform(devices[0].platform):
        filling = min(_power_of_two_below(_DEVICE_WORK // cost), _FULL_DEVICE, 512 * sizes.block_width)
        return max(filling, sizes.default_chains) * len(devices)
    if not method.is_shared or problem.box.is_discrete:
        return sizes.default_chains
    affordable = _power_of_two_below(sizes.default_chains * _CHEAP // cost)
    return min(max(affordable, 8 * sizes.fewest_chains), sizes.default_chains)


def count_chains(
    n_chains: int | None, n_starts: int | None, default: int, sizes: Sizes, max_evals: int | None
) -> int:
    if n_starts is not None and n_chains not in (None, n_starts):
        raise ValueError(f"n_chains is {n_chains}, but starts holds {n_starts} points.")
    chosen = n_chains or n_starts
    if max_evals is None:
        return chosen or default
    if chosen is not None:
        if chosen > max_evals:
            raise ValueError(f"max_evals is {max_evals}, too few to evaluate the starts of {chosen} chains.")
        return chosen
    fewest = min(sizes.fewest_chains, max_evals // (3 * sizes.evals_per_step))
    affordable = _power_of_two_below(max_evals // (sizes.steps_wanted * sizes.evals_per_step))
    return min(max(affordable, fewest), default)


def block_width(n_chains: int, method: Method, problem: Problem) -> int:
    """A width near the method's own that divides the chains evenly, if there is one."""
    if problem.on_host:
        return n_chains
    sizes = method.sizes(problem)
    fewest = -(-n_chains // sizes.block_width)
    # Blocks are what cores share out, so a middling run takes narrower ones.
    narrowest = min(_NARROWEST_ISLAND if method.is_shared else sizes.block_width // 2, sizes.block_width)
    fewest = max(fewest, min(n_chains // narrowest, 2 if method.is_shared else _FEWEST_BLOCKS))
    # An even number of blocks keeps more cores equally busy.
    counts = sorted(range(fewest, 2 * fewest + 1), key=lambda count: count > 1 and count % 2)
    return -(-n_chains // next((count for count in counts if n_chains % count == 0), counts[0]))


def count_polished(
    problem: Problem,
    polisher: Polisher | None,
    is_shared: bool,
    width: int,
    n_blocks: int,
    max_evals: int | None,
) -> int:
    """Points that a block polishes at a time. On a cheap objective, several take no longer than one."""
    if polisher is None or problem.on_host:
        return 1
    is_cheap = (
        (problem.traits.is_differentiable or problem.box.is_discrete)
        and problem.traits.cost <= _CHEAP
        and n_blocks <= 16
    )
    affordable = (max_evals or 2**62) // (200 * n_blocks * polisher.cost(problem))
    count = min(
        width // (8 if is_shared and problem.loss is None and not problem.box.is_discrete else 4),
        _MOST_POLISHED if is_cheap else _FEW_POLISHED,
        affordable,
    )
    return _power_of_two_below(count)


def _device_memory(device: Any) -> int:
    try:
        return (device.memory_stats() or {}).get("bytes_limit", 0)
    except jax.errors.JaxRuntimeError:  # One that is only described, to compile for.
        return 2**62


def check_chains_fit(n_chains: int, problem: Problem, devices: list[Any]) -> None:
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("devices must include one of this process's own.")
    box, limits = problem.box, [_device_memory(device) for device in local]
    needed = n_chains * _COPIES * (box.dim * box.dtype.itemsize + 16) * len(local) / len(devices)
    check_memory(f"n_chains={n_chains} in {box.dim} dimensions", needed, sum(limits) if all(limits) else None)
    check_size("chains", n_chains, MOST_CHAINS)


def check_history_fits(search: Search, n_steps: int) -> None:
    check_memory(f"history of n_steps={n_steps}", 14 * n_steps * search.problem.value_dtype.itemsize)
