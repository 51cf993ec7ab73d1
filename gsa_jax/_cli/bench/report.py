"""A report as JSON, and reading one back."""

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
