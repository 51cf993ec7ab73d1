"""When a run may say CONVERGED, and what it says when it may not."""

import re

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._api.solve import set_up
from gsa_jax._continuous.hopping.jumps import Effort
from gsa_jax._continuous.hopping.review import weigh
from gsa_jax._core.agreement import Evidence, Votes, agreement_tolerance
from gsa_jax._core.options import Options
from gsa_jax._core.rules import build_rules
from gsa_jax._core.solver import HELPER
from gsa_jax._problem.score import Score
from gsa_jax._problem.source import Objective

RUGGED = gsa.problems.rastrigin(10)


def test_no_agreement_counts_until_the_record_has_survived():
    assert not Evidence(n_agreeing=1000, n_rounds=1000, has_survived=np.False_).is_conclusive(2)
    assert Evidence(n_agreeing=6, n_rounds=1000, has_survived=np.True_).is_conclusive(2)
    assert not Evidence(n_agreeing=5, n_rounds=5, has_survived=np.True_).is_conclusive(2)


def test_a_cautious_rule_is_wrong_in_under_1_in_200_races_between_equal_basins():
    """Each round falls into one of 60 basins, of which 0 is the lowest."""
    rng = np.random.default_rng(0)
    basins = rng.integers(60, size=(4000, 1500))
    records = np.minimum.accumulate(basins, axis=1)
    hits = np.cumsum(basins == records, axis=1)
    is_new = np.diff(records, axis=1, prepend=60) < 0
    n_agreeing = hits - np.maximum.accumulate(np.where(is_new, hits - 1, 0), axis=1)
    evidence = Evidence(n_agreeing, n_rounds=np.arange(1, 1501), has_survived=np.True_)

    def share_wrong(caution):
        stops = evidence.is_conclusive(2, caution).argmax(axis=1)
        return np.mean(records[np.arange(4000), stops] > 0)

    # The j-th lowest is met six times before any lower one with probability 1 / j^6.
    assert share_wrong(caution=0) == pytest.approx(np.pi**6 / 945 - 1, abs=0.006)
    assert share_wrong(caution=0.5) < 1 / 200


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"n_steps": 2}, "n_steps.*not confirmed.*longer search"),
        ({"max_evals": 2000}, "Spent max_evals.*not confirmed.*Raise max_evals"),
        ({"patience": 1}, "patience.*not confirmed.*Raise patience"),
        ({"callback": lambda _: True}, "callback.*not confirmed"),
        ({"method": gsa.GSA(), "n_steps": 2}, "not confirmed.*GSA does not test it"),
    ],
)
def test_an_unconfirmed_ending_names_its_rule_and_a_remedy(rule, words, tmp_path):
    result = gsa.minimize(RUGGED.fun, RUGGED.bounds, n_chains=64, **rule)
    assert result.success
    assert re.search(words, result.message)
    result.save(tmp_path / "result.npz")
    assert gsa.Result.load(tmp_path / "result.npz").message == result.message


def test_a_limit_that_comes_after_the_evidence_casts_no_doubt():
    valley = gsa.problems.rosenbrock(10)
    result = gsa.minimize(valley.fun, valley.bounds, n_chains=64, max_evals=500_000)
    assert (result.message, result.fun) == ("Spent max_evals.", pytest.approx(0, abs=1e-6))
    assert gsa.minimize(valley.fun, valley.bounds, n_chains=64, target=20.0).message == "Reached the target."


@pytest.mark.slow
def test_a_batch_counts_its_unconfirmed_runs():
    def run(key):
        return gsa.minimize(RUGGED.fun, RUGGED.bounds, key=key, n_chains=8, n_steps=2, polish=False)

    assert "In 3 of them the best value is not confirmed" in jax.vmap(run)(jnp.arange(3)).message


def test_a_callback_is_costed_as_a_host_function():
    calls = []

    def on_host(x):
        calls.append(x)
        return np.sum((x - 1) ** 2)

    def fun(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    assert gsa.minimize(fun, [(-3, 3)] * 2).fun < 1e-6
    assert len(calls) < 10_000
    assert gsa.minimize(fun, [(-3, 3)] * 2, max_evals=300).nfev <= 300


def test_an_error_check_is_not_costed_as_a_host_function():
    def plain(x):
        return jnp.sum((x - 1) ** 2)

    def checked(x):
        return plain(equinox.error_if(x, x[0] > 10, "too large"))

    def count_chains(fun):
        return set_up(Objective(fun), [(-3, 3)] * 2, Options()).solver.n_chains

    assert count_chains(checked) == count_chains(plain)


def test_votes_count_the_rounds_at_the_lowest_value_so_far():
    values = np.random.default_rng(0).integers(40, size=200).astype(np.float32)
    votes = Votes(best=np.float32(np.inf), margin=np.float32(0), n_agreeing=0, n_rounds=0)
    for count, value in enumerate(values, start=1):
        votes = votes.cast(value, tolerance=np.float32(0.1), is_over=np.True_)
        seen = values[:count]
        assert (votes.n_agreeing, votes.n_rounds) == (np.sum(seen == seen.min()), count)


def default_solver(fun, bounds):
    return set_up(Objective(fun), bounds, Options()).solver


def test_minima_agree_to_five_digits_in_float32_and_no_fewer():
    problem = default_solver(RUGGED.fun, RUGGED.bounds).problem
    tolerance = agreement_tolerance(problem, surface=np.float32(2000), value=np.float32(1000))
    assert 10 * np.spacing(np.float32(1000)) < tolerance < 0.02


def agreed_run(challenged_share):
    """A run of the default in which three rounds of each block's descents have ended at 0."""
    solver = default_solver(RUGGED.fun, RUGGED.bounds)
    blocks = solver.first_blocks(None, np.arange(solver.n_blocks, dtype=np.int32))
    summaries = solver.report(blocks).summaries
    summary = summaries["descents"]
    ones = np.ones_like(summary.best)
    is_voter = np.arange(ones.shape[1]) < 3
    summary = summary._replace(
        best=0 * ones,
        votes=Votes(0 * ones, 0 * ones, n_agreeing=is_voter * ones.astype(int), n_rounds=ones.astype(int)),
        effort=Effort(total=100 * ones, challenging=100 * challenged_share * ones),
    )
    run = solver.first_run(blocks, history_length=None)
    run = run._replace(incumbent=run.incumbent._replace(score=Score(np.float32(0), None)))
    return solver, run, summaries | {"descents": summary}


@pytest.mark.parametrize(("challenged_share", "is_conclusive"), [(0.05, False), (0.2, True)])
def test_descents_that_agree_must_also_have_challenged_their_record(challenged_share, is_conclusive):
    solver, run, summaries = agreed_run(challenged_share)
    with np.errstate(all="ignore"):
        evidence = weigh(solver.problem, run, summaries["descents"]).evidence
    assert evidence.n_agreeing == 3 * solver.n_blocks
    assert evidence.is_conclusive(solver.n_blocks) == is_conclusive


def test_an_islands_copy_of_its_descents_record_is_no_further_round():
    solver, run, summaries = agreed_run(challenged_share=0.2)
    ones = np.ones(solver.n_blocks, np.int32)
    votes = Votes(best=0.0 * ones, margin=0.0 * ones, n_agreeing=2 * ones, n_rounds=2 * ones)
    summaries["island"] = summaries["island"]._replace(votes=votes)
    with np.errstate(all="ignore"):
        review = solver.kernels[HELPER].review(
            solver, build_rules(solver, Options(), polish_reserve=0), run, summaries
        )
    assert review.n_agreeing == (3 + 1) * solver.n_blocks
