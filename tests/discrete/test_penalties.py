"""Spin models with penalties, strong couplings and domain walls, and orders with forbidden pairs."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import gsa_jax as gsa
from benchmarks import penalties
from gsa_jax._discrete.spins.dense import DenseSpins

RNG = np.random.default_rng(0)


@pytest.mark.long_search
def test_an_assignment_reaches_the_optimum_of_the_hungarian_method():
    """Without the turns of tabu search, most keys miss it."""
    costs = np.random.default_rng(1).integers(1, 100, (16, 16))
    model = gsa.QUBO(np.diag(costs.ravel()) + 100 * penalties.permutation(16))
    for key in range(4):
        assert gsa.minimize(model, key=key).fun + 3200 == costs[linear_sum_assignment(costs)].sum()


@pytest.mark.long_search
def test_a_knapsack_that_float32_cannot_hold_is_solved_as_with_x64():
    model = gsa.QUBO(penalties.knapsack(np.random.default_rng(0), 10))
    plain = gsa.minimize(model)
    with jax.enable_x64(True):
        assert plain.fun == gsa.minimize(model).fun
    bits = (np.arange(2**model.size)[:, None] >> np.arange(model.size) & 1).astype(float)
    assert plain.fun == np.einsum("mi,mi->m", bits @ model._matrix, bits).min()
    with pytest.warns(RuntimeWarning, match="float32 cannot hold.*x64"):
        traced = jax.jit(lambda key: gsa.minimize(model, key=key, polish=False))(jax.random.key(0))
    assert traced.status != gsa.Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 60, 200])
def test_the_domain_walls_of_a_cycle_meet(size):
    assert gsa.minimize(gsa.MaxCut(nx.cycle_graph(size)), polish=False, n_steps=200).fun == -size


def test_a_window_of_dense_spins_never_goes_uphill_at_zero_temperature():
    size = 400
    couplings = np.float32(1 - np.eye(size))  # All want to flip at once, and only half should.
    model = DenseSpins(couplings, np.zeros(size, np.float32), np.float32(0))
    sweep = jax.jit(lambda bits: model.sweeps(None, bits, model.downhill(1)))
    bits = np.ones((size, 1), np.int8)
    counts = []
    for _ in range(12):
        bits = sweep(bits)
        counts.append(int(bits.sum()))
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] == size // 2


@pytest.mark.long_search
def test_chains_of_a_large_lattice_take_over_each_others_better_parts():
    graph = nx.grid_2d_graph(48, 48, periodic=True)
    model = gsa.Ising({edge: RNG.choice([-1, 1]) for edge in graph.edges})
    result = gsa.minimize(model, n_steps=200, history=True)
    assert result.fun == model(result.x) < result.history.best[-1]


def test_dicts_and_graphs_name_their_variables():
    ising = gsa.Ising({("a", ("b", 1)): 2.0}, {"a": 0.5, None: -1})
    assert dict(zip(ising.labels, gsa.minimize(ising).x.tolist(), strict=True)) == {
        "a": -1,
        ("b", 1): 1,
        None: 1,
    }
    graph = nx.MultiGraph([("x", "y"), ("y", "x", {"weight": 2.5}), ("y", "z"), ("z", "z")])
    graph.add_node("alone")
    model = gsa.MaxCut(graph)
    assert (model.labels, model([0, 1, 0, 0]), model([0, 1, 1, 1])) == (["x", "y", "z", "alone"], -4.5, -3.5)
    assert gsa.QUBO({(1, 0): 2, (0, 1): 3, (0, 0): -1})([1, 1]) == 4
    assert gsa.QUBO(np.eye(2)).labels == [0, 1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gsa.QUBO({"a": 1}), "pairs of labels.*'a'"),
        (lambda: gsa.QUBO({("a", "b"): np.nan}), r"nan at \('a', 'b'\)"),
        (lambda: gsa.QUBO({}), "empty"),
        (lambda: gsa.Ising(np.eye(2), {"a": 1}), "names 'a'"),
        (lambda: gsa.MaxCut(nx.DiGraph([(0, 1)])), "undirected"),
        (lambda: gsa.Tour([[0, np.nan], [1, 0]]), "inf for a forbidden edge"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("forbidden", [np.inf, 1e9])
def test_a_tour_avoids_its_forbidden_edges(forbidden):
    rng = np.random.default_rng(0)
    distances = np.triu(np.where(rng.random((9, 9)) < 0.4, forbidden, rng.integers(400, 600, (9, 9))), 1)
    distances += distances.T
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, 9))])
    shortest = distances[orders, np.roll(orders, 1, axis=1)].sum(axis=1).min()
    assert gsa.minimize(gsa.Tour(distances)).fun == shortest < 1e9


def test_with_no_tour_possible_there_is_no_success():
    distances = np.ones((9, 9))
    distances[0, 2:] = distances[2:, 0] = np.inf
    result = gsa.minimize(gsa.Tour(distances))
    assert (result.success, "forbidden edges" in result.message) == (False, True)


@pytest.mark.long_search
def test_an_order_avoids_its_forbidden_pairs():
    rng = np.random.default_rng(0)
    costs = np.where(rng.random((30, 30)) < 0.5, np.inf, rng.integers(1, 100, (30, 30)))
    result = gsa.minimize(lambda order: jnp.asarray(costs)[np.arange(30), order].sum(), gsa.Permutation(30))
    assert (
        result.fun == costs[np.arange(30), result.x].sum() < 1.1 * costs[linear_sum_assignment(costs)].sum()
    )
