"""Annealing over polished energies: every trial slides to the bottom of its basin before it is judged."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._chains.walk import Chains, Points, Refined, Walked, offer
from gsa_jax._methods.base import Independent, Numbers
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._methods.rounds import Votes, energy_spread, violation_slack
from gsa_jax._polish.merit import with_constraints
from gsa_jax._polish.quasi_newton import QuasiNewton
from gsa_jax._polish.slopes import evals_per_slope
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._tsallis.stream import Stream, Use

# The slides that change basin are the slow ones, so cutting them short would reject the useful trials.
_ITERATIONS, _LBFGS_MEMORY = 300, 4
_TOLERANCE, _SAME_ENERGY = 3e-4, 0.02  # Of the spread of energies.
_FIRST_JUMP, _LONGEST_JUMP = 0.045, 0.5  # In box lengths.
_AIMED_RETURNS = 0.5  # Jumps are sized so that this share of trials end no higher than they began.
_HEAT = 8.0  # The spread between minima is small beside the barriers that must stay open.
_STEPS_PER_TEMPERATURE = 100
_STALL = 30


class Slides(NamedTuple):
    """One trial for each chain, which descends before it is judged. The starts are only evaluated."""

    trials: jax.Array
    optimizer: Any
    budget: jax.Array
    rise: jax.Array
    slack: jax.Array | None

    def unmoved(self, score: Score) -> Refined:
        no = jnp.zeros(self.rise.shape, bool)
        return Refined(Points(self.trials, score), no, no, jnp.int32(len(no)), jnp.int32(0))

    def end(self, chains: Chains, slid: Refined) -> Walked:
        chains, accepted = offer(chains, slid.points, self.rise, self.slack)
        return Walked(chains, accepted, slid.evals, slid.grads, slid.points.score)

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        slid = jax.lax.cond(
            self.budget > 0,
            lambda: self.optimizer.refine(problem, self.trials, self.budget),
            lambda: self.unmoved(problem.evaluate(self.trials)),
        )
        return self.end(chains, slid)


def _resampled(chains: Chains, shift: jax.Array) -> Chains:
    """Each chain takes its partner's place if that is better."""
    partners = jax.tree.map(lambda field: jnp.roll(field, shift, -1), chains.current)
    return chains._replace(current=chains.current.or_better(partners))


class Memory(NamedTuple):
    age: AnyArray  # Of the round: an island's search from one fresh start until it stalls.
    idle: AnyArray  # Steps since the record last fell.
    record: Score
    spread: AnyArray  # A running mean, since an island has few chains.
    slack: AnyArray | None
    jump: AnyArray
    votes: Votes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxing(Independent):
    numbers: Numbers

    is_shared: ClassVar[bool] = True

    @classmethod
    def of(cls, settings: Any, problem: Problem) -> "Relaxing":
        return cls(Numbers.of(settings, problem.box.dtype))

    def sizes(self, problem: Problem) -> Sizes:
        return Sizes(
            default_chains=2 if problem.on_host else 8,
            default_steps=16 if problem.on_host else 512,
            block_width=4,
            evals_per_step=_ITERATIONS * evals_per_slope(problem),
            fewest_chains=2,
            polish_gap=8,
        )

    def first_memory(self, problem: Problem, known: AnyArray | None) -> Memory:
        zero, spread = np.int32(0), np.zeros((), problem.value_dtype)
        slack, jump = None if problem.limits is None else spread, problem.box.dtype.type(_FIRST_JUMP)
        return Memory(zero, zero, problem.worst(), spread, slack, jump, Votes.none(problem))

    def draw(self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, clock: Clock) -> Drawn:
        box, position = problem.box, chains.current.position
        cooling = self.numbers.cooling(1 + memory.age / _STEPS_PER_TEMPERATURE)
        temp = (_HEAT * self.numbers.initial_temp * cooling).astype(problem.value_dtype) * memory.spread
        # Gaussian, Eq. 21 at q = 1: after a slide, a heavy tail only tears a good structure apart.
        lengths = box.length * memory.jump * (0.75 + stream.uniform(1, box.dtype, Use.CHOICE) / 2)
        trials = box.reflect(position + lengths * stream.normal(box.dim, box.dtype, Use.SHAPE))
        anywhere = box.spread(stream.uniform(box.dim, box.dtype, Use.PLACE), fallback=trials)
        trials = jnp.where(clock.step <= 1, position, jnp.where(memory.age == 0, anywhere, trials))

        optimizer = with_constraints(problem, QuasiNewton(_LBFGS_MEMORY, _TOLERANCE * memory.spread))
        budget = jnp.where(clock.step == 0, 0, self.sizes(problem).evals_per_step).astype(jnp.int32)
        moves = Slides(trials, optimizer, budget, self.numbers.rises(stream, 1, temp)[0], memory.slack)
        return Drawn(
            moves,
            temp,
            notes=(chains.current.score, stream.first(1).below(1, position.shape[1] - 1, Use.PARTNER)[0, 0]),
        )

    def learn(
        self, problem: Problem, walked: Walked, memory: Memory, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, Memory]:
        before, shift = drawn.notes
        chains = _resampled(walked.chains, 1 + shift)
        spread = energy_spread(walked.trials)
        spread = jnp.where(memory.age == 0, spread, 0.8 * memory.spread + 0.2 * spread)
        returns = walked.trials.beats(before, _SAME_ENERGY * spread).mean(dtype=memory.jump.dtype)
        jump = jnp.minimum(memory.jump * jnp.exp(0.1 * (returns - _AIMED_RETURNS)), _LONGEST_JUMP)

        lowest = chains.current.score.lowest()
        is_progress = lowest.beats(memory.record.lowered(_SAME_ENERGY * spread))
        idle, record = (
            jnp.where(is_progress, 0, memory.idle + 1),
            select(lowest.beats(memory.record), lowest, memory.record),
        )
        is_over = idle > _STALL
        # A slide stops short of the bottom, so rounds can agree only as closely as that.
        rounding = memory.votes.tolerance(problem, record.value)
        votes = memory.votes.cast(record, 10 * _TOLERANCE * spread + rounding, is_over)

        going = Memory(
            memory.age + 1, idle, record, spread, violation_slack(chains.current.score), jump, votes
        )
        fresh = self.first_memory(problem, None)._replace(jump=jump, votes=votes)
        return chains.released(is_over), select(is_over | (clock.step == 0), fresh, going)
