"""The default method for spins: annealing and tabu search in turn, with more for whichever is ahead."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._core.evidence import Evidence
from gsa_jax._core.limits import Limits
from gsa_jax._core.loop import affordable_steps
from gsa_jax._core.method import ChainLayout, Method
from gsa_jax._core.polish import MOST_STARTS, OneSearch, Polish
from gsa_jax._core.rules import Rules
from gsa_jax._core.search import Search
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Run, Turn
from gsa_jax._core.votes import Votes
from gsa_jax._discrete.annealing import Memory, Rounds
from gsa_jax._discrete.spins.crossing import Crossing
from gsa_jax._discrete.spins.prepare import PreparedSpins
from gsa_jax._discrete.spins.tabu import MOST_CHAINS, N_FLIPS, Tabu, Tabus, is_polished
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream

ANNEALING = np.int32(0)
TABU = np.int32(1)

_LEADING = 0.85  # Tabu's share of the work while its best is below the anneal's.
_LEVEL = 0.3  # Its share while the two are level.
_TRAILING = 0.08  # Its share while the anneal is ahead.
_LONGEST_TURN = 256  # Steps of tabu.
_CONFIRMING = 3  # Tabu's agreement counts after this many times the steps that it took to find the incumbent.
_FEWEST_STEPS = 16  # Tabu is used only if max_evals can pay for this many of its steps.
_SCORING_COST = 3  # Operations for each spin that tabu scores.
_FLIP_COST = 10_000  # Operations for each flip of a block's chains, beside the scoring.
_LARGEST_CROSSED = 2**17  # Spins. Beyond, the clusters take more memory than the chains.
_CROSSING_COST = 8  # Sweeps, for each iteration that the last polish is allowed.


class Summary(NamedTuple):
    votes: Votes
    tabu_best: AnyArray
    is_polished: AnyArray


class Notes(NamedTuple):
    horizon: AnyArray  # The step at which the anneal's share of max_evals ends.
    balance: AnyArray  # The steps that tabu is owed.


def _tabu_evidence(run: Run, summary: Summary) -> Evidence:
    """Each chain of tabu search is one round."""
    best = run.incumbent
    is_agreeing = summary.tabu_best <= best.score.value + summary.votes.margin.max()
    has_survived = (run.step >= _CONFIRMING * best.step) & (summary.votes.n_rounds.min() > 0)
    return Evidence(is_agreeing.sum(dtype=np.int32), np.int32(is_agreeing.size), has_survived)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnnealingAndTabu(Method):
    rounds: Rounds
    tabu: Tabu
    cost_ratio: float = static_field()  # Of a step of annealing to one of tabu.

    @property
    def searches(self) -> tuple[Search, ...]:
        return self.rounds, self.tabu

    @property
    def polish_search(self) -> int:
        return int(TABU)

    @property
    def n_minima(self) -> int:
        return self.tabu.n_chains

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return self.rounds.place(problem, stream, known)

    def first_memory(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        tabus = Tabus.start(problem, position[..., : self.tabu.n_chains])
        return self.rounds.first_memory(problem, position, known)._replace(tabus=tabus)

    def summarize(self, block: Block) -> Summary:
        memory = block.memory
        return Summary(memory.votes, memory.tabus.best.score.value, is_polished(block))

    def first_turn(self, solver: Solver) -> Turn:
        return Turn(ANNEALING, n_steps=np.int32(1), notes=Notes(np.int32(MOST_STEPS), np.float32(0)))

    def _tabu_share(self, summary: Summary) -> AnyArray:
        xp = namespace(summary)
        lead = summary.votes.best.min() - summary.tabu_best.min()
        share = xp.where(lead > 0, _LEADING, _TRAILING)
        share = xp.where(abs(lead) <= summary.votes.margin.max(), _LEVEL, share)
        # An anneal shows what it is worth only at its end.
        return xp.where(abs(lead) < np.inf, share, _TRAILING)

    def _horizon(self, solver: Solver, rules: Rules, run: Run, tabu_steps: AnyArray) -> AnyArray:
        """The last step that max_evals pays for, if `tabu_steps` of tabu follow each of annealing."""
        step_cost = self.rounds.step_cost(solver) + tabu_steps * float(self.tabu.step_cost(solver))
        n_left = (rules.annealing_evals.roughly() - run.evals.roughly()) / step_cost
        return run.step + namespace(n_left).minimum(n_left, 2**30).astype(np.int32)

    def next_turn(self, solver: Solver, rules: Rules, run: Run, summary: Summary) -> Turn:
        xp = namespace(run.step)
        share = self._tabu_share(summary)
        tabu_steps = self.cost_ratio * share / (1 - share)
        owed_per_step = xp.where(run.turn.search == TABU, -1, tabu_steps)
        balance = run.turn.notes.balance + run.turn.n_steps * owed_per_step
        n_owed = xp.where(run.step > 1, xp.minimum(balance, _LONGEST_TURN).astype(np.int32), 0)
        n_tabu_steps = xp.minimum(n_owed, affordable_steps(solver, run, TABU, rules.annealing_evals))

        annealing = self.rounds.review(solver, run, summary.votes)
        by_tabu = _tabu_evidence(run, summary)
        has_tabu_converged = by_tabu.is_conclusive(summary.tabu_best.size) & ~self.rounds.is_too_coarse
        is_tabu_next = n_tabu_steps > 0
        search, n_steps = select(is_tabu_next, (TABU, n_tabu_steps), (ANNEALING, annealing.n_steps))
        return Turn(
            search=search,
            n_steps=n_steps,
            is_counted=~is_tabu_next,
            n_agreeing=xp.maximum(annealing.n_agreeing, by_tabu.n_agreeing),
            has_converged=annealing.has_converged | has_tabu_converged,
            notes=Notes(self._horizon(solver, rules, run, tabu_steps), balance),
        )

    def polish_reserve(self, solver: Solver, max_evals: int) -> int:
        return min(self.tabu.polish_steps * self.tabu.step_cost(solver), max_evals // 8)

    def is_polished(self, summary: Summary) -> AnyArray:
        return summary.is_polished.all()


def spin_method(
    rounds: Rounds,
    descent: Polish,
    spins: PreparedSpins,
    layout: ChainLayout,
    limits: Limits,
    evals_per_step: int,
) -> Method:
    """With tabu search where that can be afforded, and else with a polish at the end."""
    size = spins.prepared.states.dim
    n_chains = min(MOST_CHAINS, layout.width)
    tabu_evals = n_chains * N_FLIPS * size
    can_afford_tabu = (limits.max_evals or np.inf) >= _FEWEST_STEPS * layout.n_blocks * tabu_evals
    if spins.has_matrix and can_afford_tabu:
        annealing_cost = layout.width * evals_per_step * spins.prepared.cost
        tabu_cost = _SCORING_COST * tabu_evals + _FLIP_COST * N_FLIPS
        return AnnealingAndTabu(rounds, Tabu(spins.dense, n_chains), cost_ratio=annealing_cost / tabu_cost)
    if spins.has_matrix or size > _LARGEST_CROSSED:
        return OneSearch(rounds, descent, has_rounds=True)
    crossing = Crossing(
        descent.polisher, n_starts=min(layout.width, MOST_STARTS), iteration_cost=_CROSSING_COST * size
    )
    return OneSearch(rounds, crossing, has_rounds=True)
