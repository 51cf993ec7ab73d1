import pickle

import numpy as np
import pytest
from scipy.optimize import rosen

import gsa_jax as gsa

BOUNDS = [(-2, 2)] * 3
pytestmark = pytest.mark.usefixtures("x64")


def finished(search):
    while not search.done:
        search.tell([rosen(point) for point in search.ask()])
    return search.result()


def assert_same(first, second):
    np.testing.assert_array_equal(first.chains.x, second.chains.x)
    assert (first.fun, first.nfev, first.status) == (second.fun, second.nfev, second.status)


def test_it_is_the_loop_that_minimize_runs():
    result = finished(gsa.AskTell(BOUNDS, max_evals=600, key=1))
    assert_same(result, gsa.minimize(gsa.host_function(rosen), BOUNDS, max_evals=600, key=1))
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_it_can_be_pickled_and_looked_at_between_any_two_calls():
    search, values = gsa.AskTell(BOUNDS, max_evals=150), []
    while not search.done:
        points = search.ask()
        search = pickle.loads(pickle.dumps(search)) if len(values) % 7 == 0 else search
        values += [rosen(point) for point in points]
        search.tell(values[-len(points) :])
        if len(values) % 5 == 0:
            assert (search.result().fun, search.result().nfev) == (min(values), len(values))
    assert_same(pickle.loads(pickle.dumps(search)).result(), finished(gsa.AskTell(BOUNDS, max_evals=150)))


def test_a_checkpoint_carries_it_to_a_new_object(tmp_path):
    options = {"max_evals": 600, "checkpoint": tmp_path / "run.npz"}
    assert finished(gsa.AskTell(BOUNDS, callback=lambda state: state.step >= 3, **options)).nit == 3
    assert_same(finished(gsa.AskTell(BOUNDS, **options)), finished(gsa.AskTell(BOUNDS, max_evals=600)))


def test_a_wrong_tell_loses_nothing():
    search = gsa.AskTell(BOUNDS, max_evals=150)
    with pytest.raises(ValueError, match="one value for each"):
        search.tell([1.0])
    with pytest.raises(TypeError, match="real numbers"):
        search.tell([None] * len(search.ask()))
    assert_same(finished(search), finished(gsa.AskTell(BOUNDS, max_evals=150)))
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


def asked_and_best(error, bounds, key):
    search, asked = gsa.AskTell(bounds, max_evals=100, key=key), []
    while not search.done:
        asked += list(search.ask())
        search.tell([error(point) for point in search.ask()])
    return np.array(asked), search.result().fun


def test_a_small_budget_on_plateaus_is_spent_on_new_points_and_beats_random_search():
    """Like a cross-validated error: it comes in steps, and has a choice, a count and two real settings."""
    lower, upper = np.array([0, 2, -3, -5]), np.array([3, 64, 3, 1])

    def error(point):
        kernel, count, cost, width = point
        return np.round(4 * abs(kernel - 1) + abs(count - 40) / 3 + (cost - 1) ** 2 + 3 * (width + 2) ** 2)

    bounds = gsa.Bounds(lower, upper, integer=np.array([True, True, False, False]))
    runs = [asked_and_best(error, bounds, key) for key in range(20)]
    for asked, _ in runs:
        assert 85 <= len(asked) == len(np.unique(asked, axis=0)) <= 100
        gaps = np.abs(asked[:, None] - asked).max(axis=2)[np.triu_indices(len(asked), 1)]
        assert np.sum(gaps < 1e-5) <= 12  # Three for each descent that finds out that it is on a plateau.

    margin = np.array([0.5, 0.5, 0, 0])  # So that the first and last whole values come up as often.
    points = np.random.default_rng(0).uniform(lower - margin, upper + margin, (200, 100, 4))
    points[..., :2] = points[..., :2].round()
    assert np.mean([best for _, best in runs]) < error(points.T).min(axis=0).mean()


def test_no_descent_creeps_down_stairs_that_are_wider_than_its_differences():
    def stairs(point):
        return np.floor(2000 * point[0]) + np.floor(10 * np.sum(point))

    for key in range(10):
        asked, _ = asked_and_best(stairs, gsa.Bounds(np.zeros(4), np.ones(4)), key)
        gaps = np.abs(asked[1:, None] - asked[:-1]).max(axis=2)
        is_near_an_earlier = np.tril(gaps < 2e-3).any(axis=1)
        assert is_near_an_earlier.mean() < 1 / 3  # One that creeps takes nine tenths.


def test_a_search_ends_when_it_has_asked_for_every_point():
    bounds = gsa.Bounds(np.array([0, 0, 1]), np.array([2, 2, 1]), integer=np.array([True, True, False]))
    asked, best = asked_and_best(np.sum, bounds, key=0)
    assert (len(asked), best) == (9, 1)
