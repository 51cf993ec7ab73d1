"""What each mechanism of `Population` is worth: evaluations for each success, with that one switched off."""

import argparse
import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import peers, suites
from benchmarks.timing import FIRST_SEED
from gsa_jax._continuous.hopping import grouping
from gsa_jax._continuous.islands import adaptation, shape, sweeps
from gsa_jax._programs import programs

# A few problems of each kind, since every variant compiles afresh.
CHOSEN = {
    "bbob10": ("bent_cigar", "rastrigin_rotated", "schwefel", "griewank_rosenbrock"),
    "bbob20": ("katsuura",),
    "rastrigin30": ("rastrigin30",),
}
WITHOUT: dict[str, contextlib.AbstractContextManager] = {
    "nothing": contextlib.nullcontext(),
    "descents": contextlib.nullcontext(),  # Switched off by polish=False.
    "a learned shape": mock.patch.object(shape.Shape, "learn", lambda self, *_, **__: self),
    "borrowing": mock.patch.object(sweeps, "_BORROWING", 0.0),
    "rare sweeps": mock.patch.object(sweeps, "_IDLE_GAP", 0),
    "slow shapes": mock.patch.object(adaptation, "_SLOWING", 0.0),
    "narrow shapes": mock.patch.object(adaptation, "_NARROWEST", 1.0),
    "hasty shapes": mock.patch.object(adaptation, "_PATIENT_SHARE", 1.0),
}


def cost(task: suites.Task, seeds: int, **options: object) -> str:
    """Millions of evaluations for each success, as a cell of the table."""
    rules = {"target": task.target, "max_evals": 1.5e6} | options
    trials = [peers.run_ours(task, FIRST_SEED + seed, **rules) for seed in range(seeds)]
    solved, _, evals = np.sum(trials, axis=0)
    return f"{evals / solved / 1e6:7.3f}" if solved else "      -"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    tasks = suites.select(CHOSEN)
    print("Millions of evaluations for each success:", *(task.name for task in tasks))
    for name, patch in WITHOUT.items():
        programs.entries.clear()
        with patch:
            costs = [cost(task, seeds, polish=name != "descents") for task in tasks]
        print(f"without {name:16}", *costs, flush=True)
    for name, following in ("with", grouping._FOLLOWING), ("without", 0.0):
        programs.entries.clear()
        with mock.patch.object(grouping, "_FOLLOWING", following):
            atoms = cost(suites.cluster(55)[0], 3 * seeds, n_chains=8)  # Its runs are short, and vary widely.
        print(f"relax=True on 55 atoms, {name} following a neighbour", atoms, flush=True)


if __name__ == "__main__":
    main()
