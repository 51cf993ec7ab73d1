"""The options of `gsa-jax bench`, and the cases that they choose."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import jax

from gsa_jax._cli.bench import answers, machine, rates
from gsa_jax._cli.bench.report import FORMAT, VERSION, Report, comparison, draw, read_report, summary
from gsa_jax._cli.output import SUCCESS, output_path, picture_path, to_json

Case = TypeVar("Case")

# The first count of each list is also used for the other dimensions and for float64.
_CPU_CHAINS = [4096, 256, 65536, 262144]
_ACCELERATOR_CHAINS = [65536, 4096, 262144, 1048576]
_EPILOG = """examples:
  gsa-jax bench --json cpu.json --plot cpu.png
  gsa-jax bench --compare cpu.json gpu.json"""


def register(commands: argparse._SubParsersAction) -> None:
    description = "Measure the solver on the devices that JAX finds. The default takes about a minute."
    parser = commands.add_parser(
        "bench", help="measure this machine", description=description, epilog=_EPILOG
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "--chains",
        type=int,
        nargs="+",
        metavar="N",
        help="chain counts; the first is used for the other cases",
    )
    add("--dims", type=int, nargs="+", default=[10, 2, 100], metavar="D", help="dimensions; likewise")
    add(
        "--json",
        nargs="?",
        const=True,
        type=output_path,
        metavar="FILE",
        help="write JSON here, or print it",
    )
    add("--plot", type=picture_path, metavar="FILE", help="write a picture")
    add(
        "--compare",
        nargs=2,
        type=Path,
        metavar=("OLD", "NEW"),
        help="compare two JSON reports instead of measuring",
    )


def _announced(title: str, cases: list[Case]) -> Iterator[Case]:
    for number, case in enumerate(cases, start=1):
        if sys.stderr.isatty():
            print(f"Measuring {title} {number} of {len(cases)}".ljust(40), end="\r", file=sys.stderr)
        yield case


def _measure(chains: list[int] | None, dims: list[int]) -> Report:
    platform = jax.default_backend()
    chains = chains or (_CPU_CHAINS if platform == "cpu" else _ACCELERATOR_CHAINS)
    sizes = [(count, dims[0], "float32") for count in sorted(chains)]
    sizes += [(chains[0], dim, "float32") for dim in dims[1:]]
    if platform != "tpu":
        sizes.append((chains[0], dims[0], "float64"))
    return {
        "format": FORMAT,
        "version": VERSION,
        "machine": machine.describe(),
        "throughput": [rates.on_function(*size) for size in _announced("rate", sizes)],
        "spins": [rates.on_sparse_spins()],
        "time_to_minimum": [answers.time_to_answer(case) for case in _announced("answer", answers.CASES)],
        "peak_memory_bytes": machine.peak_memory(),
    }


def run(options: argparse.Namespace) -> int:
    if options.compare:
        if options.json:
            raise ValueError("--compare prints a table, so it takes no --json")
        old, new = (read_report(path, use=summary) for path in options.compare)
        reports = {"old": old, "new": new}
        print(comparison(old, new))
    else:
        report = _measure(options.chains, options.dims)
        reports = {report["machine"]["device"]: report}
        print(to_json(report) if options.json is True else summary(report))
        if isinstance(options.json, Path):
            options.json.write_text(to_json(report) + "\n")
    if options.plot:
        draw(reports, options.plot)
    return SUCCESS
