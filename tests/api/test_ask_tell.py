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
