"""Samples of spins, against enumeration and Kaufman's formula."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import gsa_jax as gsa
from benchmarks.densities import CRITICAL_TEMPERATURE, lattice_log_z, square_lattice

SIZE = 14
RNG = np.random.default_rng(0)
COUPLINGS = np.triu(RNG.normal(size=(SIZE, SIZE)), 1)
FIELDS = RNG.normal(size=SIZE)
BITS = np.array(list(itertools.product([0, 1], repeat=SIZE)))
SIGNS = 2 * BITS - 1
WEIGHTS = abs(COUPLINGS + COUPLINGS.T)


def quadratic(states, matrix):
    return np.einsum("si,ij,sj->s", states, matrix, states)


# Each model, its states, and their energies.
MODELS = {
    "ising": (gsa.Ising(COUPLINGS, FIELDS), SIGNS, quadratic(SIGNS, COUPLINGS) + SIGNS @ FIELDS),
    "qubo": (gsa.QUBO(COUPLINGS + np.diag(FIELDS)), BITS, quadratic(BITS, COUPLINGS) + BITS @ FIELDS),
    "cut": (gsa.MaxCut(WEIGHTS), BITS, (quadratic(SIGNS, WEIGHTS) - WEIGHTS.sum()) / 4),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("temperature", [0.3, 3])
def test_an_enumerated_glass(name, temperature):
    model, states, energies = MODELS[name]
    samples = gsa.sample(model, temperature=temperature, n_chains=4096)
    exact = scipy.special.logsumexp(-energies / temperature) - SIZE * np.log(2)
    assert samples.success
    assert abs(samples.log_z - exact) < 4 * samples.log_z_error < 0.3

    shares = scipy.special.softmax(-energies / temperature)
    is_up = np.asarray(samples.x) > 0
    np.testing.assert_allclose(
        is_up.T / len(is_up) @ is_up, shares * (states > 0).T @ (states > 0), atol=0.08
    )
    np.testing.assert_allclose(samples.fun, energies[is_up @ 2 ** np.arange(SIZE)[::-1]], atol=1e-4)
    variance = shares @ (energies - shares @ energies) ** 2
    assert samples.path.heat_capacity[-1] == pytest.approx(variance / temperature**2, rel=0.3, abs=0.03)


@pytest.mark.slow
def test_the_basins_of_a_ferromagnet_in_a_field():
    model = gsa.Ising(-np.triu(np.ones((SIZE, SIZE)), 1), np.full(SIZE, 1 / SIZE))
    down, up = gsa.sample(model, temperature=2, n_chains=4096).basins()
    assert (down.x.tolist(), up.x.tolist()) == ([-1] * SIZE, [1] * SIZE)
    assert (down.fun, up.fun) == pytest.approx((-92, -90))
    assert down.weight == pytest.approx(scipy.special.expit(1), abs=0.05)


def test_kaufmans_formula_is_the_sum_over_states():
    signs = 2 * np.array(list(itertools.product([0, 1], repeat=16))).reshape(-1, 4, 4) - 1
    bonds = np.sum(signs * (np.roll(signs, 1, axis=1) + np.roll(signs, 1, axis=2)), axis=(1, 2))
    for beta in 0.2, 0.6:
        assert lattice_log_z(4, beta) == pytest.approx(np.log(np.exp(beta * bonds).mean()))
    assert -lattice_log_z(64, 0.44) / 64**2 - np.log(2) == pytest.approx(-0.928876, abs=1e-6)


@pytest.mark.long_search
def test_a_square_lattice_through_its_transition():
    side = 16
    samples = gsa.sample(square_lattice(side), temperature=2, n_chains=4096)
    path = samples.path
    assert samples.success
    exact = [lattice_log_z(side, 1 / temperature) for temperature in path.temperature.tolist()]
    assert abs(path.log_z - np.array(exact)).max() < 4 * samples.log_z_error < 0.3
    assert path.temperature[path.heat_capacity.argmax()] == pytest.approx(CRITICAL_TEMPERATURE, abs=0.15)


@pytest.mark.long_search
def test_a_long_ring_with_random_bonds():
    size = 301
    bonds = np.random.default_rng(1).normal(size=size)
    sites = np.arange(size)
    samples = gsa.sample(
        gsa.Ising(scipy.sparse.coo_array((bonds, (sites, np.roll(sites, 1))))), n_chains=4096
    )
    exact = np.log(np.cosh(bonds)).sum() + np.log1p(np.prod(-np.tanh(bonds)))
    assert abs(samples.log_z - exact) < 4 * samples.log_z_error < 0.3
