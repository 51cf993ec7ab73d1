"""The calibration of examples/stat5.py: gradients and seconds for each success, beside SciPy's restarts.

Each run is cold, in a new process, and ends at its first value within 0.05 of the best known, or at the
time limit. SciPy gets the jitted gradient, and a thread for each core.
"""

import argparse
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import gsa_jax as gsa
from benchmarks.scoreboard.problems import DATA
from benchmarks.timing import FIRST_SEED, in_new_process, timed
from examples import stat5

TARGET = stat5.BEST_KNOWN + 0.05
MOST_SECONDS = 150
DECADES = 5  # On each side of 1.
N_PARAMETERS = 9
N_STARTS = 1000
CALLS = {
    "default": {"target": TARGET, "max_time": MOST_SECONDS},
    "Restarts": {"target": TARGET, "max_time": MOST_SECONDS, "method": gsa.Restarts(), "n_chains": N_STARTS},
}


class Outcome(NamedTuple):
    value: float
    n_gradients: int


def by_scipy(data: stat5.Measurements, seed: int) -> Outcome:
    deadline = time.monotonic() + MOST_SECONDS
    is_over = threading.Event()

    @jax.jit
    @jax.value_and_grad
    def objective(exponents: jax.Array) -> jax.Array:
        numbers = 10**exponents
        return stat5.negative_log_likelihood(stat5.Parameters(*numbers[:6], numbers[6:]), data)

    def checked(exponents: np.ndarray) -> tuple:
        """After a failed solve L-BFGS-B may ask for NaN, at which Diffrax's gradient raises an error."""
        return objective(exponents) if np.isfinite(exponents).all() else (np.inf, np.zeros(N_PARAMETERS))

    def stop_if_over(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= TARGET or time.monotonic() > deadline:
            is_over.set()
        if is_over.is_set():
            raise StopIteration

    def descend(start: np.ndarray) -> Outcome:
        if is_over.is_set():
            return Outcome(np.inf, 0)
        bounds = [(-DECADES, DECADES)] * N_PARAMETERS
        result = scipy.optimize.minimize(checked, start, jac=True, bounds=bounds, callback=stop_if_over)
        return Outcome(np.nan_to_num(result.fun, nan=np.inf), result.njev)

    starts = np.random.default_rng(seed).uniform(-DECADES, DECADES, (N_STARTS, N_PARAMETERS))
    objective(starts[0])  # Or each thread would compile it.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        values, counts = zip(*pool.map(descend, starts), strict=True)
    return Outcome(float(min(values)), sum(counts))


def calibrate(contender: str, seed: int) -> Outcome:
    data = stat5.read(DATA / "petab" / "measurementData_Boehm_JProteomeRes2014.tsv")
    if contender == "SciPy":
        return by_scipy(data, seed)
    options = {"args": (data,), "key": jax.random.key(seed), **CALLS[contender]}
    result = gsa.minimize(stat5.negative_log_likelihood, stat5.BOUNDS, **options)
    return Outcome(float(result.fun), int(result.njev))


def compare(contenders: list[str], seeds: range) -> None:
    runs: dict[str, list] = {contender: [] for contender in contenders}
    for seed in seeds:
        for contender in contenders:
            seconds, value, n_gradients = in_new_process("benchmarks.stat5", ["--one", contender, str(seed)])
            runs[contender].append((seconds, value <= TARGET, n_gradients))
            print(f"{seed} {contender:9}{value:9.3f}{seconds:6.0f} s{n_gradients:7} gradients", flush=True)
    for contender, rows in runs.items():
        seconds, n_solved, n_gradients = np.sum(rows, axis=0)
        print(
            f"{contender:9} solved {n_solved:.0f} of {len(rows)}; for each success "
            f"{seconds / n_solved:.0f} s and {n_gradients / n_solved:,.0f} gradients"
        )


def main() -> None:
    contenders = [*CALLS, "SciPy"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contenders", nargs="+", choices=contenders, default=contenders)
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        jax.config.update("jax_enable_x64", True)
        contender, seed = options.one
        seconds, outcome = timed(calibrate, contender, int(seed))
        print(json.dumps([seconds, *outcome]))
    else:
        compare(options.contenders, range(options.first_seed, options.first_seed + options.keys))


if __name__ == "__main__":
    main()
