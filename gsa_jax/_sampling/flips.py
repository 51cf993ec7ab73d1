"""Population annealing on spins, by Metropolis's sweeps."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray
from gsa_jax._core.chains import Points
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Step, Stepped
from gsa_jax._core.state import Block
from gsa_jax._discrete.neighbourhood import ModelProblem
from gsa_jax._discrete.spins.walk import random_bits
from gsa_jax._problem.problem import Problem
from gsa_jax._sampling.kernel import PopulationAnnealing
from gsa_jax._tsallis.special import quick_log
from gsa_jax._tsallis.stream import Stream, Use

# Of the flips, which are left out. Else a hot sweep would flip every spin, and change nothing.
_IDLE_SHARE = 1 / 8


def _rises(stream: Stream, temperature: jax.Array, first_row: AnyArray, count: int) -> jax.Array:
    """Eq. 5 at q_accept = 1, for `count` flips of each chain."""
    uniform = stream.from_row(first_row).uniform(count, jnp.float32, Use.ACCEPTANCE) * (1 / (1 - _IDLE_SHARE))
    return jnp.where(uniform < 1, -temperature * quick_log(uniform), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweeps(PopulationAnnealing):
    n_sweeps: int = jax.tree.static()

    spread = 0.18  # A sweep is cheap, and forgets much.

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return random_bits(problem.box.dim, stream)

    def working_bytes(self, ensemble: Ensemble) -> int:
        assert isinstance(ensemble.problem, ModelProblem)
        return ensemble.width * ensemble.problem.model.sweep_bytes(n_sweeps=1)

    def draw(self, step: Step) -> tuple[Block, jax.Array]:
        """The thresholds are drawn as they are needed, since there are too many to keep."""
        block = self.resampled(step)
        return block, block.chains.current.position

    def walk(self, step: Step, bits: jax.Array) -> Points:
        problem = step.problem
        rises = functools.partial(_rises, step.stream(), 1 / step.stage.notes[self.name].beta)
        bits = problem.model.exact_sweeps(problem, bits, rises, self.n_sweeps)
        return Points(bits, problem.evaluate(bits))

    def learn(self, step: Step, moved: Points) -> Stepped:
        return self.measured(step, step.drawn, moved, evals=self.n_sweeps * step.problem.box.dim)
