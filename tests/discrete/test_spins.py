import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import gsa_jax as gsa

RNG = np.random.default_rng(0)
MATRIX, FIELDS = RNG.normal(size=(12, 12)), RNG.normal(size=12)
BITS = np.array(list(itertools.product([0, 1], repeat=12)))


def quadratic(points, matrix):
    return np.einsum("mi,ij,mj->m", points, matrix, points)


def cuts(points, upper):
    return np.einsum("mij,ij->m", points[:, :, None] != points[:, None], upper)


def ring(weights):
    sites = np.arange(len(weights))
    return scipy.sparse.coo_array((weights, (sites, np.roll(sites, -1))))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix], ids=["dense", "sparse"])
def test_each_model_has_the_ground_state_of_its_formula(form):
    upper, spins = np.triu(MATRIX, 1), 2 * BITS - 1
    cases = [
        (gsa.Ising(form(MATRIX), FIELDS), quadratic(spins, MATRIX) + spins @ FIELDS),
        (gsa.QUBO(form(MATRIX)), quadratic(BITS, MATRIX)),
        *((gsa.MaxCut(form(graph)), -cuts(BITS, upper)) for graph in (upper, upper.T, upper + upper.T)),
    ]
    for model, energies in cases:
        result = gsa.minimize(model)
        assert result.fun == model(result.x) == pytest.approx(energies.min(), rel=1e-12)
        assert result.status == gsa.Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("is_whole", [True, False])
def test_a_sparse_ring_reaches_its_closed_form_and_new_couplings_compile_nothing(is_whole, compilations):
    counts = []
    for _ in range(2):
        weights = RNG.choice([-1, 1], 100) * (RNG.integers(1, 9, 100) if is_whole else RNG.uniform(1, 2, 100))
        is_frustrated = np.prod(-np.sign(weights)) < 0
        result = gsa.minimize(gsa.Ising(ring(weights)), n_steps=200)
        assert result.fun == pytest.approx(2 * is_frustrated * np.abs(weights).min() - np.abs(weights).sum())
        counts.append(len(compilations))
    assert counts[0] == counts[1]


def test_a_hub_joined_to_every_spin_ends_in_a_local_minimum():
    size = 3000
    star = scipy.sparse.coo_array(
        (RNG.normal(size=size), (np.zeros(size, int), np.arange(size))), (size, size)
    )
    couplings, fields = (star + ring(RNG.normal(size=size))).tocsr(), RNG.normal(size=size)
    result = gsa.minimize(gsa.Ising(couplings, fields), n_steps=4, n_chains=8)
    s, both = np.asarray(result.x), couplings + couplings.T
    assert result.fun == pytest.approx(s @ couplings @ s + fields @ s)
    assert (-2 * s * (both @ s - both.diagonal() * s + fields) > -1e-4).all()


def test_gsa_at_a_steady_temperature_has_boltzmanns_mean():
    model = gsa.Ising(scipy.sparse.coo_array((200, 200)), np.ones(200))
    result = gsa.minimize(model, method=gsa.GSA.classical(12.0), n_steps=60, history=True, polish=False)
    temperature = 12 * np.log(2) / np.log(np.arange(2, 62))
    np.testing.assert_allclose(result.history.temperature, temperature, rtol=1e-5)
    assert np.mean(result.history.mean[30:]) == pytest.approx(
        np.mean(-200 * np.tanh(1 / temperature[30:])), rel=0.02
    )


def test_large_whole_weights_are_exact_in_float32():
    model = gsa.QUBO(np.diag([-(2**40) - 1, -(2**39), *[2**38] * 10]))
    assert gsa.minimize(model).fun == -(2**40) - 1 - 2**39


@pytest.mark.slow
def test_it_runs_under_vmap():
    matrices = RNG.normal(size=(3, 12, 12))
    results = jax.vmap(lambda matrix: gsa.minimize(gsa.QUBO(matrix), n_steps=12, polish=False))(matrices)
    np.testing.assert_allclose(results.fun, [quadratic(BITS, matrix).min() for matrix in matrices], rtol=1e-5)


def test_minima_are_local_and_survive_a_file(tmp_path):
    model = gsa.Ising(MATRIX, FIELDS)
    gsa.minimize(model, method=gsa.GSA(initial_temp=0.01), n_steps=1).save(tmp_path / "spins.npz")
    minima = gsa.Result.load(tmp_path / "spins.npz").minima()
    assert len({found.x.tobytes() for found in minima}) == len(minima) > 1
    for found in minima:
        assert found.fun == pytest.approx(model(found.x), rel=1e-12)
        assert found.fun < min(map(model, found.x * (1 - 2 * np.eye(12))))


@pytest.mark.long_search
def test_g11_reaches_its_best_known_cut(data):
    assert gsa.minimize(gsa.MaxCut.read(data / "gset" / "G11.txt"), target=-564, max_evals=1e10).fun == -564


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gsa.Ising(np.ones((2, 3))), "square"),
        (lambda: gsa.Ising([[0, np.nan], [0, 0]]), r"finite.*\[0, 1\]"),
        (lambda: gsa.Ising(MATRIX, [1, 2]), "fields"),
        (lambda: gsa.MaxCut(MATRIX), "symmetric or triangular"),
        (lambda: gsa.QUBO(scipy.sparse.coo_array((10**9, 10**9))), "too many spins"),
        (lambda: gsa.minimize(gsa.Ising(MATRIX), x0=BITS[0]), "only -1 and 1"),
        (lambda: gsa.minimize(gsa.QUBO(MATRIX), [(0, 1)] * 12), "bounds cannot be used with QUBO"),
        (lambda: gsa.minimize(gsa.QUBO(MATRIX), constraints=gsa.Constraint(sum, 1)), "penalty"),
        (lambda: gsa.minimize(gsa.QUBO(MATRIX), method=gsa.Population(relax=True)), "relax"),
    ],
)
def test_mistakes_name_their_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", [gsa.QUBO, lambda matrix: gsa.Ising(matrix, np.sqrt(np.arange(300)))])
def test_a_points_value_has_the_same_bits_in_any_batch(kind, form):
    rng = np.random.default_rng(1)
    model = kind(form(rng.normal(size=(300, 300))))
    points = rng.integers(0, 2, (300, 37)).T
    assert model._values(points).tolist() == [model(point) for point in points]


@pytest.mark.parametrize("unit", [1e-50, 1e-25, 1e25, 1e50])
def test_a_model_in_any_units_has_the_same_ground_state(unit):
    matrix = np.random.default_rng(0).normal(size=(12, 12))
    states = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    lowest = states[np.sum(states @ matrix * states, axis=1).argmin()]
    np.testing.assert_array_equal(gsa.minimize(gsa.QUBO(unit * matrix)).x, lowest)


@pytest.mark.slow
def test_the_lowest_energys_derivative_by_the_fields_is_the_ground_state():
    def lowest(fields):
        return gsa.minimize(gsa.Ising(np.array([[0, 1.0], [0, 0]]), fields)).fun

    assert jax.grad(lowest)(np.array([0.5, 0])).tolist() == [-1, 1]
