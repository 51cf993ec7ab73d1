import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gsa_jax as gsa

RNG = np.random.default_rng(0)
ORDERS = np.array([(0, *rest) for rest in itertools.permutations(range(1, 8))])


def lengths(distances, orders):
    return distances[orders, np.roll(orders, -1, axis=-1)].sum(axis=-1)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_small_tour_is_the_shortest_of_all(is_symmetric):
    for distances in RNG.integers(1, 10**6, (5, 8, 8)):
        distances = distances + is_symmetric * distances.T
        result = gsa.minimize(gsa.Tour(distances))
        assert sorted(result.x.tolist()) == list(range(8))
        assert result.fun == lengths(distances, np.asarray(result.x)) == lengths(distances, ORDERS).min()


def test_two_cities_are_a_tour():
    assert gsa.minimize(gsa.Tour([[0, 2], [3, 0]]), n_steps=1).fun == 5


@pytest.mark.parametrize(("name", "optimum"), [("berlin52.tsp", 7542), ("ftv35.atsp", 1473)])
def test_tsplib_optima_are_reached(name, optimum, data):
    assert gsa.minimize(gsa.Tour.read(data / "tsplib" / name), target=optimum).fun == optimum


def test_the_polish_leaves_no_crossing(data):
    tour = gsa.Tour.read(data / "tsplib" / "berlin52.tsp")
    order, d = np.asarray(gsa.minimize(tour, n_steps=1).x), tour.distances
    after = np.roll(order, -1)
    gains = d[order, after][:, None] + d[order, after] - d[np.ix_(order, order)] - d[np.ix_(after, after)]
    assert np.triu(gains, 1).max() <= 0


def test_an_assignment_is_the_hungarian_methods():
    costs = RNG.integers(0, 100, (12, 12))
    result = gsa.minimize(
        lambda order, costs: costs[jnp.arange(12), order].sum(), gsa.Permutation(12), args=(costs,)
    )
    assert result.fun == costs[scipy.optimize.linear_sum_assignment(costs)].sum()


def test_a_move_of_ones_own_fills_a_knapsack():
    values, weights = RNG.integers(1, 30, (2, 12))

    def toggle(key, state):
        item = jax.random.randint(key, (), 0, 12)
        return {"taken": state["taken"].at[item].set(~state["taken"][item]), "moves": state["moves"] + 1}

    fits = gsa.Constraint(lambda state: state["taken"] @ weights, upper=70)
    start = {"taken": np.zeros(12, bool), "moves": 0}
    result = gsa.minimize(lambda state: -(state["taken"] @ values), x0=start, move=toggle, constraints=fits)
    every = np.array(list(itertools.product([0, 1], repeat=12)))
    assert result.fun == -(result.x["taken"] @ values) == -(every @ values)[every @ weights <= 70].max()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": gsa.Permutation(3), "x0": [0, 1, 1]}, "each of 0 to 2 once"),
        ({"move": lambda key, x: x}, "x0 or starts"),
        ({"move": lambda key, x: x[1:], "x0": np.zeros(3)}, "What move returns"),
    ],
)
def test_mistakes_name_their_cause(options, words):
    with pytest.raises(ValueError, match=words):
        gsa.minimize(jnp.sum, **options)


def shortest_by_enumeration(distances):
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, len(distances)))])
    return distances[orders, np.roll(orders, -1, axis=1)].sum(axis=1).min()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tour_that_float32_cannot_measure_is_solved_in_float64(seed):
    extras = np.random.default_rng(seed).integers(0, 50, (8, 8))
    is_crossing = np.arange(8)[:, None] // 4 != np.arange(8) // 4
    for distances in 10**9 + extras, 10**9 * is_crossing + extras + extras.T, 1e-50 * extras, 1e50 * extras:
        result = gsa.minimize(gsa.Tour(distances))
        assert result.fun == pytest.approx(shortest_by_enumeration(distances), rel=1e-14, abs=0)
