"""Runs to a target on functions that plain calls seldom solve, which the islands are for."""

import json
import sys

import jax

from benchmarks import peers, suites
from benchmarks.scoreboard.measure import Call

CHOSEN = {
    "bbob10": ("rastrigin_rotated", "schwefel", "griewank_rosenbrock", "weierstrass", "katsuura"),
    "rastrigin30": ("rastrigin30",),
}
_MAX_EVALS = 1.5e6


def measure(task: suites.Task, key: int) -> Call:
    is_solved, seconds, evals = peers.run_ours(task, key, target=task.target, max_evals=_MAX_EVALS)
    return Call(seconds, evals, n_runs=1, n_solved=int(is_solved), n_converged=0, n_wrong=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first_key, n_keys = map(int, sys.argv[1:])
    keys = range(first_key, first_key + n_keys)
    print(json.dumps({task.name: [measure(task, key) for key in keys] for task in suites.select(CHOSEN)}))
