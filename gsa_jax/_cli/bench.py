"""`gsa-jax bench`: choosing the cases, and showing or comparing reports."""

import argparse
import itertools
import json
import math
import sys
from pathlib import Path
from typing import Any

import jax

from gsa_jax._cli import measure
from gsa_jax._cli.output import output_path, picture_path, to_json

Report = dict[str, Any]
_FORMAT, _VERSION = "gsa_jax bench", 1
_CASE = ("chains", "dim", "dtype")
_FIELDS = {  # Of each row of a report's tables, all positive numbers. Older reports have no spins.
    "throughput": ("chains", "dim", "evals_per_second"),
    "spins": ("spins", "evals_per_second"),
    "time_to_minimum": ("seconds",),
}
_EPILOG = """examples:
  gsa-jax bench --json cpu.json --plot cpu.png
  gsa-jax bench --compare cpu.json gpu.json"""


def register(commands: Any) -> None:
    description = "Measure the solver on the devices that JAX finds. The default takes under a minute."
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
        "--json", nargs="?", const=True, type=output_path, metavar="FILE", help="write JSON here, or print it"
    )
    add("--plot", type=picture_path, metavar="FILE", help="write a picture")
    add(
        "--compare",
        nargs=2,
        type=Path,
        metavar=("OLD", "NEW"),
        help="compare two JSON reports instead of measuring",
    )


def _measure(chains: list[int] | None, dims: list[int]) -> Report:
    platform = jax.default_backend()
    chains = chains or ([4096, 256, 65536, 262144] if platform == "cpu" else [65536, 4096, 262144, 1048576])
    cases = [(count, dims[0], "float32") for count in sorted(chains)] + [
        (chains[0], dim, "float32") for dim in dims[1:]
    ]
    cases += [(chains[0], dims[0], "float64")] * (platform != "tpu")
    rows = []
    for index, case in enumerate(cases, 1):
        if sys.stderr.isatty():
            print(f"Measuring {index} of {len(cases) + 1}", end="\r", file=sys.stderr)
        rows.append(measure.throughput(*case))
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "machine": measure.machine(),
        "throughput": rows,
        "spins": [measure.spin_throughput()],
        "time_to_minimum": [
            measure.time_to_minimum("rastrigin", 10),
            measure.time_to_minimum("rosenbrock", 10),
        ],
        "peak_memory_bytes": measure.peak_memory(),
    }


def _table(*rows: list[Any]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(str(cell).rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
    )


def _machine_line(report: Report) -> str:
    text = "{device} ({devices} {platform}, {cores} cores), {system}, "
    text += "Python {python}, JAX {jax}, gsa_jax {gsa_jax}"
    return text.format(**report["machine"])


def _summary(report: Report) -> str:
    rates = [
        [
            *(row[name] for name in _CASE),
            f"{row['compile_seconds']:.1f}",
            f"{row['evals_per_second'] / 1e6:.1f}",
        ]
        for row in report["throughput"]
    ]
    times = [
        [
            row["problem"],
            f"{row['compile_seconds']:.1f}",
            f"{row['seconds']:.3f}",
            f"{row['solved']}/{row['runs']}",
        ]
        for row in report["time_to_minimum"]
    ]
    spins = [
        f"A spin glass of {row['spins']:,} spins: compile {row['compile_seconds']:.1f} s, "
        f"{row['evals_per_second'] / 1e6:,.0f} M proposals/s"
        for row in report.get("spins", [])
    ]
    peak = report["peak_memory_bytes"]
    parts = [
        _machine_line(report),
        "GSA on Rastrigin's function\n" + _table([*_CASE, "compile s", "M evals/s"], *rates),
        *spins,
        "Time to the known minimum, default method\n"
        + _table(["problem", "compile s", "median s", "solved"], *times),
        f"Peak memory: {peak / 1e6:,.0f} MB" if peak else "Peak memory: not known on this system",
    ]
    return "\n\n".join(parts)


def _check(report: Report) -> None:
    for table, names in _FIELDS.items():
        for row, name in itertools.product(report.get(table, []), names):
            if not isinstance(row[name], int | float) or not 0 < row[name] < math.inf:
                raise ValueError(f"{name} in {table} is {row[name]!r}")
    _summary(report)  # Reads every other field.


def _read(path: Path) -> Report:
    try:
        report = json.loads(path.read_bytes())
        if report["format"] != _FORMAT:
            raise ValueError(f"its format is {report['format']!r}")
        if report["version"] <= _VERSION:
            _check(report)
            return report
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a whole report of gsa-jax bench --json: {cause}") from None
    raise ValueError(f"{path} is from a newer gsa-jax")


def _comparison(old: Report, new: Report) -> str:
    def by_case(report: Report) -> dict[str, float]:
        rates = {
            "{chains} chains, D={dim}, {dtype}, M evals/s".format(**row): row["evals_per_second"] / 1e6
            for row in report["throughput"]
        }
        rates |= {
            f"{row['spins']} spins, M proposals/s": row["evals_per_second"] / 1e6
            for row in report.get("spins", [])
        }
        return rates | {f"{row['problem']}, seconds": row["seconds"] for row in report["time_to_minimum"]}

    before, after = by_case(old), by_case(new)
    rows = []
    for case in before | after:
        figures = [f"{report[case]:.3g}" if case in report else "-" for report in (before, after)]
        ratio = (
            (after[case] / before[case]) ** (-1 if case.endswith("seconds") else 1)
            if "-" not in figures
            else None
        )
        rows.append([case, *figures, f"{ratio:.2f}x" if ratio else "-"])
    return f"old: {_machine_line(old)}\nnew: {_machine_line(new)}\n\n" + _table(
        ["case", "old", "new", "speed-up"], *rows
    )


def _draw(reports: dict[str, Report], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, varied, held in zip(figure.subplots(1, 2), ("chains", "dim"), ("dim", "chains"), strict=True):
        for name, report in reports.items():
            rows = report["throughput"]
            held_values = [row[held] for row in rows]
            usual = max(held_values, key=held_values.count)
            for dtype in ("float32", "float64"):
                points = sorted(
                    (row[varied], row["evals_per_second"] / 1e6)
                    for row in rows
                    if (row[held], row["dtype"]) == (usual, dtype)
                )
                if points:
                    ax.plot(*zip(*points, strict=True), "o-", label=f"{name}, {dtype}, {held} = {usual}")
        ax.set(xlabel=varied, xscale="log", ylabel="million evaluations a second", ylim=(0, None))
        ax.legend(fontsize="small")
    figure.savefig(path)


def run(options: argparse.Namespace) -> int:
    if options.compare:
        if options.json:
            raise ValueError("--compare prints a table, so it takes no --json")
        reports = {label: _read(path) for label, path in zip(("old", "new"), options.compare, strict=True)}
        print(_comparison(*reports.values()))
    else:
        report = _measure(options.chains, options.dims)
        reports = {report["machine"]["device"]: report}
        print(to_json(report) if options.json is True else _summary(report))
        if isinstance(options.json, Path):
            options.json.write_text(to_json(report) + "\n")
    if options.plot:
        _draw(reports, options.plot)
    return 0
