"""Evaluations to the target under an accelerator's plan, run on the CPU, against those under a CPU's."""

import argparse
from unittest import mock

import jax
import scipy.stats

from benchmarks import peers, suites
from benchmarks.timing import FIRST_SEED
from gsa_jax import _hardware

CHOSEN = {"bbob20": ("rastrigin_rotated", "bent_cigar"), "rastrigin30": ("rastrigin30",)}


def evaluations(task: suites.Task, seeds: range, n_chains: int, *, is_serial: bool) -> float:
    """The geometric mean over the seeds."""
    with mock.patch.object(_hardware, "is_serial_platform", return_value=is_serial):
        trials = [
            peers.run_ours(task, seed, n_chains=n_chains, target=task.target, max_evals=10**8)
            for seed in seeds
        ]
    if not all(trial.is_solved for trial in trials):
        raise SystemExit(f"{task.name} was not solved on every seed.")
    return scipy.stats.gmean([trial.evals for trial in trials])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--chains", type=int, default=2048)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    for task in suites.select(CHOSEN):
        on_cpu = evaluations(task, seeds, options.chains, is_serial=True)
        on_accelerator = evaluations(task, seeds, options.chains, is_serial=False)
        print(f"{task.name:20}{on_cpu:12,.0f}{on_accelerator:12,.0f}{on_accelerator / on_cpu:6.2f}")


if __name__ == "__main__":
    main()
