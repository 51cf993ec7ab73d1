import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gsa_jax as gsa


@pytest.mark.long_search
def test_integers_under_many_equalities():
    costs = np.random.default_rng(3).integers(2, 30, (4, 6))
    rows, columns = [120, 80, 150, 100], [60, 90, 50, 110, 70, 70]
    sums = [
        gsa.Constraint(lambda x: x.sum(1), rows, rows),
        gsa.Constraint(lambda x: x.sum(0), columns, columns),
    ]
    bounds = gsa.Bounds(np.zeros((4, 6)), 150, integer=True)
    for key in range(3):
        result = gsa.minimize(lambda x: jnp.sum(costs * x), bounds, constraints=sums, key=key)
        assert (result.fun, result.success) == (3040, True)


@pytest.mark.slow
def test_an_integer_and_an_equality_on_the_host(x64):
    def cost(x):
        a, b, c, d = x
        return a * d * (a + 2 * b + c) + 1.5 * c + 20 / a**2

    limits = [
        gsa.Constraint(gsa.host_function(lambda x: x @ x), 50, 50),
        gsa.Constraint(gsa.host_function(np.prod), 60),
    ]
    bounds = gsa.Bounds([1] * 4, [6] * 4, integer=[True, False, False, False])
    # The default number of steps, but with no wait for the rounds to agree once the answer is there.
    options = {"n_steps": 768, "target": 55.672104, "key": 1}
    result = gsa.minimize(gsa.host_function(cost), bounds, constraints=limits, **options)
    assert (result.x[0], result.fun) == (2, pytest.approx(55.672103, abs=2e-6))


@pytest.mark.long_search
def test_tolerances_follow_the_size_of_the_terms():
    prices = np.array([510, 480, 640, 1150, 170, 0])
    matrix, totals = [[1, 0, 0, 0, 0, 1], [0, 1, 1, 1, 1, -1], [0, 0, 1, 1, 1, -0.19]], [2.1e6, 0, 0]
    bounds = gsa.Bounds([7e4, 3.5e5, 1.2e5, 1.2e5, 6e4, 0], [3e6, 3e6, 1e6, 3.3e5, 7e5, 3e6])
    result = gsa.minimize(
        lambda x: -prices @ x, bounds, constraints=scipy.optimize.LinearConstraint(matrix, totals, totals)
    )
    assert (result.success, result.fun) == (True, pytest.approx(-1.148519e9, rel=2e-5))


@pytest.mark.slow
def test_memory_grows_with_the_outputs_and_not_their_square():
    def solve(t):
        under = gsa.Constraint(lambda x: x[0] + x[1] * t, upper=1)
        return gsa.minimize(
            lambda x: -x[0] - x[1] / 2, [(-3, 3)] * 2, constraints=under, n_chains=16, n_steps=8
        )

    t = np.linspace(0, 1, 50_000, dtype=np.float32)
    program = jax.jit(solve).lower(t).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6
    assert program(t).fun == pytest.approx(-1, abs=1e-3)


def camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2


def test_minima_lists_the_camels_six_and_nothing_else():
    for key in range(4):
        minima = gsa.minimize(camel, [(-2, 2), (-1.5, 1.5)], key=key).minima()
        assert [found.fun for found in minima] == pytest.approx(
            np.repeat([-1.031628, -0.215464, 2.104250], 2), abs=1e-5
        )
        assert all(found.polished for found in minima)


def test_without_polish_the_minima_say_so():
    minima = gsa.minimize(camel, [(-2, 2), (-1.5, 1.5)], method=gsa.GSA(), n_chains=16, polish=False).minima()
    assert minima[0].fun == pytest.approx(-1.031628, abs=1e-3)
    assert not any(found.polished for found in minima)


def test_rounds_that_agree_end_the_run_unless_a_budget_is_given():
    bounds = [(-2, 2), (-1.5, 1.5)]
    plain, budgeted = gsa.minimize(camel, bounds), gsa.minimize(camel, bounds, n_steps=1000)
    assert (plain.status, budgeted.nit) == (gsa.Status.CONVERGED, 1000)
    assert int(plain.message.split()[0]) >= 4


@pytest.mark.slow
def test_rounds_that_never_agree_ask_for_more_time():
    result = gsa.minimize(
        lambda x: jnp.sum(jnp.sin(1e5 * x) + jnp.sin(3e4 * x[::-1] * x)), [(1, 9)] * 6, n_chains=16
    )
    assert (result.status, "Allow a longer search" in result.message) == (gsa.Status.N_STEPS, True)


def test_an_angle_has_one_minimum_at_the_seam():
    def energy(x):
        return jnp.where(jnp.abs(x) <= np.pi, jnp.cos(x - np.float32([0, 1e-2])), -9).sum()

    result = gsa.minimize(energy, gsa.Bounds(-np.pi, np.pi, periodic=True), x0=np.zeros(2))
    assert [found.fun for found in result.minima()] == pytest.approx([-2])
    assert result.x[1] == pytest.approx(1e-2 - np.pi, abs=1e-3)
