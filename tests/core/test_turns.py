"""How two kernels share a run."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._api.solve import set_up
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Review
from gsa_jax._core.options import Options
from gsa_jax._core.solver import HELPER, Helper, compose
from gsa_jax._core.state import Report
from gsa_jax._core.turns import next_turn
from gsa_jax._problem.source import Objective


class Fixed(NamedTuple):
    """Stands for a kernel whose every review is the same."""

    name: str
    evals_per_step: int
    share: float = 0.0

    def step_cost(self, ensemble):
        return self.evals_per_step

    least_cost = step_cost

    def first_review(self, problem):
        return Review()

    def review(self, *_):
        return Review(n_steps=np.int32(10), share=self.share)


@pytest.mark.parametrize("share", [0.0, 0.1, 0.5, 0.9])
def test_a_helper_gets_its_share_of_the_arithmetic(share):
    problem = gsa.problems.quartic()
    job = set_up(Objective(problem.fun), problem.bounds, Options(n_chains=16))
    ensemble = Ensemble(*(getattr(job.solver, field.name) for field in dataclasses.fields(Ensemble)))
    helper = Helper(Fixed("helper", evals_per_step=30, share=share), cost=7, main_cost=2)
    solver = compose(ensemble, Fixed("main", evals_per_step=100), helper=helper)
    run = solver.first_run(blocks=None, history_length=None)
    work = np.zeros(2)
    for _ in range(400):
        turn = run.turn
        assert turn.is_counted == (turn.kernel != HELPER)
        evals = turn.n_steps * solver.kernels[turn.kernel].evals_per_step
        work[turn.kernel] += evals * solver.costs[turn.kernel]
        run = run._replace(evals=run.evals.plus(evals))
        run = run._replace(turn=next_turn(solver, job.rules(), run, Report(*[None] * len(Report._fields))))
    assert work[HELPER] / work.sum() == pytest.approx(share, abs=0.01)
