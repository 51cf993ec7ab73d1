"""Time to a known minimum, beside SciPy's optimizers and cma."""

import argparse
import collections
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import peers, suites
from benchmarks.timing import FIRST_SEED


def seconds_to_solve(rows: list[dict]) -> np.ndarray:
    """A miss counts as infinite."""
    return np.array([row["seconds"] if row["is_solved"] else np.inf for row in rows])


def summarize(rows: list[dict]) -> None:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[row["suite"], row["solver"]].append(row)
    print(
        "suite, solver, solved by seed, median s and evaluations where solved, median s of all, first call s"
    )
    for (suite, solver), group in groups.items():
        by_seed = collections.Counter({row["seed"]: 0 for row in group})
        by_seed.update(row["seed"] for row in group if row["is_solved"])
        solved = [row for row in group if row["is_solved"]] or [{"seconds": np.nan, "evals": np.nan}]
        seconds, evals = (np.median([row[name] for row in solved]) for name in ("seconds", "evals"))
        overall = np.median(seconds_to_solve(group))
        cold = f"{np.median([row['cold'] for row in group]):.1f}" if solver == "gsa_jax" else ""
        missed = {row["task"] for row in group if not row["is_solved"]}
        listed = sorted(missed) if solver.startswith("gsa_jax") else []
        figures = f"{list(by_seed.values())} {seconds:.3f} {evals:,.0f} {overall:.3f} {cold}"
        print(f"{suite:12}{solver:24}{figures}", *listed)


def draw(rows: list[dict], path: Path) -> None:
    names = [name for name in dict.fromkeys(row["suite"] for row in rows) if name in ("nist", "bbob10")]
    if not names:
        return
    figure, axes = plt.subplots(
        1, len(names), figsize=(5.5 * len(names), 4), squeeze=False, layout="constrained"
    )
    grid = np.geomspace(1e-3, 3, 200)
    for ax, suite in zip(axes[0], names, strict=True):
        for solver in peers.SOLVERS:
            group = [row for row in rows if (row["suite"], row["solver"]) == (suite, solver)]
            times = seconds_to_solve(group)
            if group and solver != "gsa_jax_plain":
                solved = (times[:, None] <= grid).sum(axis=0) / len({row["seed"] for row in group})
                ax.plot(grid, solved, label=solver, lw=3 if solver == "gsa_jax" else 1.3)
        ax.set(title=suite, xscale="log", xlabel="seconds after compilation", ylabel="problems solved")
    axes[0, 0].legend(fontsize="small")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="+", help="nist, nist30, bbob10, bbob20, bbob40, rastrigin30, lj38, lj55, lj75"
    )
    parser.add_argument("--solvers", nargs="+", choices=peers.SOLVERS, default=list(peers.SOLVERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--peer-seeds", type=int, help="fewer for the peers, whose failures take the full time"
    )
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder that holds nist/*.dat")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)

    rows = []
    for suite in options.suites:
        for task in suites.load(suite, options.data):
            cold = peers.run_ours(task, FIRST_SEED, n_steps=1).seconds
            for solver in options.solvers:
                count = options.seeds if solver == "gsa_jax" else options.peer_seeds or options.seeds
                for seed in range(FIRST_SEED, FIRST_SEED + count):
                    case = {"suite": suite, "task": task.name, "solver": solver, "seed": seed, "cold": cold}
                    rows.append(case | peers.SOLVERS[solver](task, seed)._asdict())
            (options.out / "time_to_answer.json").write_text(json.dumps(rows))
    summarize(rows)
    draw(rows, options.out / "time_to_answer.png")


if __name__ == "__main__":
    main()
