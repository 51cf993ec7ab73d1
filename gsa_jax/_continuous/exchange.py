"""What an island and the descents of its block hand each other between their turns.

The island asks for descents from its leader and from its shape's centre. It is offered where those end, and
any new record of the other descents. Its rounds stay independent: it is never offered what an earlier one
found.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import select
from gsa_jax._continuous.hopping.kernel import BasinHopping, Memory, Requests
from gsa_jax._continuous.hopping.rounds import PAST_ROUND
from gsa_jax._continuous.islands.kernel import Island, Islands
from gsa_jax._continuous.islands.shape import Shape
from gsa_jax._core.chains import Chains, Points, tiled
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Review
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run, Stage
from gsa_jax._problem.problem import Problem

_N_REQUESTS = 2  # The first chains of the descents, which take the island's requests.
_CLOSING_STEPS = 6  # On a plateau, this many of the last steps within a budget keep close to the best point.
_CLOSING_SIZE = 0.1  # Of the jumps around the best point, in box lengths.
_IN_PLACE = 3e-3  # A coordinate stayed in place if it moved less than this share of the longest move.


def _joined(*batches: Points) -> Points:
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *batches)


def _only(is_kept: jax.Array, points: Points) -> Points:
    return points._replace(score=select(is_kept, points.score, points.score.worst()))


def _answers(island: Island, descents: Memory) -> Points:
    """Where the descents for the present round have ended."""
    asked = slice(_N_REQUESTS)
    is_for_round = descents.rounds.source[asked] == island.votes.n_rounds
    return _only(is_for_round, descents.rounds.current.at(asked))


def _news(problem: Problem, island: Island, descents: Memory) -> Points:
    """The record of the descents, if the island has seen nothing as good."""
    record = descents.best.leader()
    tolerance = island.tolerance(problem, record.score.value)
    beats_round = record.score.beats(island.round.record.lowered(tolerance))
    is_known = record.score.feasible_value >= island.votes.best - tolerance
    return _only(beats_round & ~(is_known & (island.votes.best < jnp.inf)), record)


def _is_separable(problem: Problem, descents: Memory, answer: Points) -> jax.Array:
    """Whether the descent from the leader moved some coordinates and left another in place."""
    requests = descents.requests
    moved = jnp.abs(answer.position - requests.points.position[:, :1]) * problem.box.inverse_length
    is_answered = ~requests.is_waiting[0] & (answer.score.value[0] < jnp.inf)
    return is_answered & (moved.min() < _IN_PLACE * moved.max())


def _requests(problem: Problem, chains: Chains, island: Island, descents: Memory) -> Requests:
    """The next starts to ask for: the leader, and the centre of the shape.

    The block's best point takes the leader's place if no descent has left from it.
    """
    best = chains.best.leader()
    tolerance = island.tolerance(problem, best.score.value)
    is_best_new = best.score.beats(descents.best.score.lowest().lowered(tolerance))
    leader = select(is_best_new, best, chains.current.leader())
    is_leader_new = is_best_new | leader.score.beats(island.round.polished.lowered(tolerance))
    is_of_past_round = leader.score.beats(island.round.record)

    centre = Points(problem.box.reflect(island.adaptation.shape.centre), problem.worst(1))
    this_round = island.votes.n_rounds[None]
    leader_source = jnp.where(is_of_past_round, PAST_ROUND, this_round)
    return Requests(
        points=_joined(leader, centre),
        source=jnp.concatenate([leader_source, this_round]),
        is_waiting=jnp.concatenate([is_leader_new, np.ones(1, bool)]),
    )


def _around_best(island: Island, chains: Chains) -> Island:
    centre = chains.best.leader().position
    shape = Shape.upright(centre, sizes=centre.dtype.type(_CLOSING_SIZE))
    return island._replace(adaptation=island.adaptation._replace(shape=shape))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PartneredIslands(Islands):
    """The whole exchange is compiled with the islands, so that the descents stay a small program."""

    def begin_stage(self, ensemble: Ensemble, block: Block, stage: Stage) -> Block:
        problem = ensemble.problem
        descents = block.memory[BasinHopping.name]
        island = block.memory[self.name]
        island = island._replace(
            surface=jnp.where(island.surface < jnp.inf, island.surface, descents.surface.min())
        )
        answers = _answers(island, descents)
        news = _news(problem, island, descents)
        has_one_answer = len(answers.score.value) == 1
        offers = _joined(answers.or_better(news) if has_one_answer else answers, news)
        current = block.chains.current.or_better(tiled(offers, ensemble.width))

        ended = answers.score.lowest()
        polished = select(ended.beats(island.round.polished), ended, island.round.polished)
        island = island._replace(
            round=island.round._replace(polished=polished).offered(news.score.value[0] < jnp.inf),
            is_separable=island.is_separable | _is_separable(problem, descents, answers.at(slice(1))),
        )
        island = select(stage.notes[self.name].is_closing, _around_best(island, block.chains), island)

        # A later stage of the same turn takes nothing, so that it does not matter where a turn is cut.
        current = select(stage.begins_turn, current, block.chains.current)
        island = select(stage.begins_turn, island, block.memory[self.name])
        return block.with_memory(self.name, island)._replace(chains=block.chains._replace(current=current))

    def end_stage(self, ensemble: Ensemble, block: Block) -> Block:
        descents = block.memory[BasinHopping.name]
        island = block.memory[self.name]
        n_requests = min(len(descents.surface), _N_REQUESTS)

        def with_first_replaced(old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.concatenate([new[..., :n_requests], old[..., n_requests:]], axis=-1)

        new_requests = _requests(ensemble.problem, block.chains, island, descents)
        requests = jax.tree.map(with_first_replaced, descents.requests, new_requests)
        return block.with_memory(BasinHopping.name, descents._replace(requests=requests))

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        """On a plateau they do the descents' work too: they sweep often, then refine the best point.

        Their votes are counted in the descents' review.
        """
        is_flat = run.turn.notes[BasinHopping.name].is_flat
        islands = summaries[self.name]
        islands = islands._replace(is_separable=islands.is_separable | is_flat)
        review = super().review(ensemble, rules, run, {self.name: islands})
        evals_left = run.evals.short_of(rules.annealing_evals)
        is_closing = is_flat & (evals_left < _CLOSING_STEPS * ensemble.n_counted)
        return Review(review.n_steps, review.notes._replace(is_closing=is_closing))
