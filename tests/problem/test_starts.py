"""`starts=init`: start i is `init(jax.random.fold_in(key, i))`, for every method and kind of problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa

slow = pytest.mark.slow
KEY = jax.random.key(3)


def init(key):
    return jax.random.uniform(key, (2,), minval=-1, maxval=1)


def expected(init, count, key=KEY):
    return jax.vmap(lambda index: init(jax.random.fold_in(key, index)))(np.arange(count))


def bowl(x):
    return jnp.sum(x**2)


def test_the_chains_begin_at_the_draws_of_each_key():
    annealer = gsa.Annealer(bowl, starts=init, n_chains=1500, method=gsa.GSA())
    np.testing.assert_array_equal(annealer.positions(annealer.init(KEY)), expected(init, 1500))
    np.testing.assert_array_equal(annealer.positions(annealer.init(3)), expected(init, 1500))


@slow
@pytest.mark.parametrize("method", [None, gsa.GSA(), gsa.Restarts()], ids=["default", "gsa", "restarts"])
def test_a_call_is_that_from_the_same_starts_as_an_array(method):
    drawn = gsa.minimize(bowl, starts=init, key=KEY, method=method, n_steps=5)
    count = len(gsa.minimize(bowl, x0=jnp.ones(2), method=method, n_steps=5).chains.fun)
    given = gsa.minimize(bowl, starts=expected(init, count), key=KEY, method=method, n_steps=5)
    np.testing.assert_array_equal(drawn.chains.x, given.chains.x)


def test_under_jit_it_follows_a_traced_key():
    def run(key):
        return gsa.minimize(lambda x: 0 * bowl(x), starts=init, key=key, n_chains=5, method=gsa.Restarts())

    np.testing.assert_allclose(jax.jit(run)(KEY).chains.x, expected(init, 5), rtol=1e-6)


def test_constants_counters_and_keys_in_a_point():
    def draw(key, size):
        return {"weights": jax.random.normal(key, (size,)), "gain": 2.0, "count": jnp.int32(7), "key": key}

    def loss(x):
        return bowl(x["weights"] - x["count"]) + (x["gain"] - 3) ** 2

    result = gsa.minimize(loss, starts=functools.partial(draw, size=3), n_chains=6, method=gsa.Restarts())
    np.testing.assert_allclose(result.chains.x["weights"], np.full((6, 3), 7), atol=1e-4)
    np.testing.assert_allclose(result.chains.x["gain"], np.full(6, 3), atol=1e-4)
    assert result.x["count"].shape == ()


def test_spins_and_orders_begin_at_their_draws():
    def spins(key):
        return jax.random.rademacher(key, (9,))

    def order(key):
        return jax.random.permutation(key, 9)

    table = np.random.default_rng(0).uniform(size=(9, 9))

    def first_positions(model, draw):
        annealer = gsa.Annealer(model, starts=draw, n_chains=8, method=gsa.GSA())
        return annealer.positions(annealer.init(KEY))

    def from_city_0(tours):
        return [np.roll(tour, -np.argmin(tour)) for tour in np.asarray(tours)]

    np.testing.assert_array_equal(first_positions(gsa.Ising(np.triu(table, 1)), spins), expected(spins, 8))
    tours = first_positions(gsa.Tour(table), order)
    np.testing.assert_array_equal(from_city_0(tours), from_city_0(expected(order, 8)))


def test_numpy_code_and_host_fits_take_it():
    in_numpy = gsa.minimize(lambda x: np.sum(np.square(x - 0.1)), starts=init, method=gsa.Restarts())
    assert (in_numpy.x.dtype, in_numpy.fun < 1e-20) == (np.float64, True)
    calls = []

    def residuals(x):
        calls.append(x)
        return np.append(x - 0.5, np.ones(1))

    on_host = gsa.least_squares(gsa.host_function(residuals), starts=init, method=gsa.Restarts())
    np.testing.assert_allclose(on_host.x, 0.5, atol=1e-3)
    assert on_host.nfev == len(calls)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": lambda: jnp.ones(2)}, r"starts\(key\)"),
        ({"starts": lambda key: np.random.default_rng().normal(size=2)}, "same point for every key"),
        ({"starts": lambda key: init(jax.random.key(0)), "n_chains": 4}, "same point for every key"),
        ({"starts": lambda key: np.asarray(init(key))}, "cannot trace starts"),
        ({"starts": init, "x0": [0.0, 0.0]}, "not both"),
        ({"starts": init, "bounds": [(0, 1)] * 2}, r"starts\[\d+\] has x\[\d\].*outside its bounds"),
        ({"starts": init, "bounds": [(-1, 1)] * 3}, r"shape \(2,\)"),
        ({"starts": init, "n_chains": 10**12}, "GB of memory"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gsa.minimize(bowl, **{"n_chains": 32} | options)
