"""TSPLIB's tours, beside LKH (`elkai`), which takes one core."""

import argparse
import functools
from pathlib import Path

import numpy as np

import gsa_jax as gsa
from benchmarks.timing import timed


def allowance(size: int) -> tuple[float, float]:
    """Seconds, and the share by which a tour may exceed the optimum."""
    if size <= 150:
        return 5, 0
    if size <= 442:
        return 10, 0.01
    return 30, 0.02


def read_optima(path: Path) -> dict[str, str]:
    """From each TSPLIB file to the length of its shortest tour."""
    return dict(line.split(",") for line in path.read_text().split() if "tsplib" in line)


def lkh(tour: gsa.Tour) -> list[int]:
    import elkai

    shrunk = np.round(tour.distances / max(tour.distances.max() / 1e6, 1))  # Its integers would overflow.
    return elkai.DistanceMatrix(shrunk.astype(int).tolist()).solve_tsp(runs=1)[:-1]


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
    optima = read_optima(options.data / "optima.csv")
    method = None if options.q_accept is None else gsa.Population(q_accept=options.q_accept)
    print("file, first call s, then % above the optimum and s: for each seed, then LKH")
    for name, optimum in optima.items():
        if options.names and Path(name).stem not in options.names:
            continue
        tour = gsa.Tour.read(options.data / name)
        max_time, excess = allowance(tour.size)
        target = int(optimum) * (1 + excess)
        solve = functools.partial(gsa.minimize, tour, target=target, max_time=max_time, method=method)
        first, _ = timed(solve, n_steps=1)
        runs = [timed(solve, key=1000 + seed) for seed in range(options.seeds)]
        orders = [(seconds, result.x) for seconds, result in runs]
        if options.peers:
            orders.append(timed(lkh, tour))
        cells = [
            f"{100 * (tour(np.asarray(order)) / int(optimum) - 1):8.2f}{seconds:6.2f}"
            for seconds, order in orders
        ]
        print(f"{Path(name).stem:10}{first:6.2f}", *cells, flush=True)


if __name__ == "__main__":
    main()
