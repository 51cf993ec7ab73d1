"""The descents with no islands: for `relax=True`, and for a fit that may be one of thousands."""

import dataclasses

import jax
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._continuous.descents.agreement import first_advice, weigh
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._continuous.pair import Pair
from gsa_jax._continuous.placing import first_positions
from gsa_jax._core.method import Method
from gsa_jax._core.polish import Polish
from gsa_jax._core.rules import Rules
from gsa_jax._core.search import Search
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Report, Run, Survey, Turn
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DescentsAlone(Method):
    descents: Descents
    own_polish: Polish | None  # The user's optimizer. Without one, the descents finish what they are doing.
    has_polish: bool = static_field()  # If not, the run ends with no polish of either kind.
    fewest_descents: int = static_field()  # That the chains begin after their first, on average.
    caution: float = static_field()

    @property
    def searches(self) -> tuple[Search, ...]:
        return (self.descents,) if self.own_polish is None else (self.descents, self.own_polish)

    @property
    def polish_search(self) -> int | None:
        return len(self.searches) - 1 if self.has_polish else None

    @property
    def n_minima(self) -> int:
        return self.descents.n_minima

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return first_positions(problem, stream, known)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Pair:
        return Pair(descents=self.descents.first_memory(problem, position, known))

    def summarize(self, block: Block) -> Pair:
        return Pair(descents=self.descents.summarize(block))

    def first_turn(self, solver: Solver) -> Turn:
        notes = Pair(descents=first_advice(solver.problem))
        return Turn(search=np.int32(0), n_steps=np.int32(1), notes=notes)

    def next_turn(self, solver: Solver, rules: Rules, run: Run, summary: Pair) -> Turn:
        agreement = weigh(solver.problem, run, summary.descents)
        evidence = agreement.evidence
        has_descended = summary.descents.n_descents.mean() >= self.fewest_descents
        return Turn(
            search=np.int32(0),
            n_steps=np.int32(solver.sizes.longest_gap),
            n_agreeing=evidence.n_agreeing,
            has_converged=has_descended & evidence.is_conclusive(solver.n_blocks, self.caution),
            notes=Pair(descents=agreement.advice),
        )

    def surveyed(self, run: Run, report: Report) -> Survey:
        return report.summary.descents.survey

    def polish_reserve(self, solver: Solver, max_evals: int) -> int:
        return 0 if self.own_polish is None else self.own_polish.reserve(solver, max_evals)

    def is_polished(self, summary: Pair) -> AnyArray:
        return summary.descents.is_finished.all()
