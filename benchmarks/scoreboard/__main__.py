"""Rates of right answers and of wrong claims, over many keys and in both precisions.

GSA_JAX_DATA names the folder that holds nist, gset, qubo, tsplib and optima.csv. Judge a change on the
problems that are not held out, and on keys below 1000, and then report it on the default keys.
"""

import argparse
import itertools
from pathlib import Path

from benchmarks.scoreboard import report
from benchmarks.scoreboard.case import SOLVERS
from benchmarks.scoreboard.measure import Call
from benchmarks.scoreboard.problems import DATA, PROBLEMS, SETS, chosen
from benchmarks.timing import FIRST_SEED, ROOT, in_new_process

PRECISIONS = ["float32", "float64"]


def run(options: argparse.Namespace) -> None:
    rows = []
    print(report.HEADING)
    for names in itertools.product(chosen(options.problems), options.solvers, options.precisions):
        arguments = [*names, str(options.first_key), str(options.keys)]
        calls = in_new_process("benchmarks.scoreboard.measure", arguments, package=options.package)
        if calls:
            row = report.Row(*names, [Call(*call) for call in calls])
            rows.append(row)
            print(report.line(row.problem, [row]), flush=True)
            report.save(rows, options.out)
    print(*report.totals(rows), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument(
        "problems", nargs="*", default=["all"], help=f"parts of names, or any of {', '.join(SETS)}"
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["default"])
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--keys", type=int, default=20, help="one cold call, and the rest warm")
    parser.add_argument("--first-key", type=int, default=FIRST_SEED)
    parser.add_argument("--package", type=Path, default=ROOT, help="a folder that holds another gsa_jax")
    parser.add_argument("--out", type=Path, default=Path("results/scoreboard.json"))
    parser.add_argument("--compare", type=Path, nargs=2, metavar=("BEFORE", "AFTER"), help="two saved runs")
    options = parser.parse_args()
    if options.compare:
        if missing := [path for path in options.compare if not path.is_file()]:
            parser.error(f"there is no saved run at {missing[0]}")
        print(*report.comparison(*map(report.load, options.compare)), sep="\n")
        return
    if unknown := [word for word in options.problems if not chosen([word])]:
        parser.error(f"no problem is named like {unknown[0]!r}. They are {', '.join(PROBLEMS)}")
    if not (DATA / "optima.csv").is_file():
        parser.error(f"GSA_JAX_DATA must name a folder that holds optima.csv, not {DATA}")
    if not (options.package / "gsa_jax").is_dir():
        parser.error(f"--package must name a folder that holds gsa_jax, not {options.package}")
    run(options)


if __name__ == "__main__":
    main()
