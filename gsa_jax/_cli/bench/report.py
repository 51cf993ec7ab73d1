"""A report: as JSON that can be read back, as text and as a picture."""

import itertools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

Row = dict[str, Any]
Report = dict[str, Any]

FORMAT = "gsa_jax bench"
VERSION = 1  # Reports of earlier releases lack the spins and the baseline.
BASELINE_SECONDS = 1.0  # A run of the baseline that fails and takes longer than this is its last.

_POSITIVE_FIELDS = {
    "throughput": ("chains", "dim", "evals_per_second"),
    "spins": ("spins", "evals_per_second"),
    "time_to_minimum": ("seconds",),
}


def _check(report: Report) -> None:
    for table, names in _POSITIVE_FIELDS.items():
        for row, name in itertools.product(report.get(table, []), names):
            if not isinstance(row[name], int | float) or not 0 < row[name] < math.inf:
                raise ValueError(f"{name} in {table} is {row[name]!r}")


def read_report(path: Path, use: Callable[[Report], object]) -> Report:
    """`use` is tried on it, so that any field that is missing or damaged is named with the file."""
    try:
        report = json.loads(path.read_bytes())
        if report["format"] != FORMAT:
            raise ValueError(f"its format is {report['format']!r}")
        if report["version"] <= VERSION:
            _check(report)
            use(report)
            return report
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a whole report of gsa-jax bench --json: {cause}") from None
    raise ValueError(f"{path} is from a newer gsa-jax")


def _table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in (header, *rows)]
    return "\n".join(lines)


def _machine_line(report: Report) -> str:
    hardware = "{device} ({devices} {platform}, {cores} cores), {system}".format(**report["machine"])
    versions = "Python {python}, JAX {jax}, gsa_jax {gsa_jax}".format(**report["machine"])
    return f"{hardware}, {versions}"


def _millions(rate: float | None) -> str:
    return "-" if rate is None else f"{rate / 1e6:.1f}"


def _rounded(figure: float | None) -> str:
    return "-" if figure is None else f"{figure:.3g}"


def _rate_cells(row: Row) -> list[str]:
    return [
        str(row["chains"]),
        str(row["dim"]),
        row["dtype"],
        f"{row['compile_seconds']:.1f}",
        _millions(row["evals_per_second"]),
        _millions(row.get("baseline_evals_per_second")),
    ]


def _answer_cells(row: Row) -> list[str]:
    baseline_seconds = row.get("baseline_seconds")
    return [
        row["problem"],
        f"{row['compile_seconds']:.1f}",
        f"{row['seconds']:.3f}",
        f"{row['solved']}/{row['runs']}",
        f"over {BASELINE_SECONDS:g}" if baseline_seconds is None else f"{baseline_seconds:.3f}",
    ]


def summary(report: Report) -> str:
    rates = _table(
        ["chains", "dim", "dtype", "compile s", "M evals/s", "baseline's"],
        [_rate_cells(row) for row in report["throughput"]],
    )
    answers = _table(
        ["problem", "compile s", "median s", "solved", "baseline's s"],
        [_answer_cells(row) for row in report["time_to_minimum"]],
    )
    spins = [
        f"A sparse glass of {row['spins']:,} spins: compile {row['compile_seconds']:.1f} s, "
        f"{row['evals_per_second'] / 1e6:,.0f} M proposals/s"
        for row in report.get("spins", [])
    ]
    peak = report["peak_memory_bytes"]
    parts = [
        _machine_line(report),
        f"GSA on Rastrigin's function\n{rates}",
        *spins,
        f"Time to the known answer, default method\n{answers}",
        "The baseline is one plain annealing chain under vmap.",
        f"Peak memory: {peak / 1e6:,.0f} MB" if peak else "Peak memory: not known on this system",
    ]
    return "\n\n".join(parts)


def _figures(report: Report) -> dict[str, float]:
    """The figures to compare, each under a label that ends in its unit."""
    figures = {}
    for row in report["throughput"]:
        figures["{chains} chains, D={dim}, {dtype}, M evals/s".format(**row)] = row["evals_per_second"] / 1e6
    for row in report.get("spins", []):
        figures[f"{row['spins']} spins, M proposals/s"] = row["evals_per_second"] / 1e6
    for row in report["time_to_minimum"]:
        figures[f"{row['problem']}, seconds"] = row["seconds"]
    return figures


def _compared_cells(label: str, old: float | None, new: float | None) -> list[str]:
    cells = [label, _rounded(old), _rounded(new)]
    if old is None or new is None:
        return [*cells, "-"]
    speed_up = old / new if label.endswith("seconds") else new / old
    return [*cells, f"{speed_up:.2f}x"]


def comparison(old: Report, new: Report) -> str:
    before = _figures(old)
    after = _figures(new)
    rows = [_compared_cells(label, before.get(label), after.get(label)) for label in before | after]
    table = _table(["case", "old", "new", "speed-up"], rows)
    return f"old: {_machine_line(old)}\nnew: {_machine_line(new)}\n\n{table}"


def _curves(report: Report, *, varied: str, held: str) -> dict[str, list[tuple[int, float]]]:
    """The rate against one size, at the commonest value of the other."""
    held_values = [row[held] for row in report["throughput"]]
    usual = max(held_values, key=held_values.count)
    curves: dict[str, list[tuple[int, float]]] = {}
    for row in report["throughput"]:
        if row[held] == usual:
            label = f"{row['dtype']}, {held} = {usual}"
            curves.setdefault(label, []).append((row[varied], row["evals_per_second"] / 1e6))
    return curves


def draw(reports: dict[str, Report], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_chains, by_dim = figure.subplots(1, 2)
    for ax, varied, held in (by_chains, "chains", "dim"), (by_dim, "dim", "chains"):
        for name, report in reports.items():
            for label, points in _curves(report, varied=varied, held=held).items():
                sizes, rates = zip(*sorted(points), strict=True)
                ax.plot(sizes, rates, "o-", label=f"{name}, {label}")
        ax.set(xlabel=varied, xscale="log", ylabel="million evaluations a second", ylim=(0, None))
        ax.legend(fontsize="small")
    figure.savefig(path)
