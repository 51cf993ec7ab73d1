"""Repeat every benchmark of the manual, one after another, and redraw its pictures."""

import argparse
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

# The modules and arguments behind each section of docs/benchmarks.md.
COMMANDS = {
    "scoreboard": "benchmarks.scoreboard --out {out}/scoreboard.json",
    "scoreboard_gsa": (
        "benchmarks.scoreboard wells/ rotated/ narrow/ plateaus/ --solvers GSA --out {out}/gsa.json"
    ),
    "scoreboard_scipy": (
        "benchmarks.scoreboard --solvers dual_annealing --keys 5 --precisions float64 --out {out}/scipy.json"
    ),
    "ablations": (
        "benchmarks.ablations paper/ --first-key 1000 --out {out}/ablations --problems styblinski20 paired12 "
        "rastrigin10 rotated/rastrigin6 pits5 terraces8 tones fits/sine"
    ),
    "plain_call": "benchmarks.plain_call --seeds 5",
    "first_call": "benchmarks.first_call --rounds 7",
    "ode_compile": "benchmarks.ode_compile",
    "answers": "benchmarks.time_to_answer nist bbob10 --seeds 10 --peer-seeds 3 --data {data} --out {out}",
    "large_answers": "benchmarks.time_to_answer bbob20 bbob40 --seeds 3 --solvers gsa_jax --out {out}/large",
    "rastrigin": (
        "benchmarks.time_to_answer rastrigin30 --seeds 10 --solvers gsa_jax dual_annealing "
        "dual_annealing_grad --out {out}/rastrigin"
    ),
    "clusters": "benchmarks.time_to_answer lj38 lj55 --seeds 10 --solvers gsa_jax --out {out}/clusters",
    "hard_cluster": "benchmarks.time_to_answer lj75 --seeds 1 --solvers gsa_jax --out {out}/hard_cluster",
    "constraints": "benchmarks.constraints --peer-seconds 3 --seeds 1000 1001 1002 1003 1004",
    "numpy_code": "benchmarks.numpy_code --data {data}",
    "budgets": "benchmarks.budgets --instances 1 2 3",
    "drop_in": "benchmarks.drop_in --seeds 5",
    "fits": "benchmarks.fits compiled coverage lmfit --seeds 10 --data {data}",
    "numpy_fits": "benchmarks.fits numpy --seeds 5 --data {data}",
    "many_fits": "benchmarks.many_fits",
    "restarts": "benchmarks.restarts",
    "calibration": "benchmarks.stat5",
    "noise": "benchmarks.noise --budgets 3000 30000",
    "evidence": "benchmarks.evidence --peers",
    "evidence_hmc": (
        "benchmarks.evidence quartic 'tilted 5' regression 'two modes 10' widths seven 'wells 20' bananas "
        "--peers hmc --peer-keys 20"
    ),
    "evidence_others": "benchmarks.evidence quartic regression seven bananas --peers walk nested",
    "scipy_suite": "benchmarks.scipy_suite",
    "penalties": "benchmarks.penalties --seeds 3",
    "spins": "benchmarks.spins race cuts glasses large dense acceptance --seeds 5 --data {data}",
    "tours": "benchmarks.tours --seeds 5 --peers --data {data}",
    "throughput": "benchmarks.throughput",
    "scaling": "benchmarks.scaling",
    "launches": "benchmarks.launches",
    "memory": "benchmarks.memory",
    "plans": "benchmarks.plans --seeds 5",
    "machine": "gsa_jax bench",
    "paper": "examples.paper --out {out}",
    "pictures": "examples.pictures --out {out}",
}


def run(name: str, data: Path, out: Path) -> bool:
    """Runs one benchmark, with its output in `out/NAME.txt`, and returns whether it succeeded."""
    arguments = [word.format(data=data, out=out) for word in shlex.split(COMMANDS[name])]
    began = time.monotonic()
    with (out / f"{name}.txt").open("w") as log:
        command = [sys.executable, "-m", *arguments]
        environment = os.environ | {"GSA_JAX_DATA": str(data)}
        code = subprocess.call(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
    print(f"{name:16}{time.monotonic() - began:6.0f} s{'  FAILED' if code else ''}", flush=True)
    return code == 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets' folder")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder for tables and pictures")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS), metavar="NAME")
    options = parser.parse_args()
    if not (options.data / "nist").is_dir():
        parser.error(f"--data must name a folder that holds nist, gset and tsplib, not {options.data}")
    options.out.mkdir(parents=True, exist_ok=True)
    outcomes = [run(name, options.data, options.out) for name in options.only]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
