"""What every last polish shares: which of a block's chains it starts from, its budget, and what it keeps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, power_of_two_below, select
from gsa_jax._core.chains import Points, best_distinct
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Kernel, Step, Stepped
from gsa_jax._hardware import Width

POLISH_ITERATIONS = 1000  # The most that a last polish takes.
MOST_STARTS = 16  # In each block. On a cheap objective, several take no longer than one.
_FEW_STARTS = 4  # In each block, if the objective is costly or the blocks are many.
_CHAINS_PER_START = 4  # A block polishes at most one in this many of its chains.
_CHEAP = 2**14  # The most operations in one evaluation of a cheap objective.
_FEW_BLOCKS = 16  # With more blocks than this, each gets only a few starts.
_ITERATIONS_WANTED = 200  # A budget pays for this many iterations before it pays for more starts.
_SLOWDOWN = 8  # An evaluation of a few points, with slopes, against one of a whole block.


class Refined(NamedTuple):
    """What a polish gives."""

    points: Points  # The best one evaluated from each start. The worst score, if the budget allowed none.
    is_minimum: AnyArray  # The descent ended by itself, at a minimum.
    evals: AnyArray  # Summed over the starts.
    grads: AnyArray  # How many of the evaluations came with a gradient.


def count_starts(ensemble: Ensemble, budget: int, *, iteration_cost: int, operations: int) -> int:
    """How many points each block polishes, if an iteration takes so many evaluations and operations."""
    is_cheap = operations <= _CHEAP and ensemble.n_blocks <= _FEW_BLOCKS
    count = min(ensemble.width // _CHAINS_PER_START, MOST_STARTS if is_cheap else _FEW_STARTS)
    affordable = budget // (_ITERATIONS_WANTED * ensemble.n_blocks * iteration_cost)
    return power_of_two_below(min(count, affordable))


@dataclasses.dataclass(frozen=True)
class Polish(Kernel):
    """Its one step is a whole descent from each of a few chains' best points."""

    n_starts: int = jax.tree.static()
    iteration_cost: int = jax.tree.static()

    program_width = Width.NARROW
    has_records = False

    @property
    def n_minima(self) -> int:
        return MOST_STARTS

    def polish_slowdown(self, ensemble: Ensemble) -> float:
        return min(_SLOWDOWN, ensemble.width / self.n_starts)

    def polish_reserve(self, ensemble: Ensemble, max_evals: int) -> int:
        """A twentieth of the budget, or up to half of a small one."""
        whole_polish = POLISH_ITERATIONS * self.iteration_cost * self.n_starts * ensemble.n_blocks
        brief_polish = min(max_evals // 2, whole_polish // 50)
        return min(whole_polish, max(max_evals // 20, brief_polish))

    def budget(self, step: Step) -> jax.Array:
        """The evaluations that each start may spend."""
        most = min(POLISH_ITERATIONS * self.iteration_cost, 2**30)  # It must fit an int32.
        return jnp.minimum(step.stage.budget // self.n_starts, most)

    def draw(self, step: Step) -> tuple[jax.Array, Any]:
        """The chains whose best points are polished, and those points."""
        best = step.block.chains.best
        sources = best_distinct(step.problem.box, best, self.n_starts)
        return sources, best.position[:, sources]

    def learn(self, step: Step, refined: Any) -> Stepped:
        """Each polished point goes to the chain that it came from."""
        block = step.block
        best = block.chains.best.or_better_at(step.drawn, refined.points)
        found = refined.points.score
        ends = Points(refined.points.position, select(refined.is_minimum, found, found.worst()))
        minima = block.minima.or_better_at(slice(self.n_starts), ends)
        block = block._replace(chains=block.chains._replace(best=best), minima=minima)
        return Stepped(block, self.energies(block), refined.evals, refined.grads)
