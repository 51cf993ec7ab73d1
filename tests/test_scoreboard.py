"""A seeded part of the scoreboard, on rates and never on time."""

import pytest

from benchmarks.scoreboard import report
from benchmarks.scoreboard.measure import Call, measure
from benchmarks.scoreboard.problems import HELD_OUT, PROBLEMS

# Those on which rounds are quick to agree on a wrong value.
DECEPTIVE = ["wells/rastrigin10", "wells/schwefel10", "wells/styblinski20", "rotated/rastrigin6"]


def tally(problem, precision, n_keys):
    calls = measure(problem, "default", precision, range(n_keys))
    return report.Tally.of([report.Row(problem, "default", precision, calls)])


@pytest.mark.long_search
@pytest.mark.parametrize("problem", DECEPTIVE)
def test_the_plain_call_solves_sums_of_wells_and_knows_it(problem):
    found = tally(problem, "float32", n_keys=20)
    assert (found.n_solved, found.n_wrong) == (20, 0)
    assert found.n_confirmed >= 17


@pytest.mark.long_search
@pytest.mark.parametrize("problem", ["batches/uneven", "batches/beats"])
def test_at_most_1_fit_in_200_of_a_batch_is_wrongly_converged(problem):
    found = tally(problem, "float64", n_keys=20)
    assert found.n_wrong <= found.n_runs / 200
    assert found.n_confirmed >= 0.99 * found.n_runs


def test_a_third_is_held_out():
    assert len(HELD_OUT) >= len(PROBLEMS) / 3


def test_saved_runs_are_compared_by_their_rates(tmp_path):
    def saved(name, n_wrong, seconds):
        calls = [Call(seconds, 100, 1, int(key >= n_wrong), 1, int(key < n_wrong)) for key in range(20)]
        report.save([report.Row("wells/rastrigin10", "default", "float32", calls)], tmp_path / name)
        return report.load(tmp_path / name)

    before = saved("before.json", n_wrong=10, seconds=1.0)
    after = saved("after.json", n_wrong=0, seconds=2.0)
    assert "50.0 (29.9-70.1)" in report.line("title", before)  # Wilson's interval for 10 of 20.
    *_, total = report.comparison(before, after)
    assert total.split()[4:] == ["20", "20", "10", "20*", "10", "0*", "10", "20*", "1.00", "2.00", "2.00"]
