"""The entry points take NumPy code, and refuse it wherever it would silently become another function."""

import math
import random

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import gsa_jax as gsa

pytestmark = pytest.mark.usefixtures("x64")
BOUNDS = [(-5, 5)] * 2
BRIEF = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 5}
T = np.linspace(0, 6, 30)
BUFFER = np.zeros(2)
LOG = []
RNG = np.random.default_rng(0)


def filled(x, goal):
    terms = np.zeros(2)
    terms[0] = (x[0] - goal[0]) ** 2
    terms[1] = np.square(x[1] - goal[1])
    return terms.sum()


def test_an_objective_and_a_constraint_compile(tmp_path):
    inside = gsa.Constraint(lambda x: np.linalg.norm(x), upper=1)
    result = gsa.minimize(filled, BOUNDS, args=([3, 4],), constraints=inside, **BRIEF)
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
    result.save(tmp_path / "result.npz")
    assert result.compiled is gsa.Result.load(tmp_path / "result.npz").compiled is True
    assert result.njev > 0


def test_new_data_is_seen_and_compiles_nothing(compilations):
    counts = []
    for goal in (1.0, 2.0), (-3.0, 0.5):
        np.testing.assert_allclose(gsa.minimize(filled, BOUNDS, args=(goal,), **BRIEF).x, goal, atol=1e-7)
        counts.append(len(compilations))
    assert counts[0] == counts[1]


def test_a_cost_of_an_order_compiles():
    costs = np.random.default_rng(0).integers(0, 50, (6, 6))
    result = gsa.minimize(lambda order: costs[np.arange(6), order].sum(), gsa.Permutation(6), n_steps=8)
    assert result.fun == costs[scipy.optimize.linear_sum_assignment(costs)].sum()


def branches(x):
    if x[0] > 0:
        return np.sum(x)
    return 0.0


def swallows_the_refusal(x):
    try:
        return math.exp(x[0]) + np.sin(x[1])
    except Exception:
        return 1e9


def writes_outside(x):
    BUFFER[:] = x
    return BUFFER @ BUFFER


def logs(x):
    LOG.append(np.sum(np.sin(x)))
    return LOG[-1]


def prints(x):
    value = np.sum(np.sin(x))
    print(f"{value:.3f}")
    return value


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branches, r"`if`.*\n.*test_solving.py.*in branches\n +if x\[0\] > 0:"),
        (swallows_the_refusal, r"`math`.*\n.*\n +return math.exp"),
        (writes_outside, "writes into an array that it did not make"),
        (logs, "keeps a log"),
        (prints, "prints or formats"),
        (lambda x: np.sum(np.sin(x)) + np.random.rand(), "random numbers"),
        (lambda x: np.sum(np.sin(x) + RNG.normal(size=2)), "random numbers"),
        (lambda x: np.sum(np.sin(x)) * random.random(), "random numbers"),
        (lambda x: np.sum(np.sin(x)[x > 0]), "mask that depends on x"),
        (lambda x: np.sum(scipy.stats.t.cdf(x, 3)), r"calls SciPy's \w+\.cdf"),
        (lambda x: np.sum(scipy.stats.norm(0, 2).pdf(x)), r"calls SciPy's \w+frozen\.pdf"),
        (lambda x: np.sum(scipy.special.jv(0.3, x)), "jv, which JAX lacks"),
        (lambda x: sum(np.sin(k * x[0]) for k in range(10**6)), "limit of 2,000 operations"),
        (
            lambda x: np.sum(np.sin(x)) + (type(x) is np.ndarray),
            "when it is called and .* when it is compiled",
        ),
    ],
)
def test_what_cannot_compile_is_named(function, words):
    with pytest.raises(TypeError, match=f"(?s){words}.*host_function"):
        gsa.minimize(function, BOUNDS)


def test_the_functions_own_mistake_arrives_as_itself():
    with pytest.raises(KeyError, match="rate"):
        gsa.minimize(lambda x: np.sum(np.sin(x)) * {}["rate"], BOUNDS)


def test_curve_fit_falls_back_to_the_host_and_says_why():
    def wave(t, height, rate):
        return math.fabs(height) * np.sin(rate * t)

    popt, _, info, message, _ = gsa.curve_fit(wave, T, wave(T, 2, 7), bounds=(0, [5, 9]), full_output=True)
    np.testing.assert_allclose(popt, [2, 7])
    assert info["result"].compiled is False
    assert "called on the host, since it calls float() or a `math` function" in message


def test_a_method_that_stores_its_parameters_holds_the_fitted_numbers():
    class Wave:
        def predict(self, t, height, rate):
            self.height, self.rate = height, rate
            return self.height * np.sin(self.rate * t)

    model = Wave()
    popt, _, info, *_ = gsa.curve_fit(
        model.predict, T, 2 * np.sin(7 * T), bounds=(0, [5, 9]), full_output=True
    )
    assert (model.height, model.rate, info["result"].compiled) == (*popt, True)


@pytest.mark.slow
def test_dual_annealing_compiles_only_on_request():
    calls = []

    def counted(x):
        calls.append(None)
        return filled(x, (1, 2))

    assert gsa.dual_annealing(counted, BOUNDS, maxfun=300, rng=0).nfev == len(calls)
    compiled = gsa.dual_annealing(gsa.from_numpy(filled), BOUNDS, args=((1, 2),), maxiter=4, rng=0)
    np.testing.assert_allclose(compiled.x, [1, 2], atol=1e-7)
    assert compiled.njev > 0


@pytest.mark.slow
def test_an_unrolled_recurrence_is_solved():
    def compounded(x):
        balance = 1.0
        for _ in range(80):
            balance = balance + x[0] * np.abs(balance)
        return np.square(balance - 2)

    assert gsa.minimize(compounded, [(0, 0.1)], **BRIEF).x[0] == pytest.approx(2 ** (1 / 80) - 1)
