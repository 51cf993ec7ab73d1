import unittest

import dimod
import dimod.testing
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from benchmarks import penalties
from gsa_jax.dimod import GSASampler


@dimod.testing.load_sampler_bqm_tests(GSASampler)
class TestDimodsOwnCases(unittest.TestCase):
    def test_api(self):
        dimod.testing.assert_sampler_api(GSASampler())


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_the_first_sample_is_the_exact_solvers(vartype):
    bqm = dimod.generators.gnp_random_bqm(list("abcdefghijkl"), 0.5, vartype, random_state=0)
    bqm.scale(-1)
    start = dict.fromkeys(bqm.variables, 1)
    samples = GSASampler().sample(bqm, num_reads=5, num_sweeps=100, seed=0, initial_states=start)
    assert (len(samples), samples.first.sample) == (5, dimod.ExactSolver().sample(bqm).first.sample)


GLASS = dimod.generators.ran_r(1, 30, seed=0)


def test_an_assignment_with_penalties_reaches_its_optimum():
    costs = np.random.default_rng(0).integers(1, 100, (8, 8))
    bqm = dimod.BQM(np.diag(costs.ravel()) + 100 * penalties.permutation(8), "BINARY")
    samples = GSASampler().sample(bqm, num_reads=64, num_sweeps=1000, seed=0)
    assert samples.first.energy + 1600 == costs[linear_sum_assignment(costs)].sum() == 150


def test_reads_at_one_temperature_are_independent_draws_from_boltzmanns_law():
    bqm = dimod.generators.ran_r(2, 4, seed=1)
    bqm.add_linear(0, 0.5)
    exact = dimod.ExactSolver().sample(bqm).record.energy
    energies = (
        GSASampler().sample(bqm, beta_range=(0.3, 0.3), num_reads=4000, num_sweeps=30, seed=0).record.energy
    )
    weights = np.exp(-0.3 * exact) / np.exp(-0.3 * exact).sum()
    for level in np.unique(exact):
        assert np.mean(energies == level) == pytest.approx(weights[exact == level].sum(), abs=0.025)
    assert abs(np.corrcoef(energies[1:], energies[:-1])[0, 1]) < 0.05


def test_a_read_does_not_depend_on_how_many_there_are():
    few, many = (GSASampler().sample(GLASS, num_reads=count, num_sweeps=2, seed=0) for count in (10, 100))
    np.testing.assert_array_equal(few.record.sample, many.record.sample[:10])
    assert len(GSASampler().sample(GLASS, num_reads=10, max_evals=1000, seed=0).aggregate()) == 10


def test_initial_states_of_either_vartype_are_kept_by_no_sweeps():
    bits = np.random.default_rng(0).integers(0, 2, (5, 30))
    samples = GSASampler().sample(GLASS, initial_states=(bits, list(GLASS.variables)), num_sweeps=0)
    np.testing.assert_array_equal(samples.record.sample, 2 * bits - 1)
    assert len(GSASampler().sample(GLASS, initial_states=[], num_sweeps=1)) == 1
    assert set(samples.info["timing"]) == {"preprocessing_ns", "sampling_ns", "postprocessing_ns"}


def test_a_custom_schedule_and_an_interruption_are_honoured():
    options = {"num_reads": 200, "beta_schedule_type": "custom", "seed": 0}
    hot = GSASampler().sample(GLASS, beta_schedule=[9, 0.05], **options)
    cold = GSASampler().sample(GLASS, beta_schedule=[0, 9], num_sweeps_per_beta=3, **options)
    assert hot.record.energy.mean() > cold.record.energy.mean() + 10
    answers = iter([False, False, True])
    assert (
        len(GSASampler().sample(GLASS, num_reads=500, num_sweeps=10, interrupt_function=answers.__next__))
        == 3
    )


def test_it_works_inside_a_composite():
    samples = dimod.TruncateComposite(dimod.TrackingComposite(GSASampler()), 2).sample(GLASS, num_reads=5)
    assert len(samples) == 2
    dimod.testing.assert_sampleset_energies(samples, GLASS)


@pytest.mark.parametrize(
    "options",
    [{"num_sweeps": -1}, {"beta_range": (0, 1)}, {"beta_schedule": [1]}, {"beta_schedule_type": "cubic"}],
    ids=str,
)
def test_a_mistake_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GSASampler().sample(GLASS, **options)


def test_a_seed_may_be_one_of_numpys_integers():
    first, second = (GSASampler().sample(GLASS, num_sweeps=2, seed=seed) for seed in (np.int32(1), 1))
    np.testing.assert_array_equal(first.record.sample, second.record.sample)
