import inspect

import jax
import numpy as np
import pytest
import scipy.optimize

import gsa_jax as gsa

BOUNDS = [(-5.12, 5.12)] * 4


def rastrigin(x, shift=1.0):
    return np.sum((x - shift) ** 2 - 10 * np.cos(2 * np.pi * (x - shift)) + 10)


class Logged:
    def __init__(self, fun=rastrigin):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        assert (type(x), x.dtype) == (np.ndarray, np.float64)
        self.points.append(x)
        return self.fun(x, *args)


@pytest.mark.slow
def test_the_signature_and_the_result_are_scipys():
    ours, theirs = (inspect.signature(module.dual_annealing).parameters for module in (gsa, scipy.optimize))
    assert [(p.name, p.default) for p in ours.values()][:14] == [
        (p.name, p.default) for p in theirs.values()
    ][:14]
    fun = Logged()
    result = gsa.dual_annealing(fun, BOUNDS, args=(2.0,), rng=0)
    expected = scipy.optimize.dual_annealing(rastrigin, BOUNDS, args=(2.0,), rng=0)
    assert (type(result), result.keys()) == (type(expected), expected.keys())
    assert all(result[name] == expected[name] for name in ("message", "success", "status", "nit"))
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    assert (result.nfev, result.fun) == (len(fun.points), rastrigin(result.x, 2.0))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("maxfun", [1, 5, 100, 333])
def test_maxfun_is_never_overrun(maxfun):
    fun = Logged()
    result = gsa.dual_annealing(fun, BOUNDS, maxfun=maxfun, seed=1)
    assert (result.nfev, len(fun.points), result.success) == (maxfun, maxfun, False)
    assert result.message[0].startswith("Maximum number of function call reached during")
    assert result.fun == min(map(rastrigin, fun.points))


def test_the_callback_hears_each_new_best_and_can_stop():
    heard = []
    result = gsa.dual_annealing(
        rastrigin, BOUNDS, rng=0, callback=lambda *call: heard.append(call) or call[2] == 1
    )
    assert result.message == ["Callback function requested to stop early by returning True"]
    assert [context for *_, context in heard] == [0] * (len(heard) - 1) + [1]
    assert (np.diff([value for _, value, _ in heard]) < 0).all()
    assert (heard[-1][1], result.success) == (result.fun, False)


def test_every_kind_of_seed_repeats():
    def run(**seeding):
        np.random.seed(4)
        return gsa.dual_annealing(rastrigin, BOUNDS, maxiter=10, no_local_search=True, **seeding).fun

    for make in (dict, lambda: {"seed": np.random.RandomState(1)}, lambda: {"rng": np.random.default_rng(1)}):
        assert run(**make()) == run(**make()) != run(rng=2)


@pytest.mark.parametrize(
    "kwargs", [{"method": "BFGS", "jac": lambda x, shift: 2 * (x - shift)}, {"method": "Nelder-Mead"}]
)
def test_no_local_method_leaves_the_bounds(kwargs):
    fun = Logged(lambda x, shift: np.sum((x - shift) ** 2))
    result = gsa.dual_annealing(fun, BOUNDS, args=(9.0,), maxiter=30, minimizer_kwargs=kwargs, rng=0)
    np.testing.assert_allclose(result.x, 5.12)
    assert np.abs(fun.points).max() <= 5.12
    assert (result.njev > 0) == ("jac" in kwargs)


def test_scipys_faults_are_not_inherited():
    fun = Logged(lambda x: np.nan if x[0] < 0 else rastrigin(x))
    result = gsa.dual_annealing(fun, [*BOUNDS[:3], (1, 1)], visit=1.3, x0=[-1, 0, 0, 1], rng=0)
    assert np.isfinite(fun.points).all()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"x0": [0]},
        {"restart_temp_ratio": 1},
        {"bounds": [(0, np.inf)]},
        {"bounds": [(1, 0)]},
        {"func": lambda x: np.nan},
        {"func": lambda x: None},
    ],
)
def test_errors_have_scipys_words(options):
    errors = []
    for module in (gsa, scipy.optimize):
        with pytest.raises(ValueError, match=r"\w") as caught:
            module.dual_annealing(**{"func": rastrigin, "bounds": BOUNDS} | options)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


@pytest.mark.long_search
def test_a_jitted_function_takes_the_compiled_path():
    heard = []
    fun = jax.jit(gsa.problems.rastrigin().fun)
    result = gsa.dual_annealing(fun, BOUNDS, rng=0, callback=lambda *call: heard.append(call))
    assert (result.success, result.x.dtype, type(result.x)) == (True, np.float64, np.ndarray)
    assert heard[-1][1] == result.fun < 1e-12
    # A step is 1 or 5 evaluations of each of 2,048 chains, in islands of 128.
    assert (result.nit, (result.nfev - result.njev) % 128) == (1000, 0)
    assert 2048 * result.nit < result.nfev <= 1e7
    assert gsa.dual_annealing(fun, BOUNDS, rng=0, maxiter=900).nit == 900


def test_a_compiled_run_that_meets_maxfun_says_so():
    fun = jax.jit(gsa.problems.rastrigin().fun)
    result = gsa.dual_annealing(fun, BOUNDS, rng=0, maxfun=10_000, maxiter=1250, no_local_search=True)
    assert result.nfev <= 10_000
    assert 0 < result.nit < 1250
    assert result.message == ["Maximum number of function call reached during annealing"]


@pytest.mark.long_search
def test_annealing_alone_gets_as_low_as_scipys():
    values = [
        gsa.dual_annealing(rastrigin, [(-5.12, 5.12)] * 10, no_local_search=True, rng=seed).fun
        for seed in range(3)
    ]
    assert np.median(values) < 6e-5
