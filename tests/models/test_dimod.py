import unittest

import dimod
import dimod.testing
import pytest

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
