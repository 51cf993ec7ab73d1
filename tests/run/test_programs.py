"""No answer comes from a stale program, and none is compiled without need."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa

BOUNDS = [(-5, 5)] * 2
BRIEF = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 5}
SETTINGS = {"goal": None}


class Model:
    goal = None

    def __call__(self, x):
        return jnp.sum((x - self.goal) ** 2)


def test_a_changed_object_or_global_is_seen_and_compiles_nothing(compilations):
    model, counts = Model(), []
    for goal in np.float32([(1, 2), (-3, 0.5)]):
        model.goal = SETTINGS["goal"] = goal
        results = [
            gsa.minimize(model.__call__, BOUNDS, **BRIEF),
            gsa.minimize(lambda x: jnp.sum((x - SETTINGS["goal"]) ** 2), BOUNDS, **BRIEF),
            gsa.minimize(lambda x, loss: loss(x), BOUNDS, args=(model,), **BRIEF),
        ]
        np.testing.assert_allclose([result.x for result in results], [goal] * 3, atol=1e-4)
        counts.append(len(compilations))
    assert counts[0] == counts[1]


def test_new_keys_bounds_closures_and_numbers_compile_nothing(compilations):
    counts = []
    for index in range(100):
        centre, height = np.full(2, index, np.float32), index / 3
        options = {"key": index, "method": gsa.GSA(2 + index / 200), "n_steps": 1 + index % 3, "n_chains": 16}
        fun = lambda x: jnp.sum((x - centre) ** 2) + height  # noqa: B023, E731
        result = gsa.minimize(fun, [(-1, 1 + index)] * 2, **options)
        assert result.fun == pytest.approx(height, abs=1e-4)
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[-1]


def test_a_jitted_function_follows_jits_rules():
    model = Model()
    model.goal, jitted = np.float32([1, 2]), jax.jit(model)
    gsa.minimize(jitted, BOUNDS, **BRIEF)
    model.goal = np.float32([-3, 0.5])
    with jax.default_matmul_precision("bfloat16"):  # This makes jit trace again.
        np.testing.assert_allclose(gsa.minimize(jitted, BOUNDS, **BRIEF).x, model.goal, atol=1e-4)


@pytest.mark.parametrize(
    "setting", [jax.disable_jit, lambda: jax.debug_infs(True), lambda: jax.transfer_guard("disallow")]
)
def test_debugging_settings_do_not_break_the_solver(setting):
    goal = np.float32([1, 2])
    with setting():
        result = gsa.minimize(lambda x: jnp.sum((x - goal) ** 2), BOUNDS, **BRIEF)
    np.testing.assert_allclose(result.x, goal, atol=1e-4)


def test_wide_seeds_have_runs_of_their_own():
    goal, keys = np.float32([1, 2]), (0, 2**32, 2**64, 2**127 + 5, -1, jax.random.key(1))
    runs = [gsa.minimize(lambda x: jnp.sum((x - goal) ** 2), BOUNDS, key=key, **BRIEF) for key in keys]
    assert len({np.asarray(run.chains.x).tobytes() for run in runs}) == len(keys)


@pytest.mark.parametrize(
    ("method", "n_polished"), [(gsa.GSA(), 2), (gsa.Population(), 3)], ids=["gsa", "population"]
)
def test_a_fixed_run_is_a_scan_that_holds_the_objective_once(method, n_polished):
    """Descents hold it once more, and so does their sweep."""

    def traced(polish):
        options = {"method": method, "n_steps": 9, "polish": polish}
        return jax.jit(lambda: gsa.minimize(lambda x: jnp.arctan(x).sum(), BOUNDS, **options).fun).trace()

    plain = str(traced(False).jaxpr)
    assert ("scan" in plain, "while" in plain) == (True, False)
    texts = [traced(polish).lower().as_text() for polish in (False, True)]
    assert [len(re.findall(r"hlo\.atan", text)) for text in texts] == [1, n_polished]


def decay_misfit(x, goal, max_steps=8):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y + goal)
    control = diffrax.PIDController(rtol=1e-3, atol=1e-3)
    options = {"args": x[0], "max_steps": max_steps, "stepsize_controller": control}
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.25, 1.0, **options).ys[0] ** 2


@pytest.mark.slow
def test_a_new_lambda_and_a_new_float_inside_a_loop_compile_nothing(compilations):
    counts = []
    for goal in 0.5, 0.5, 0.7:
        result = gsa.minimize(decay_misfit, [(0, 1)], args=(goal, 256), polish=False, **BRIEF)
        rate = float(result.x[0])
        assert result.fun == pytest.approx((goal / rate + (1 - goal / rate) * np.exp(-rate)) ** 2, rel=1e-2)
        counts.append(len(compilations))
    assert counts[0] == counts[2]


def test_a_solve_that_fails_in_part_of_the_box_points_to_the_remedy():
    with pytest.raises(Exception, match="throw=False"):
        gsa.minimize(decay_misfit, [(0, 1000)], args=(0.5,), polish=False, **BRIEF)


@pytest.mark.parametrize("label", ["first", "second"])
def test_a_debug_callback_compiles_once_and_gets_its_own_arguments(label, compilations):
    heard = []

    def logged(x):
        jax.debug.callback(lambda name, _: heard.append(name), label, x)
        return jnp.sum(x**2)

    counts = []
    for _ in range(2):
        gsa.minimize(logged, BOUNDS, method=gsa.GSA(), n_chains=1, n_steps=1, polish=False)
        counts.append(len(compilations))
    assert (counts[0], set(heard)) == (counts[1], {label})


def test_a_call_traces_a_gradient_once_and_a_fit_calls_back_only_for_what_it_counts():
    """A callback makes the answer's check trace the function again, but that needs no gradient."""
    rules_traced = []
    points_seen = []

    @jax.custom_jvp
    def cube(x):
        return x**3

    @cube.defjvp
    def slope(primals, tangents):
        rules_traced.append(True)
        return cube(*primals), 3 * primals[0] ** 2 * tangents[0]

    def residuals(x):
        jax.debug.callback(points_seen.append, x)
        return cube(x) - jnp.array([1.0, 8.0])

    first = gsa.least_squares(residuals, [(0, 3)] * 2, **BRIEF)
    n_first_points = len(points_seen)
    rules_traced.clear()
    gsa.least_squares(residuals, [(0, 3)] * 2, **BRIEF)
    np.testing.assert_allclose(first.x, [1, 2], rtol=1e-4)
    assert len(rules_traced) == 1
    assert len(points_seen) == 2 * n_first_points  # The first call compiles, and calls nothing more.


@pytest.mark.skipif(jax.__version__.startswith("0.10."), reason="There XLA drops barriers before it fuses")
def test_a_fit_computes_each_sine_once():
    times = np.linspace(0, 10, 60, dtype=np.float32)

    def residuals(x):
        return x[0] * jnp.sin(x[1] * times + x[2]) - times

    program = jax.jit(lambda: gsa.least_squares(residuals, [(0, 3)] * 3).x).lower().compile()
    operations = re.findall(r"\[8,.*? (sine|cosine)\(", program.as_text())  # For the eight chains.
    assert sorted(operations) == ["cosine", "sine"]
