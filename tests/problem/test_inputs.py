import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import gsa_jax as gsa

QUICK = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 100}


def sphere(x):
    return jnp.sum(x**2)


def test_every_form_of_bounds_gives_the_same_result():
    pairs = [(-1, 2), (1, 3)]
    forms = [
        pairs,
        ([-1.0, 2.0], [1.0, 3.0]),
        np.array(pairs),
        jnp.array(pairs, float),
        zip([-1, 1], [2, 3], strict=True),
    ]
    forms += [scipy.optimize.Bounds([-1, 1], [2, 3]), gsa.Bounds([-1, 1], np.array([2, 3]))]
    results = [gsa.minimize(sphere, form, **QUICK) for form in forms]
    np.testing.assert_allclose(results[0].x, [0, 1], atol=1e-4)
    for result in results:
        np.testing.assert_array_equal(result.chains.x, results[0].chains.x)


def test_there_is_no_absolute_epsilon():
    result = gsa.minimize(lambda x: (x / 1e-19 - 4) ** 2, [(1e-19, 1e-18)], **QUICK)
    np.testing.assert_allclose(result.x, 4e-19, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [QUICK, {"n_steps": 16}], ids=["gsa", "population"])
def test_a_fixed_coordinate_is_exact_in_every_call(options):
    def fun(x):
        return jnp.where(x[0] == 1, gsa.problems.rosenbrock().fun(x), -1)

    np.testing.assert_allclose(gsa.minimize(fun, [(1, 1), (0, 2)], **options).x, [1, 1], atol=1e-5)
    assert gsa.minimize(fun, [(1, 1), (2, 2)], **options).fun == 100


def test_x0_at_a_needle_is_kept():
    needle = np.float32([0.1234, 0.5])
    result = gsa.minimize(
        lambda x: jnp.where((x == needle).all(), -1, sphere(x)), [(-5, 5)] * 2, x0=needle, n_steps=8
    )
    assert (result.x.tolist(), result.fun) == (needle.tolist(), -1)


@pytest.mark.parametrize("options", [QUICK, {"n_steps": 64, "n_chains": 16}], ids=["gsa", "population"])
def test_undefined_regions_are_left_behind(options):
    def fun(x, filler):
        return jnp.where(x[0] < 0, filler, (x[0] - 1) ** 2)

    def run(filler, bounds):
        return gsa.minimize(
            fun, bounds, starts=np.full((16, 1), -4.0, np.float32), args=np.float32(filler), **options
        )

    for filler in (np.nan, np.inf, np.finfo(np.float32).max):
        np.testing.assert_allclose(run(filler, [(-5, 5)]).x, 1, atol=1e-5)
    never, bottomless = run(np.nan, [(-5, -1)]), run(-np.inf, [(-5, 5)])
    assert (never.status, never.success, "never finite" in never.message) == (
        gsa.Status.NOT_FINITE,
        False,
        True,
    )
    assert (bottomless.status, bottomless.success, bottomless.fun) == (gsa.Status.UNBOUNDED, False, -np.inf)


def test_float32_stays_float32_under_x64(x64):
    result = gsa.minimize(lambda x: x - jnp.log(x), np.float32([(1e-6, 10)]), n_steps=8)
    assert result.x.dtype == result.fun.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_an_integer_value_is_accepted():
    assert gsa.minimize(lambda x: jnp.sum(x > 0), [(-1, 3)] * 4, **QUICK).fun == 0


def test_log_bounds_give_every_decade_its_share():
    result = gsa.minimize(
        lambda x: 0 * x[0], gsa.Bounds([1e-8], [1.0], log=True), method=gsa.GSA(), n_steps=1, polish=False
    )
    counts = np.histogram(np.log10(result.chains.x), np.arange(-8, 1))[0]
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_a_log_coordinate_with_no_upper_bound_stays_finite():
    bounds = gsa.Bounds([1.0], [np.inf], log=True)
    result = gsa.minimize(lambda x: jnp.where(x[0] < 10, x[0], 0.5), bounds, x0=[2.0], **QUICK)
    assert result.fun == 0.5
    assert np.isfinite(result.chains.x).all()


def test_a_whole_number_with_either_bound_of_its_own_is_checked():
    for bounds in gsa.Bounds(0, {"w": 5, "n": 8}), gsa.Bounds({"w": 0, "n": 0}, 8):
        with pytest.raises(ValueError, match="outside its bounds"):
            gsa.minimize(lambda x: x["n"], bounds, x0={"w": np.ones(2), "n": 30})


def test_pandas_reads_as_numpy_does():
    table = pd.DataFrame({"low": [-1.0, 1.0], "high": [2.0, 3.0]}, index=["b", "a"])
    start, starts = pd.Series([1.5, 2.5], table.index), pd.DataFrame(np.linspace([0, 1], [1, 2], 16))
    for bounds in table, gsa.Bounds(table.low, table.high):
        for name, given in ("x0", start), ("starts", starts):
            expected = gsa.minimize(sphere, table.to_numpy(), **{name: given.to_numpy()}, **QUICK)
            np.testing.assert_array_equal(
                gsa.minimize(sphere, bounds, **{name: given}, **QUICK).chains.x, expected.chains.x
            )


def test_a_size_past_a_cap_on_memory_is_refused(python):
    script = """
import resource, gsa_jax as gsa
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
try:
    gsa.minimize(lambda x: x.sum(), [(0, 1)] * 100, n_chains=4 * 10**6)
except ValueError as error:
    print(error)
"""
    assert "GB of memory" in python("-c", script)


TREE = gsa.Bounds({"a": 0.0, "b": np.array([0.0, 2.0])}, {"a": 1.0, "b": 1.0})


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"x\[1\].*lower 2.0 is above"),
        ({"bounds": [(0, np.nan)]}, ValueError, r"x\[0\].*NaN"),
        ({"bounds": []}, ValueError, "empty"),
        ({"bounds": [(0, np.inf)]}, ValueError, "x0 or starts"),
        ({"bounds": None}, ValueError, "x0 or starts"),
        ({"bounds": (0, 1)}, ValueError, "pair per coordinate"),
        ({"bounds": ([0, 0, 0], [1, 2, 3])}, ValueError, r"use gsa_jax.Bounds\(lower, upper\)"),
        ({"bounds": np.array([[0, 0, 0], [1, 2, 3]])}, ValueError, r"use gsa_jax.Bounds\(lower, upper\)"),
        ({"bounds": TREE}, ValueError, r"x\['b'\]\[1\]"),
        ({"bounds": gsa.Bounds([0.2], [0.8], integer=True)}, ValueError, "no integer"),
        ({"bounds": gsa.Bounds([0.0], [1.0], log=True)}, ValueError, "positive"),
        ({"x0": [0.5, 3]}, ValueError, r"x0 has x\[1\].*outside"),
        ({"x0": [0.5] * 3}, ValueError, "shape"),
        ({"starts": np.zeros((3, 2)), "n_chains": 4}, ValueError, "starts holds 3"),
        ({"fun": lambda x: x}, ValueError, r"shape \(2,\)"),
        ({"fun": lambda x: x[0] * 1j}, TypeError, "complex64"),
        ({"fun": lambda x: None}, TypeError, "None"),
        ({"fun": lambda x: math.sin(x[0])}, TypeError, "jax.numpy.*host_function"),
        ({"fun": lambda x: 1.0 if x[0] > 0 else 0.0}, TypeError, "jax.numpy.*host_function"),
        ({"fun": lambda x: x[0] + x[2]}, ValueError, "index 2 of a vector of length 2"),
        ({"fun": lambda x: jax.jit(lambda v: v[-3])(x)}, ValueError, "index -3"),
        ({"fun": lambda x, a, b: a, "args": [1, 2]}, TypeError, "args a tuple"),
        ({"fun": lambda x: jnp.arange(2)[x[0]]}, TypeError, r"astype\(int\)"),
        ({"constraints": gsa.Constraint(sphere)}, ValueError, "lower or an upper"),
        (
            {"fun": gsa.host_function(sum), "bounds": [(0, 1)] * 1025, "method": gsa.Population(relax=True)},
            ValueError,
            "needs gradients",
        ),
        ({"bounds": [(-5, 5)] * 10**7}, ValueError, "too many coordinates"),
        ({"bounds": gsa.Bounds(0, np.inf, periodic=True), "x0": [1]}, ValueError, "periodic"),
        ({"callback": lambda x, fun, context: None}, TypeError, r"callback\(state\)"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"n_steps": 0}, ValueError, "n_steps"),
        ({"n_chains": 0}, ValueError, "n_chains"),
        ({"n_chains": 10**12}, ValueError, "GB"),
        ({"n_steps": 10**12, "history": True}, ValueError, "history.*GB"),
        ({"n_chains": 100, "max_evals": 50}, ValueError, "max_evals"),
        ({"max_time": -1}, ValueError, "max_time"),
        ({"target": np.nan}, ValueError, "target"),
        ({"method": "gsa"}, TypeError, "method"),
        ({"polish": "bfgs"}, TypeError, "polish"),
        ({"devices": 2}, TypeError, "devices"),
        ({"constraints": {"type": "eq"}}, TypeError, "constraints"),
        ({"checkpoint": "no/such/folder.npz"}, ValueError, "checkpoint"),
    ],
)
def test_mistakes_name_their_cause(options, error, words):
    with pytest.raises(error, match=words):
        gsa.minimize(**{"fun": sphere, "bounds": [(0, 1)] * 2} | options)


@pytest.mark.parametrize(
    "options", [{"max_time": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "a"}]
)
def test_host_options_say_so_under_jit(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} needs the host"):
        jax.jit(lambda: gsa.minimize(sphere, [(0, 1)], **options))()
