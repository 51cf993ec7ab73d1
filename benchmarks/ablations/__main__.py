"""The default without each of its mechanisms in turn, on the scoreboard or on some hard functions.

Each run is saved as the scoreboard's are, for its --compare, and one that is saved already is not repeated.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.ablations.mechanisms import WITHOUT, copy_without
from benchmarks.scoreboard import report
from benchmarks.scoreboard.measure import Call
from benchmarks.scoreboard.problems import chosen
from benchmarks.timing import ROOT, in_new_process


def _measure(package: Path, options: argparse.Namespace) -> list[report.Row]:
    keys = [str(options.first_key), str(options.keys)]
    if options.problems == ["hard"]:
        by_task = in_new_process("benchmarks.ablations.hard", keys, package)
        found = {(name, "default", "float64"): calls for name, calls in by_task.items()}
    else:
        all_names = itertools.product(chosen(options.problems), ["default"], options.precisions)
        module = "benchmarks.scoreboard.measure"
        found = {names: in_new_process(module, [*names, *keys], package) for names in all_names}
    return [report.Row(*names, [Call(*call) for call in calls]) for names, calls in found.items()]


def _rows_without(name: str, options: argparse.Namespace) -> list[report.Row]:
    path = options.out / f"{name.replace('/', '-')}.json"
    if not path.exists():
        with tempfile.TemporaryDirectory() as folder:
            copy_without(name, options.package, Path(folder))
            report.save(_measure(Path(folder), options), path)
    return report.load(path)


def _line(name: str, whole: list[report.Row], without: list[report.Row]) -> str:
    """The ratio of evaluations is a geometric mean over the runs, with two standard errors."""
    calls = [[call for row in rows for call in row.calls] for rows in (whole, without)]
    logs = np.log([after.evals / before.evals for before, after in zip(*calls, strict=True)])
    error = 2 * logs.std() / np.sqrt(len(logs))
    old = report.Tally.of(whole)
    new = report.Tally.of(without)
    counts = f"{new.n_runs:6}{new.n_runs - new.n_solved:10}{new.n_wrong:7}{new.n_confirmed:11}"
    times = f"{new.warm / old.warm:7.2f}{new.cold / old.cold:7.2f}"
    return f"{name:30}{counts}{np.exp(logs.mean()):8.2f} ± {error:.2f}{times}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablations", description=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=[""], help="parts of their names")
    parser.add_argument("--problems", nargs="+", default=["short"], help="as for the scoreboard, or hard")
    parser.add_argument("--precisions", nargs="+", default=["float32", "float64"])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--package", type=Path, default=ROOT, help="a folder that holds another gsa_jax")
    parser.add_argument("--out", type=Path, default=Path("results/ablations"))
    options = parser.parse_args()
    names = [name for word in ("nothing", *options.mechanisms) for name in WITHOUT if word in name]
    print(
        f"{'Without':30}{'runs':>6}{'unsolved':>10}{'wrong':>7}{'confirmed':>11}    evaluations   warm   cold"
    )
    whole = _rows_without("nothing", options)
    for name in dict.fromkeys(names):
        print(_line(name, whole, _rows_without(name, options)), flush=True)


if __name__ == "__main__":
    main()
