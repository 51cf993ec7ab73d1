"""Derivatives through the minimum, against closed forms and finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import gsa_jax as gsa
from gsa_jax._continuous.derivatives.rules import with_derivatives

BRIEF = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 20}
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def both(result):
    return jnp.append(result.x, result.fun)


def pulled(x, a):
    return jnp.sum((x - a) ** 2 + x**2)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_by_args_closed_over_values_and_bounds(mode):
    def by_args(a, lower):
        return both(gsa.minimize(pulled, [(lower, 5)], args=(a,), **BRIEF))

    def by_closure(a, lower):
        return both(gsa.minimize(lambda x: pulled(x, a), [(lower, 5)], **BRIEF))

    for solve in by_args, by_closure:
        np.testing.assert_allclose(mode(solve, (0, 1))(3.0, -5.0), [[0.5, 3], [0, 0]], atol=1e-7)
    # Held at x = lower, the value is (lower - a)^2 + lower^2.
    np.testing.assert_allclose(mode(by_args, (0, 1))(0.0, 1.0), [[0, -2], [1, 4]], atol=1e-7)


def test_a_tangent_may_be_a_python_float():
    _, slope = jax.jvp(lambda a: gsa.minimize(pulled, [(-5, 5)], args=(a,), **BRIEF).fun, (3.0,), (1.0,))
    assert slope == pytest.approx(3)


def test_by_a_constraints_limit_and_args():
    def solve(numbers):
        limit, tilt = numbers
        above = gsa.Constraint(lambda x, tilt: x[0] + tilt * x[1], lower=limit, args=(tilt,))
        return both(gsa.minimize(lambda x: x @ x, [(-2, 2)] * 2, constraints=above, **BRIEF))

    def closed_form(numbers):
        limit, tilt = numbers
        x = limit * jnp.array([1, tilt]) / (1 + tilt**2)
        return jnp.append(x, x @ x)

    for limit, is_active in (1.0, True), (-1.0, False):
        at = jnp.array([limit, 0.7])
        np.testing.assert_allclose(jax.jacrev(solve)(at), is_active * jax.jacrev(closed_form)(at), atol=1e-5)


def test_among_many_minima_with_an_integer_they_equal_differences():
    def solve(a):
        def fun(x):
            return jnp.cos(3 * x[0]) + 0.1 * (x[0] - a) ** 2 + (x[1] - a * x[0] / 2) ** 2 / 50

        return both(gsa.minimize(fun, gsa.Bounds([-6, -6], [6, 6], integer=[False, True]), **BRIEF))

    slopes = jax.jacfwd(solve)(1.3)
    np.testing.assert_allclose(slopes, (solve(1.31) - solve(1.29)) / 0.02, rtol=1e-3)
    assert slopes[1] == 0


def test_a_degenerate_minimum_has_no_plausible_derivative():
    def solve(a, weights):
        def fun(x):
            return weights @ jnp.array([(x[0] - a) ** 2, (x[0] - a) ** 4, jnp.abs(x[0] - a)])

        return gsa.minimize(fun, [(-2, 2)], **BRIEF).x[0]

    slopes = jax.vmap(jax.grad(solve), (None, 0))(0.3, jnp.eye(4, 3))  # Regular, too flat, a kink, constant.
    assert slopes[0] == pytest.approx(1)
    assert all(np.isnan(slope) or slope == pytest.approx(1) for slope in slopes[1:3])
    assert np.isnan(slopes[3])


def test_a_call_with_no_traced_input_runs_under_grad_and_vmap():
    def scaled(a):
        return a * gsa.minimize(pulled, [(-5, 5)], args=(jax.lax.stop_gradient(a),), **BRIEF).fun

    assert jax.grad(scaled)(3.0) == pytest.approx(4.5)
    constant = jax.vmap(lambda a: a * gsa.minimize(pulled, [(-5, 5)], args=(3.0,), **BRIEF).fun)
    np.testing.assert_allclose(constant(jnp.ones(2)), 4.5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_kink_that_moves_with_the_problem_has_no_wrong_zero(mode):
    def solve(a, weight):
        return both(
            gsa.minimize(lambda x: (x[0] - 2) ** 2 + weight * jax.nn.relu(x[0] - a), [(-5, 5)], **BRIEF)
        )

    *at_kink, smooth = jax.vmap(mode(solve), (None, 0))(1.0, jnp.array([100.0, 5.0, 1.0]))
    assert (np.isnan(at_kink) | np.isclose(at_kink, [1, -2])).all()
    np.testing.assert_allclose(smooth, [0, -1], atol=1e-7)


# Each is the greater of u and 0.
KINKS = {
    "maximum": lambda u: jnp.maximum(u, 0),
    "minimum": lambda u: u - jnp.minimum(u, 0),
    "relu": jax.nn.relu,
    "abs": lambda u: (jnp.abs(u) + u) / 2,
    "where": lambda u: jnp.where(u >= 0, u, 0),
    "sign": lambda u: u * (1 + jnp.sign(u)) / 2,
    "clip": lambda u: jnp.clip(u, 0, 99),
    "interp": lambda u: jnp.interp(u, jnp.array([-16.0, 0, 16]), jnp.array([0.0, 0, 16])),
    "sort": lambda u: jnp.sort(jnp.array([u, 0]))[1],
    "root": lambda u: (jnp.sqrt(u**2) + u) / 2,
}


def kinked(x, a, weight, form):
    """A weight above 4 - a holds x[0] + x[1] at a. Then x[0] = a / 2, and fun = (a - 4)^2 / 2."""
    return jnp.sum((x - 2) ** 2) + weight * jax.lax.switch(form, list(KINKS.values()), x.sum() - a)


def kink_cases(count):
    rng = np.random.default_rng(0)
    places = np.where(rng.random(count) < 0.5, rng.integers(-4, 6, count) / 2, rng.uniform(-2, 3, count))
    weights = (4 - places) * (1 + 10 ** rng.uniform(-1.5, 4, count))
    weights = np.where(rng.random(count) < 0.3, 2 * (4 - places), weights)  # Half its slope cancels the rest.
    return places, weights, rng.integers(len(KINKS), size=count)


def assert_right_or_nan(slopes, places):
    right = np.column_stack([0.5 + 0 * places, 0.5 + 0 * places, places - 4])
    assert (np.isnan(slopes) | np.isclose(slopes, right, rtol=1e-2)).all()


def test_a_search_that_ends_at_a_kink_has_the_right_derivative_or_none(dtype):
    def solve(a, weight, form):
        return both(gsa.minimize(kinked, [(-5, 5)] * 2, args=(a, weight, form), **BRIEF))

    places, weights, forms = kink_cases(300)
    slopes = jax.jit(jax.vmap(jax.jacfwd(solve)))(places.astype(dtype), weights.astype(dtype), forms)
    assert_right_or_nan(slopes, places)


def test_so_has_any_point_on_a_kink_or_beside_it(dtype):
    def at(a, weight, form, offset):
        problem = gsa.Annealer(kinked, [(-5, 5)] * 2, args=(a, weight, form))._job.solver.problem
        x = jax.lax.stop_gradient(a / 2 + offset)
        return jnp.append(*with_derivatives(problem, x, jax.lax.stop_gradient(kinked(x, a, weight, form))))

    rng = np.random.default_rng(1)
    places, weights, forms = kink_cases(20_000)
    distances = np.finfo(dtype).eps ** rng.uniform(0.3, 1.1, (20_000, 1)) * (rng.random((20_000, 1)) < 0.7)
    offsets = distances * np.where(rng.random((20_000, 1)) < 0.3, [1, -1], rng.normal(size=(20_000, 2)))
    slope_at = jax.jit(jax.vmap(jax.jacfwd(at)))
    places, weights, offsets = (part.astype(dtype) for part in (places, weights, offsets))
    assert_right_or_nan(slope_at(places, weights, forms, offsets), places)

    # A kink that the minimum, (2, 2), keeps clear of does no harm.
    clear = places + 7
    np.testing.assert_array_equal(
        slope_at(clear, weights, 0 * forms, 2 - clear[:, None] / 2 + offsets / 100), 0
    )


def test_constants_have_no_tangent():
    def lowest(a):
        return gsa.minimize(lambda x: (x[0] - a) ** 2 + x[0] ** 4.0, [(-5, 5)], **BRIEF).fun

    assert jax.jacfwd(lowest)(-3.0) == pytest.approx(-4)
    assert jax.hessian(lowest)(-3.0) == pytest.approx(12 / 7)


def test_data_with_an_infinite_slope_has_no_tangent_either():
    t = np.linspace(0, 4, 9)

    def factor(s):
        return gsa.least_squares(lambda p: p[0] * jnp.sqrt(t) - s * t, [(0, 5)], **BRIEF).x[0]

    assert jax.jacfwd(factor)(1.0) == pytest.approx(np.sum(t**1.5) / t.sum())


def test_a_limit_that_is_near_in_a_wide_box_is_not_active():
    def solve(a):
        below = gsa.Constraint(lambda x: x[0], upper=1)
        return both(gsa.minimize(lambda x: (x[0] - a) ** 2, [(-1000, 1000)], constraints=below, **BRIEF))

    with jax.enable_x64(False):
        slopes = jax.vmap(jax.jacrev(solve))(jnp.array([0.9, 1.5]))
    np.testing.assert_allclose(slopes[0], [1, 0], atol=1e-3)
    np.testing.assert_allclose(slopes[1], [0, 1], atol=1e-2)  # float32 ends a millionth of the box short.


def test_the_cost_of_an_order_has_its_derivative_at_that_order():
    costs = np.random.default_rng(0).random((5, 5))

    def lowest(costs):
        cost = lambda order, costs: costs[np.arange(5), order].sum()  # noqa: E731
        return gsa.minimize(cost, gsa.Permutation(5), args=(costs,), n_steps=8).fun

    np.testing.assert_array_equal(jax.grad(lowest)(costs), np.eye(5)[linear_sum_assignment(costs)[1]])


def test_the_chains_have_no_derivative_and_do_not_spoil_the_answers():
    def solve(a):
        return gsa.minimize(pulled, [(-5, 5)], args=(a,), **BRIEF)

    assert np.isnan(jax.grad(lambda a: solve(a).chains.fun.min())(3.0))
    np.testing.assert_allclose(jax.grad(lambda a: jax.lax.map(solve, a).fun.sum())(jnp.array([3.0])), 3)


def decay_misfit(rate, goal):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    solution = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, args=rate[0], max_steps=4)
    return (solution.ys[0] - goal) ** 2 + rate[0] ** 2


def test_a_diffrax_loss_has_a_derivative_and_its_point_names_the_adjoint():
    def solve(goal):
        return gsa.minimize(decay_misfit, [(0, 2)], args=(goal,), **BRIEF)

    slope, result = jax.grad(lambda goal: ((found := solve(goal)).fun, found), has_aux=True)(0.2)
    assert slope == pytest.approx(2 * (0.2 - (1 - result.x[0] / 4) ** 4))
    with pytest.raises(ValueError, match="DirectAdjoint"):
        jax.make_jaxpr(jax.grad(lambda goal: solve(goal).x[0]))(0.2)
