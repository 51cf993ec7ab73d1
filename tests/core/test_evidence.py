"""When a run may say CONVERGED, and what it says when it may not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._core.agreement import Evidence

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
