import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import gsa_jax as gsa
from benchmarks.scoreboard.functions import cec_g2

METHODS = pytest.mark.parametrize(
    "method", [gsa.GSA(initial_temp=1.0), gsa.Population()], ids=["gsa", "population"]
)


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.slow
def test_an_inequality_and_an_impossible_one(dtype):
    def run(least):
        return gsa.minimize(
            sphere, [(-2, 2)] * 2, constraints=scipy.optimize.LinearConstraint([[1, 1]], least), n_steps=40
        )

    np.testing.assert_allclose(run(1).x, 0.5, atol=2e-3 if dtype == np.float32 else 1e-5)
    assert (run(1).success, run(1).violation) == (True, 0)
    assert (run(5).success, run(5).status, run(5).violation) == (
        False,
        gsa.Status.INFEASIBLE,
        pytest.approx(1),
    )


@pytest.mark.slow
def test_an_infeasible_answer_names_the_constraint_that_it_breaks():
    met = gsa.Constraint(lambda x: x[0], upper=1)
    out_of_reach = gsa.Constraint(lambda x: x[1], lower=3)
    result = gsa.minimize(sphere, [(-2, 2)] * 2, constraints=[met, out_of_reach], n_steps=40)
    assert "constraints[1] gives 2," in result.message
    assert "constraints[0]" not in result.message

    half_defined = gsa.minimize(
        lambda x: sphere(x) + jnp.sqrt(x[0]), [(-2, 2)] * 2, constraints=[met, out_of_reach], n_steps=40
    )
    assert "constraints[1] gives 2," in half_defined.message
    assert "undefined" in half_defined.message


def test_a_tiny_limit_is_kept_and_nan_is_blamed_on_the_objective():
    def fun(x, offset):
        return x[0] + offset

    def run(offset):
        options = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 200, "polish": False}
        limit = gsa.Constraint(jnp.sum, lower=5e-6)
        return gsa.minimize(fun, [(0, 1e-5)], args=np.float32(offset), constraints=limit, **options)

    assert run(0).fun == pytest.approx(5e-6, rel=2e-3)
    assert not run(np.nan).success
    assert "NaN" in run(np.nan).message


@METHODS
def test_an_equality_needs_no_penalty(method, x64):
    constraint = scipy.optimize.NonlinearConstraint(jnp.sum, 1, 1)
    result = gsa.minimize(
        lambda v: jnp.arange(1, 5) @ v**2, [(0, 1)] * 4, constraints=constraint, method=method, n_steps=20
    )
    np.testing.assert_allclose(result.x, [0.48, 0.24, 0.16, 0.12], atol=1e-4)
    assert abs(result.x.sum() - 1) <= 1e-8


@METHODS
def test_integers_are_whole_in_every_call(method):
    def fun(x):
        return jnp.where(x[0] == jnp.round(x[0]), (x[0] - 2.4) ** 2 + (x[1] - 0.3) ** 2, -1)

    result = gsa.minimize(fun, gsa.Bounds([-5, -5], [5, 5], integer=[True, False]), method=method, n_steps=20)
    np.testing.assert_allclose(result.x, [2, 0.3], atol=5e-4)


def test_the_end_integers_come_up_as_often_as_the_rest():
    bounds = gsa.Bounds([-5], [5], integer=True)
    annealer = gsa.Annealer(lambda x: 1e-9 * x[0], bounds, method=gsa.GSA(2.0, 1.0, 3.0), polish=False)
    visited = np.round(np.asarray(annealer.step(annealer.init(0))[1].energies) * 1e9).astype(int)
    assert scipy.stats.chisquare(np.bincount(visited + 5, minlength=11)).pvalue > 1e-3


def test_scipys_dicts_and_a_matrix_over_sorted_keys(x64):
    options = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 20}
    listed = [
        {"type": "ineq", "fun": lambda x, least: x["a"] - least, "args": (2,)},
        {"type": "eq", "fun": lambda x: x["b"] + 1},
        scipy.optimize.LinearConstraint([[0, 0, 1]], 3, keep_feasible=True),
    ]
    with pytest.warns(UserWarning, match="keep_feasible is ignored"):
        result = gsa.minimize(
            lambda x: sum(value**2 for value in x.values()),
            gsa.Bounds(-5, 5),
            x0=dict.fromkeys("cab", 0.0),
            constraints=listed,
            **options,
        )
    assert result.x == pytest.approx({"a": 2, "b": -1, "c": 3}, abs=1e-6)


def vessel_cost(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius)
    )


def vessel_limits(x):
    volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
    return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1296000 - volume]


def spring_limits(x):
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    surge = 140.45 * wire / (coil**2 * turns)
    return [1 - coil**3 * turns / (71785 * wire**4), shear - 1, 1 - surge, (wire + coil) / 1.5 - 1]


def beam_cost(x):
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


def beam_limits(x):
    weld, length, height, breadth = x
    radius = jnp.hypot(length, weld + height) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * 30e6 * height * breadth**3 / 6 / 14**2 * (1 - height / 28 * (30 / 48) ** 0.5)
    stress, sag = 6 * 6000 * 14 / (breadth * height**2), 4 * 6000 * 14**3 / (30e6 * height**3 * breadth)
    return [shear - 13600, stress - 30000, weld - breadth, 0.125 - weld, sag - 0.25, 6000 - buckling]


@pytest.mark.long_search
@pytest.mark.parametrize(
    ("cost", "limits", "bounds", "published"),
    [
        (
            vessel_cost,
            vessel_limits,
            gsa.Bounds([1, 1, 10, 10], [99, 99, 200, 200], [True, True, False, False]),
            6059.714335,
        ),
        (
            lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
            spring_limits,
            [(0.05, 2), (0.25, 1.3), (2, 15)],
            0.012665233,
        ),
        (beam_cost, beam_limits, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.7248523),
    ],
    ids=["pressure vessel", "spring", "welded beam"],
)
def test_design_problems_reach_their_published_optima(cost, limits, bounds, published, x64):
    for key in range(4):
        result = gsa.minimize(cost, bounds, constraints=gsa.Constraint(limits, upper=0), key=key)
        assert result.fun == pytest.approx(published, rel=1e-6)
        assert max(limits(result.x)) <= 1e-8


@pytest.mark.long_search
def test_keanes_bump_is_solved_on_nine_keys_in_ten(x64):
    bump = cec_g2()
    rules = {"target": bump.minimum * (1 - 1e-4), "max_evals": 5_000_000}
    runs = [
        gsa.minimize(bump.fun, bump.bounds, constraints=bump.constraints, key=key, **rules)
        for key in range(10)
    ]
    assert sum(run.success for run in runs) >= 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "constraint", "least"),
    [
        ([(1e-9, 1e-5)] * 2, {"type": "ineq", "fun": lambda x: np.prod(x) - 1e-12}, 2e-6),
        ([(0, 1e-6)], {"type": "ineq", "fun": lambda x: x[0] - 5e-9}, 5e-9),
        ([(0, 1e-6)], {"type": "ineq", "fun": gsa.host_function(lambda x: x[0] - 5e-9)}, 5e-9),
        ([(0, 1e7)], gsa.Constraint(lambda v: 9.11e-31 * v[0] ** 2 / 2, 1.6e-19, 1.6e-19), 592_674),
    ],
    ids=["area", "length", "host", "energy"],
)
@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_constraint_in_small_units_is_not_lost_in_its_tolerance(xp, bounds, constraint, least):
    result = gsa.minimize(lambda x: xp.sum(x), bounds, constraints=constraint, n_chains=16, n_steps=30)
    assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-2, abs=0))
