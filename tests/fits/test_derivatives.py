"""Derivatives through the minimum, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa

BRIEF = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 20}
pytestmark = pytest.mark.usefixtures("x64")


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
