"""NumPy code keeps its meaning while x64 is off: its 64 bits, its errors, and what pandas adds."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

import gsa_jax as gsa

BRIEF = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 20}
COUNTS = np.array([3, 5, 4]) * 10**9
POINTS = np.random.default_rng(0).uniform(-2, 2, (40, 2))


def misfit(p, counts):
    return np.sum((1e9 * p - counts) ** 2)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: gsa.minimize(lambda p: misfit(p, COUNTS), [(0, 10)], **BRIEF),
        lambda: gsa.minimize(misfit, [(0, 10)], args=(COUNTS,), **BRIEF),
        lambda: gsa.minimize(lambda p: ((1e9 * p - COUNTS) ** 2).sum(), iter([(0, 10)]), **BRIEF),
        lambda: gsa.least_squares(lambda p, counts: 1e9 * p - counts, [(0, 10)], args=(COUNTS,), **BRIEF),
    ],
    ids=["closure", "args", "methods", "residuals"],
)
def test_counts_above_two_billion_do_not_wrap(solve):
    result = solve()
    assert (result.success, result.x.dtype, result.x[0]) == (True, np.float64, pytest.approx(4, rel=1e-7))
    assert (jax.config.jax_enable_x64, jnp.ones(1).dtype) == (False, np.float32)


def test_a_density_does_not_underflow():
    draws = np.append(np.random.default_rng(0).normal(size=1000), 20)

    def surprise(p):
        return -np.sum(np.log(scipy.stats.norm.pdf(draws, p[0], p[1])))

    result = gsa.minimize(surprise, [(-1, 1), (1, 10)], **BRIEF)
    np.testing.assert_allclose(result.x, [draws.mean(), draws.std()], rtol=1e-5)


@pytest.mark.parametrize(
    "energy", [lambda x: np.sum((1.6e-19 * (x - 2e-4)) ** 2), lambda x: (1.6e-19 * (x[0] - 2e-4)) ** 2]
)
def test_si_units_do_not_vanish(energy):
    assert gsa.minimize(energy, [(0, 1e-3)], **BRIEF).x[0] == pytest.approx(2e-4)


@pytest.mark.parametrize("offset", [1e9, -76.4e6])
def test_an_offset_does_not_swallow_a_function_of_operators(offset):
    result = gsa.minimize(lambda x: offset + (x[0] - 3.3) ** 2, [(0, 5)], **BRIEF)
    assert result.x[0] == pytest.approx(3.3, abs=1e-3)


def test_a_product_of_integers_does_not_wrap():
    bounds = gsa.Bounds([1, 1], [50_000, 50_000], integer=True)
    result = gsa.minimize(lambda x: abs(np.prod(x.astype(int)) - 2.5e9), bounds)
    np.testing.assert_array_equal(result.x, [50_000, 50_000])


def test_the_cost_of_an_order_keeps_its_last_digits():
    costs = 10**12 + np.random.default_rng(0).integers(0, 50, (5, 5))
    result = gsa.minimize(lambda order: costs[np.arange(5), order].sum(), gsa.Permutation(5), n_steps=8)
    assert result.fun == costs[scipy.optimize.linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: np.sum(x**2), {"x0": np.ones(1, np.float32)}),
        (lambda x: np.sum(x**2), {"bounds": np.float32([[-1, 2]])}),
        (lambda x: (x**2).sum(), {}),
        (lambda x: np.sum(jnp.square(x)), {}),
        (lambda x: np.sum(x.at[0].multiply(x[0])), {}),
    ],
    ids=["x0", "bounds", "operators", "jnp", "at"],
)
def test_float32_stays_where_it_was_asked_for_or_nothing_is_numpys(fun, options):
    result = gsa.minimize(fun, **{"bounds": [(-1, 2)]} | options, **BRIEF, polish=False)
    assert (isinstance(result.x, jax.Array), result.x.dtype) == (True, np.float32)


def test_a_constraint_that_runs_only_in_float32_keeps_the_call_in_float32():
    weights = jnp.ones(2, jnp.float32)
    constraint = gsa.Constraint(lambda x: jax.lax.mul(weights, x).sum(), lower=1)
    result = gsa.minimize(lambda x: np.sum(x**2), [(-1, 2)] * 2, constraints=constraint, **BRIEF)
    assert (result.x.dtype, result.fun) == (np.float32, pytest.approx(0.5, rel=1e-3))


def test_a_callback_keeps_the_users_settings():
    seen = []
    gsa.minimize(
        misfit, [(0, 10)], args=(COUNTS,), callback=lambda _: seen.append(jnp.ones(1).dtype), **BRIEF
    )
    assert set(seen) == {np.dtype(np.float32)}


def test_a_checkpoint_in_float32_resumes_in_float32(tmp_path):
    """An earlier release computed np.sum as it does jnp.sum."""

    def solve(xp, path, **options):
        return gsa.minimize(
            lambda x: xp.sum(x**2), [(-1, 2)], checkpoint=path, polish=False, **BRIEF, **options
        )

    solve(jnp, tmp_path / "old.npz", callback=lambda state: state.step >= 4)
    np.testing.assert_array_equal(solve(np, tmp_path / "old.npz").chains.x, solve(jnp, None).chains.x)
    solve(np, tmp_path / "new.npz", callback=lambda state: state.step >= 4)
    assert solve(np, tmp_path / "new.npz").x.dtype == np.float64


def falls_back(x):
    try:
        factor = np.linalg.cholesky(np.array([[1, x[0]], [x[0], 1]]))
    except np.linalg.LinAlgError:
        return (x[0] - 1.5) ** 2 + x[1] ** 2 - 1
    return np.sum(factor)


def adds_jitter(x):
    for jitter in 0, 0.5, 2:
        try:
            factors = scipy.linalg.cho_factor(np.array([[1 + jitter, x[0]], [x[0], 1 + jitter]]))
        except Exception:
            continue
        return scipy.linalg.cho_solve(factors, x) @ x + jitter
    raise AssertionError


def catches_outside(x):
    def price(size):
        return np.array([3.0, 1.0])[np.floor(size).astype(int)]

    try:
        return sum(price(size) for size in 2 * x)
    except IndexError:
        return 99


def assert_traces_to_itself(function):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        expected = [function(point.copy()) for point in POINTS]
        np.testing.assert_allclose(jax.jit(jax.vmap(gsa.from_numpy(function)))(POINTS), expected, rtol=1e-9)


@pytest.mark.parametrize("function", [falls_back, adds_jitter, catches_outside])
def test_a_branch_under_except_is_kept(function):
    assert_traces_to_itself(function)


def test_a_minimum_under_except_is_found():
    np.testing.assert_allclose(gsa.minimize(falls_back, [(-2, 2)] * 2, **BRIEF).x, [1.5, 0], atol=1e-3)


@pytest.mark.parametrize("look_up", [lambda table, index: table[index], np.take])
@pytest.mark.parametrize("costs", [np.array([7, 3, 5, 9]), np.array([7.0, 3, 5, 9])], ids=["int", "float"])
def test_a_read_past_the_end_is_undefined(look_up, costs):
    assert gsa.minimize(lambda x: look_up(costs, np.floor(x[0]).astype(int)), [(0, 6)], **BRIEF).fun == 3


def test_an_error_that_is_not_caught_leaves_no_value_behind():
    def masks_the_failure(x):
        return np.nansum(np.linalg.cholesky(np.array([[1, x[0]], [x[0], 1]])))

    assert np.isnan(jax.jit(gsa.from_numpy(masks_the_failure))(np.array([2.0])))


HEIGHTS = pd.Series([1.0, np.nan, 4, 2], index=[5, 6, 7, 8])
TABLE = pd.DataFrame({"a": [2.0, 1], "b": [1.0, 3]}, index=["a", "b"])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sum((HEIGHTS - x[0]) ** 2),
        lambda x: np.log(x[0] + HEIGHTS).sum() + (HEIGHTS * x[1]).mean() + np.max(HEIGHTS * x[1]),
        lambda x: (HEIGHTS * x[0]).std() + np.std(HEIGHTS * x[1]) + abs(x[0] * HEIGHTS).copy().var(ddof=0),
        lambda x: np.nan_to_num(np.sum(np.asarray(HEIGHTS * x[0]))) + np.asarray(HEIGHTS * x[1])[0],
        lambda x: x @ TABLE @ x + (x @ TABLE).std() + (TABLE["a"] * x).clip(0, 1).sum() * x[0],
    ],
)
def test_a_series_has_the_meaning_of_pandas(function):
    assert_traces_to_itself(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sum(HEIGHTS * x[0] - HEIGHTS[::-1]),
        lambda x: np.sum((HEIGHTS * x[0])[1:] - (HEIGHTS * x[0])[:-1]),
        lambda x: np.sum(np.cumsum(HEIGHTS * x[0])),
        lambda x: np.sum((TABLE * x).sum()),
    ],
)
def test_what_goes_by_labels_is_refused(function):
    with pytest.raises(TypeError, match=r"pandas.*to_numpy\(\).*\n.*test_meaning.py"):
        gsa.minimize(function, [(0, 1)] * 2)


@pytest.mark.parametrize("name", ["hyp1f1", "hyp2f1"])
def test_a_namesake_that_differs_is_refused(name):
    function = getattr(scipy.special, name)
    with pytest.raises(TypeError, match=name):
        gsa.minimize(lambda x: function(*[1.5] * (function.nin - 1), x[0]), [(-60, 0)])


def test_a_log_is_refused_and_left_clean():
    log = []

    def logged(x):
        log.append((x[0] - 1) ** 2)
        return log[-1]

    with pytest.raises(TypeError, match="keeps a log"):
        gsa.minimize(logged, [(0, 2)])
    assert not log
