"""What each mechanism of `Population` is worth: evaluations per success with that one switched off."""

import argparse
import contextlib
import math
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from gsa_jax._search import island

import gsa_jax as gsa
from benchmarks import peers, suites
from benchmarks.time_to_answer import FIRST_SEED
from gsa_jax._runtime import engine

# A few problems of each kind, since every variant compiles afresh.
CHOSEN = {
    "bbob10": ("rastrigin_rotated", "schwefel", "katsuura"),
    "nist": ("Gauss3",),
    "rastrigin30": ("rastrigin30",),
}
WITHOUT = {
    "nothing": {},
    "shaped jumps": {"_n_shaped": lambda dim: 0},
    "borrowing": {"_BORROWING": 0.0},
    "resampling": {"_RESAMPLING": 0.0},
    "restarts": {"_longest_idle": lambda dim: math.inf},
    "narrow rounds": {"_NARROW_SHARE": 0.0},
    "slow rounds": {"_SLOWING": 0.0},
    "polish": {},
}


def slow_rounds_on_a_long_run() -> None:
    """Slow rounds begin late, so they need a harder problem to show: rotated Rastrigin 20, in float32."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]

    def fun(x: jax.Array) -> jax.Array:
        return gsa.problems.rastrigin().fun(rotation @ (x - 1))

    for slowing in (island._SLOWING, 0.0):
        engine._programs.entries.clear()
        with mock.patch.object(island, "_SLOWING", slowing), jax.enable_x64(False):
            runs = [
                gsa.minimize(fun, [(-5, 5)] * 20, key=key, target=1e-3, max_evals=4e7) for key in range(6)
            ]
        print("with" if slowing else "without", "slow rounds:", *(run.nfev // 10**6 for run in runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds nist/*.dat")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tasks = [
        task
        for suite, names in CHOSEN.items()
        for task in suites.load(suite, options.data)
        if task.name in names
    ]
    print(
        "Millions of evaluations per success, 3 million allowed in each run:", *(task.name for task in tasks)
    )
    for name, patches in WITHOUT.items():
        engine._programs.entries.clear()
        costs, solved = [], 0
        with mock.patch.multiple(island, **patches) if patches else contextlib.nullcontext():
            for task in tasks:
                rules = {"target": task.target, "max_evals": 3e6, "polish": name != "polish"}
                trials = [peers.run_ours(task, FIRST_SEED + seed, **rules) for seed in range(options.seeds)]
                is_solved, _, evals = np.sum(trials, axis=0)
                costs.append(f"{evals / is_solved / 1e6:5.1f}" if is_solved else "    -")
                solved += int(is_solved)
        print(f"without {name:14}", *costs, f"solved {solved} of {len(tasks) * options.seeds}", flush=True)
    slow_rounds_on_a_long_run()


if __name__ == "__main__":
    main()
