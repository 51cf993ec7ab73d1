"""A method of one file gets all that the others have. This one tries a uniform point in every step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gsa_jax as gsa
from gsa_jax._continuous.descents.polish import last_polish
from gsa_jax._core.chains import Points, Walked, offer
from gsa_jax._core.ensemble import Sizes
from gsa_jax._core.kernel import Proposer
from gsa_jax._core.options import Method
from gsa_jax._core.solver import compose
from gsa_jax._tsallis.stream import Use


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UniformTrials(Proposer):
    def draw(self, step):
        box = step.problem.box
        chains = step.block.chains
        uniform = step.stream().uniform(box.dim, box.dtype, Use.PLACE)
        return step.or_starts(box.from_unit(uniform, fallback=chains.current.position)), chains

    def propose(self, step, chains, move):
        return chains, step.drawn

    def observe(self, step, chains, move, found):
        return offer(chains, Points(step.drawn, found), rise=0)

    def learn(self, step, offered):
        chains, acceptance = offered
        return step.ended(Walked(chains, acceptance, evals=1))


@dataclasses.dataclass(frozen=True)
class RandomSearch(Method):
    def _solver(self, job, tuning):
        ensemble = job.ensemble(Sizes(default_chains=256, default_steps=9, block_width=128))
        return compose(ensemble, UniformTrials(), polish=last_polish(job, ensemble, tuning.optimizer))


def run(fun=lambda x: x[0], **options):
    return gsa.minimize(fun, [(0, 1)], method=RandomSearch(), **{"n_chains": 256, "polish": False} | options)


def test_each_chain_ends_at_the_least_of_ten_uniform_numbers():
    result = run()
    assert result.nfev == 10 * 256
    assert scipy.stats.kstest(result.chains.fun, scipy.stats.beta(1, 10).cdf).pvalue > 1e-4


def test_it_is_the_same_under_jit_and_after_a_checkpoint(tmp_path):
    plain = run().chains.fun
    np.testing.assert_allclose(jax.jit(lambda: run().chains.fun)(), plain, rtol=1e-6)
    assert run(checkpoint=tmp_path / "run.npz", callback=lambda snapshot: snapshot.step == 4).nit == 4
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run.npz").chains.fun, plain)


def test_it_is_the_same_on_the_host():
    np.testing.assert_allclose(run(gsa.host_function(lambda x: x[0])).chains.fun, run().chains.fun, rtol=1e-6)


def test_it_keeps_x0_and_is_polished():
    def bowl(x):
        return jnp.sum((x - 0.25) ** 2)

    assert run(bowl, x0=[0.25]).fun == 0
    assert run(bowl, polish=True).x == pytest.approx(0.25, abs=1e-6)
