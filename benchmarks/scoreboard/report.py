"""Saved runs of the scoreboard, and their tables."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.stats

from benchmarks.scoreboard.measure import Call
from benchmarks.scoreboard.problems import HELD_OUT

HEADING = (
    f"{'':25}{'':15}{'':8}{'runs':>6}{'solved, %':>22}{'wrongly CONVERGED, %':>22}"
    f"{'confirmed':>10}{'evaluations':>12}{'warm s':>8}{'cold s':>8}"
)
_SIGNIFICANT = 0.05


class Row(NamedTuple):
    problem: str
    solver: str
    precision: str
    calls: list[Call]

    @property
    def is_batch(self) -> bool:
        return self.calls[0].n_runs > 1


class Tally(NamedTuple):
    """Of some rows. Evaluations and seconds are geometric means, over the rows, of each row's mean."""

    n_runs: int
    n_solved: int
    n_wrong: int
    n_confirmed: int  # Solved and converged.
    evals: float
    warm: float
    cold: float

    @classmethod
    def of(cls, rows: list[Row]) -> "Tally":
        calls = [call for row in rows for call in row.calls]

        def typical(pick: Callable[[list[Call]], list[float]]) -> float:
            return scipy.stats.gmean([np.mean(pick(row.calls) or np.nan) for row in rows])

        return cls(
            n_runs=sum(call.n_runs for call in calls),
            n_solved=sum(call.n_solved for call in calls),
            n_wrong=sum(call.n_wrong for call in calls),
            n_confirmed=sum(call.n_converged - call.n_wrong for call in calls),
            evals=typical(lambda calls: [call.evals for call in calls]),
            warm=typical(lambda calls: [call.seconds for call in calls[1:]]),
            cold=typical(lambda calls: [calls[0].seconds]),
        )


def save(rows: list[Row], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    records = [row._asdict() | {"calls": [call._asdict() for call in row.calls]} for row in rows]
    path.write_text(json.dumps(records))


def load(path: Path) -> list[Row]:
    records = json.loads(path.read_text())
    return [Row(**record | {"calls": [Call(**call) for call in record["calls"]]}) for record in records]


def _share(count: int, total: int) -> str:
    """A percentage with Wilson's 95% interval."""
    low, high = scipy.stats.binomtest(count, total).proportion_ci(method="wilson")
    return f"{100 * count / total:.1f} ({100 * low:.1f}-{100 * high:.1f})"


def _totals(rows: list[Row]) -> Iterator[tuple[str, list[Row]]]:
    """A batch counts as a run for each fit, so batches would swamp the rest if they shared a total."""
    for is_batch, title in (False, "All single runs"), (True, "All fits in batches"):
        chosen = [row for row in rows if row.is_batch == is_batch]
        held_out = [row for row in chosen if row.problem in HELD_OUT]
        for name, part in (title, chosen), ("  held out", held_out):
            if part:
                yield name, part


def line(title: str, rows: list[Row]) -> str:
    """Of rows that have one solver."""
    tally = Tally.of(rows)
    precisions = {row.precision for row in rows}
    precision = precisions.pop() if len(precisions) == 1 else "both"
    shares = f"{_share(tally.n_solved, tally.n_runs):>22}{_share(tally.n_wrong, tally.n_runs):>22}"
    costs = f"{tally.evals:12,.0f}{tally.warm:8.2f}{tally.cold:8.2f}"
    return f"{title:25}{rows[0].solver:15}{precision:8}{tally.n_runs:6}{shares}{tally.n_confirmed:10}{costs}"


def totals(rows: list[Row]) -> Iterator[str]:
    for solver in dict.fromkeys(row.solver for row in rows):
        for title, part in _totals([row for row in rows if row.solver == solver]):
            yield line(title, part)


def _change(title: str, before: list[Row], after: list[Row]) -> str:
    old = Tally.of(before)
    new = Tally.of(after)

    def counts(old_count: int, new_count: int) -> str:
        table = [[old_count, old.n_runs - old_count], [new_count, new.n_runs - new_count]]
        mark = "*" if scipy.stats.fisher_exact(table).pvalue < _SIGNIFICANT else " "
        return f"{old_count:7}{new_count:7}{mark}"

    rates = (
        counts(old.n_solved, new.n_solved)
        + counts(old.n_wrong, new.n_wrong)
        + counts(old.n_confirmed, new.n_confirmed)
    )
    ratios = f"{new.evals / old.evals:12.2f}{new.warm / old.warm:7.2f}{new.cold / old.cold:7.2f}"
    return f"{title:25}{after[0].solver:15}{old.n_runs:7}{new.n_runs:7} {rates}{ratios}"


def comparison(before: list[Row], after: list[Row]) -> Iterator[str]:
    """Of the rows that both runs have."""
    earlier = {row[:3]: row for row in before}
    shared = [row for row in after if row[:3] in earlier]
    yield "Counts before and after, with * where Fisher's test gives p < 0.05. Costs are after over before."
    counts = f"{'runs':>14}{'solved':>15}{'wrong':>15}{'confirmed':>15}"
    yield f"{'':40}{counts}{'evaluations':>13}{'warm':>7}{'cold':>7}"
    for solver in dict.fromkeys(row.solver for row in shared):
        rows = [row for row in shared if row.solver == solver]
        by_problem = {row.problem: [each for each in rows if each.problem == row.problem] for row in rows}
        for title, part in [*by_problem.items(), *_totals(rows)]:
            yield _change(title, [earlier[row[:3]] for row in part], part)
