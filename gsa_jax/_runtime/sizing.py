"""How many chains run, in what blocks, and whether they fit in memory."""

import os
from typing import Any

import jax

from gsa_jax._problem.problem import Problem
from gsa_jax._problem.space import Space
from gsa_jax._search.block import Search
from gsa_jax._search.strategy import Sizes

_FEWEST_TICKS = 128  # That a budget should pay for, where the number of chains is ours to choose.
_FEWEST_CHAINS = 8
_FEWEST_BLOCKS, _NARROWEST_BLOCK = 4, 4
_WIDEST_BLOCK = 8  # Times the method's own width.
_COPIES = 6  # Of the positions: current and best, before and after a call, and the result.


def count_chains(n_chains: int | None, n_starts: int | None, sizes: Sizes, max_evals: int | None) -> int:
    if n_starts is not None and n_chains not in (None, n_starts):
        raise ValueError(f"n_chains is {n_chains}, but starts holds {n_starts} points.")
    chosen = n_chains or n_starts
    if max_evals is None:
        return chosen or sizes.default_chains
    if chosen is not None:
        if chosen > max_evals:
            raise ValueError(f"max_evals is {max_evals}, too few to evaluate the starts of {chosen} chains.")
        return chosen
    fewest = min(_FEWEST_CHAINS, max_evals // (4 * sizes.evals_per_tick))
    affordable = max(max_evals // (_FEWEST_TICKS * sizes.evals_per_tick), fewest, 1)
    return min(2 ** (affordable.bit_length() - 1), sizes.default_chains)


def block_width(n_chains: int, sizes: Sizes, problem: Problem) -> int:
    """A width near the method's own that divides the chains evenly, if there is one."""
    if problem.needs_host:
        return n_chains
    fewest = -(-n_chains // sizes.block_width)
    # Blocks are what cores share out, so a middling run takes half-size ones.
    fewest = max(fewest, min(n_chains // max(sizes.block_width // 2, _NARROWEST_BLOCK), _FEWEST_BLOCKS))
    # An even number of blocks keeps more cores equally busy.
    counts = sorted(range(fewest, 2 * fewest + 1), key=lambda count: count > 1 and count % 2)
    even_split = next((count for count in counts if n_chains % count == 0), None)
    if even_split is None and n_chains <= _WIDEST_BLOCK * sizes.block_width:
        return n_chains
    return -(-n_chains // (even_split or fewest))


def _host_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")


def _require(what: str, needed: float, available: float) -> None:
    if needed > available:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB."
        )


def check_chains_fit(n_chains: int, space: Space, devices: list[Any]) -> None:
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("devices must include one of this process's own.")
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in local]
    available = sum(limits) if all(limits) else _host_memory()
    needed = n_chains * _COPIES * (space.box.dim + 2) * space.box.dtype.itemsize * len(local) / len(devices)
    _require(f"n_chains={n_chains} in {space.box.dim} dimensions", needed, available)
    if n_chains >= 2**30:
        raise ValueError(f"n_chains must be below 2^30, got {n_chains}.")


def check_history_fits(search: Search, n_steps: int) -> None:
    needed = 14 * n_steps * search.problem.value_dtype.itemsize
    _require(f"history of n_steps={n_steps}", needed, _host_memory())
