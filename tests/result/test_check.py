"""An answer that is not the function's own is never a success."""

import random
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa

BOUNDS = [(-5, 5)] * 2
BRIEF = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 5}


def test_a_function_that_is_another_when_traced_is_found_out():
    def two_faced(x):
        goal = np.float32([1, 2] if isinstance(x, jax.core.Tracer) else [0, 0])
        return jnp.sum((x - goal) ** 2)

    result = gsa.minimize(two_faced, BOUNDS, **BRIEF)
    assert (result.success, result.status) == (False, gsa.Status.NOT_REPRODUCED)
    assert "fun gives 5" in result.message or "fun gives 4.99" in result.message


def test_a_large_model_that_changes_during_the_run_is_found_out(compilations):
    goal = np.float32([1, 2])

    def looping(x):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.sum((x - goal.copy()) ** 2), 0.0)

    assert gsa.minimize(looping, BOUNDS, callback=lambda _: False, **BRIEF).success
    assert len(compilations) <= 2  # The walk and the polish.
    assert not gsa.minimize(looping, BOUNDS, callback=lambda _: goal.fill(0), **BRIEF).success


def test_frozen_noise_is_warned_of():
    with pytest.warns(RuntimeWarning, match="noisy.*host_function"):
        gsa.minimize(lambda x: jnp.sum((x - np.random.rand(2).astype("f")) ** 2), BOUNDS, **BRIEF)


def test_a_checkpoint_of_another_constraint_is_refused(tmp_path):
    def solve(radius):
        outside = gsa.Constraint(lambda x: jnp.linalg.norm(x) - radius, lower=0)
        options = {"constraints": outside, "checkpoint": tmp_path / "run.npz", "polish": False}
        return gsa.minimize(lambda x: jnp.sum((x - 0.01) ** 2), BOUNDS, **options, **BRIEF)

    assert solve(0.1).fun == solve(0.1).fun
    with pytest.raises(ValueError, match=r"constraints\[0\] gave other values"):
        solve(0.5)


def test_a_callback_over_a_loops_variable_is_never_stale():
    def solve_both():
        found = []
        for a in 1.0, 2.0:

            def fun(x):
                own = lambda x: (x[..., 0] - a) ** 2  # noqa: B023, E731
                return jax.pure_callback(own, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

            found.append(gsa.minimize(fun, [(0, 3)], polish=False, **BRIEF | {"n_steps": 60}).x[0])
        return found

    np.testing.assert_allclose([solve_both(), solve_both()], [[1, 2]] * 2, atol=0.05)


def test_a_tour_that_was_changed_in_place_is_solved_afresh():
    angles = np.arange(6) * np.pi / 3
    tour = gsa.Tour(np.abs(np.exp(1j * angles)[:, None] - np.exp(1j * angles)))
    assert gsa.minimize(tour, n_steps=8).fun == pytest.approx(6)
    tour.distances[0, 1] = tour.distances[1, 0] = 100
    assert gsa.minimize(tour, n_steps=8).fun == pytest.approx(4 + 2 * 3**0.5)


@pytest.mark.parametrize("draw", [random.randrange, np.random.randint, np.random.default_rng(0).integers])
def test_a_move_that_ignores_its_key_is_refused(draw):
    with pytest.raises(ValueError, match="Draw from its key"):
        gsa.minimize(jnp.sum, x0=np.arange(500), move=lambda key, state: state.at[draw(500)].add(-1))


def test_time_stamps_in_float32_are_warned_of():
    times = 1.7e9 + np.linspace(0, 500, 50)
    with pytest.warns(RuntimeWarning, match="rounds to multiples of 128.*x64"):
        gsa.Annealer(lambda x: jnp.sum((times - x[0]) ** 2), [(1.7e9, 1.8e9)])


def test_bounds_in_scipys_order_are_named_when_the_fit_ends_on_one():
    with pytest.warns(UserWarning, match="read as .*pairs.*SciPy"):
        result = gsa.least_squares(lambda p: p - np.float32([2.5, 1.3]), ([0, 1], [3, 5]), n_steps=1)
    np.testing.assert_array_equal(result.x, [1, 3])


def test_a_ref_is_refused_by_name():
    goal = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="new_ref"):
        gsa.minimize(lambda x: jnp.sum((x - goal[...]) ** 2), BOUNDS)


def test_an_exit_in_a_thread_is_not_lost():
    with pytest.raises(SystemExit, match="3"):
        gsa.minimize(gsa.host_function(lambda x: sys.exit(3), workers=2), [(0, 1)], polish=False, **BRIEF)


SCRIPT = """
import gsa_jax as gsa

GOAL = 0

class Rig:
    offset = 0

def distance(x):
    return abs(x[0] - GOAL - Rig.offset)

def solve():
    options = {"method": gsa.GSA(initial_temp=1.0), "n_steps": 100, "polish": False}
    result = gsa.minimize(gsa.host_function(distance, workers=2), [(-5, 5)], **options)
    print(round(float(result.x[0])), result.success, "Workers import" in result.message)

if __name__ == "__main__":
    GOAL = 3
    solve()
    Rig.offset = 1
    solve()
"""


@pytest.mark.slow
def test_workers_see_the_scripts_globals_or_the_run_fails(python, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert python(tmp_path / "script.py").splitlines() == ["3 True False", "3 False True"]


def test_a_script_from_standard_input_runs_on_threads():
    done = subprocess.run([sys.executable, "-"], input=SCRIPT, capture_output=True, text=True, timeout=200)
    assert done.stdout.splitlines() == ["3 True False", "4 True False"], done.stderr


def test_a_state_from_other_args_is_scored_again():
    def annealer(goal):
        return gsa.Annealer(
            lambda x, goal: jnp.sum((x - goal) ** 2), BOUNDS, args=(goal,), n_chains=16, polish=False
        )

    state, _ = jax.lax.scan(lambda state, _: annealer(1.0).step(state), annealer(1.0).init(0), length=30)
    result = annealer(4.0).result(state)
    assert result.fun == pytest.approx(float(jnp.sum((result.x - 4) ** 2)))
    np.testing.assert_allclose(result.chains.fun, jnp.sum((result.chains.x - 4) ** 2, axis=1), rtol=1e-3)


def test_the_kind_of_random_bits_is_part_of_a_program():
    def goal():
        return jax.lax.scan(
            lambda _, key: (0, jax.random.uniform(key)), 0, jax.random.split(jax.random.key(0))
        )[1]

    for is_partitionable in True, False:
        with jax.threefry_partitionable(is_partitionable):
            result = gsa.minimize(lambda x: jnp.sum((x - goal()) ** 2), BOUNDS, **BRIEF)
            np.testing.assert_allclose(result.x, goal(), atol=1e-4)


def test_a_callback_needs_no_word_on_vmap():
    def distance(x):
        return jax.pure_callback(lambda x: np.sum((x - 1) ** 2), jax.ShapeDtypeStruct((), x.dtype), x)

    def in_a_loop(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + jax.jit(distance)(x), 0.0)

    np.testing.assert_allclose(gsa.minimize(in_a_loop, BOUNDS, **BRIEF).x, 1, atol=1e-2)


@pytest.mark.parametrize(
    "options", [{}, {"method": gsa.GSA(), "n_chains": 256, "n_steps": 5}], ids=["default", "gsa"]
)
def test_a_large_share_of_undefined_points_is_told(options):
    def solve(edge):
        def fun(x):
            return jnp.where(x[0] < edge, jnp.nan, jnp.sum((x - 3) ** 2))

        return gsa.minimize(fun, BOUNDS, **options)

    percentage = re.search(r"undefined .* at (\d+)% of", solve(edge=2.0).message)[1]
    assert int(percentage) == pytest.approx(70, abs=10)
    assert "undefined" not in solve(edge=-4.5).message
