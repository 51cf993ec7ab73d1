"""TSPLIB's tours, beside LKH (`elkai`) and the annealer of `python-tsp`, which take one core each."""

import argparse
import contextlib
import io
import time
from pathlib import Path

import numpy as np

import gsa_jax as gsa


def allowance(size: int) -> tuple[float, float]:
    """Seconds, and the share by which a tour may exceed the optimum."""
    return (5, 0) if size <= 150 else (10, 0.01) if size <= 442 else (30, 0.02)


def lkh(tour: gsa.Tour, seconds: float) -> list[int]:
    import elkai

    shrunk = np.round(tour.distances / max(tour.distances.max() / 1e6, 1))  # Its integers would overflow.
    return elkai.DistanceMatrix(shrunk.astype(int).tolist()).solve_tsp(runs=1)[:-1]


def python_tsp(tour: gsa.Tour, seconds: float) -> list[int]:
    from python_tsp.heuristics import solve_tsp_simulated_annealing

    with contextlib.redirect_stdout(io.StringIO()):
        return solve_tsp_simulated_annealing(tour.distances, max_processing_time=seconds)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default every file with a known optimum")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--q-accept", type=float)
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds tsplib/, and optima.csv of file,length"
    )
    options = parser.parse_args()
    optima = dict(
        line.split(",") for line in (options.data / "optima.csv").read_text().split() if "tsplib" in line
    )
    method = None if options.q_accept is None else gsa.Population(q_accept=options.q_accept)
    print("file, first call s, then % above the optimum and s: for each seed, then LKH and python-tsp")
    for name, optimum in ((name, int(length)) for name, length in optima.items()):
        if options.names and Path(name).stem not in options.names:
            continue
        tour, cells = gsa.Tour.read(options.data / name), []
        seconds, excess = allowance(tour.size)
        rules = {"target": optimum * (1 + excess), "max_time": seconds, "method": method}
        runs = [
            {"n_steps": 1},
            *({"key": 1000 + seed} for seed in range(options.seeds)),
            *[lkh, python_tsp] * options.peers,
        ]
        for run in runs:
            began = time.perf_counter()
            order = run(tour, seconds) if callable(run) else gsa.minimize(tour, **rules, **run).x
            cells.append(
                f"{100 * (tour(np.asarray(order)) / optimum - 1):8.2f}{time.perf_counter() - began:6.2f}"
            )
        print(f"{Path(name).stem:10}{cells[0][8:]}", *cells[1:], flush=True)


if __name__ == "__main__":
    main()
