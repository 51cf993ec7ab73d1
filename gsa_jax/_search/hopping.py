"""Annealing over polished energies: every trial slides to the bottom of its basin before it is judged."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._search.kernel import Chains, walk
from gsa_jax._search.moves import JumpMove
from gsa_jax._search.polisher import descend
from gsa_jax._search.quasi_newton import QuasiNewton
from gsa_jax._search.sharing import Rules, energy_spread, partners, release, resample, violation_slack
from gsa_jax._search.slopes import evals_per_slope
from gsa_jax._search.strategy import Outcome, Sizes
from gsa_jax._tsallis.stream import Stream

# The slides that change basin are the slow ones, so cutting them short would reject the useful trials.
_ITERATIONS, _LBFGS_MEMORY = 300, 4
_TOLERANCE, _SAME_ENERGY = 3e-4, 0.02  # Of the spread of energies.
_FIRST_JUMP, _LONGEST_JUMP = 0.045, 0.5  # In box lengths.
_AIMED_RETURNS = 0.5  # Jumps are sized so that this share of trials end no higher than they began.
_HEAT = 8.0  # The spread between minima is small beside the barriers that selection must not close.
_STEPS_PER_TEMPERATURE = 100
_STALL = 30


class Round(NamedTuple):
    """An island's search from one fresh start until it stalls."""

    age: jax.Array
    idle: jax.Array  # Steps since the record last fell.
    record: Score
    spread: jax.Array  # A running mean, since an island has few chains.
    jump: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hopping:
    rules: Rules

    is_shared: ClassVar[bool] = True

    def sizes(self, problem: Problem) -> Sizes:
        return Sizes(
            default_chains=2 if problem.needs_host else 8,
            default_steps=16 if problem.needs_host else 256,
            block_width=4,
            ticks_per_step=1,
            evals_per_tick=_ITERATIONS * evals_per_slope(problem),
            is_dear=True,
            wants_polish=True,
        )

    def begin(self, problem: Problem, chains: Chains, stream: Stream) -> Round:
        zero, record = jnp.int32(0), chains.score.at(0).worst()
        return Round(
            zero, zero, record, jnp.zeros_like(record.value), jnp.full((), _FIRST_JUMP, problem.box.dtype)
        )

    def tick(
        self, problem: Problem, chains: Chains, memory: Round, stream: Stream, tick: jax.Array
    ) -> Outcome:
        box, is_fresh = problem.box, memory.age == 0
        chains = release(chains, is_fresh & (tick > 0))
        # Gaussian, Eq. 21 at q = 1: after a slide, a heavy tail only tears a good structure apart.
        lengths = box.length * memory.jump * (0.75 + stream.uniform(1, box.dtype, word=1) / 2)
        trial = box.reflect(chains.position + lengths * stream.normal(box.dim, box.dtype))
        trial = jnp.where(
            is_fresh & (tick > 0), box.spread(stream.uniform(box.dim, box.dtype, word=3), trial), trial
        )
        slide = QuasiNewton(_LBFGS_MEMORY, _TOLERANCE * memory.spread)
        relaxed = descend(slide, problem, trial, jnp.int32(self.sizes(problem).evals_per_tick))

        spread, slack = energy_spread(relaxed.score), violation_slack(chains.score)
        spread = jnp.where(is_fresh, spread, 0.8 * memory.spread + 0.2 * spread)
        returns = relaxed.score.beats(chains.score, _SAME_ENERGY * spread).mean(dtype=box.dtype)
        jump = jnp.minimum(memory.jump * jnp.exp(0.1 * (returns - _AIMED_RETURNS)), _LONGEST_JUMP)
        cooling = self.rules.cooling(memory.age.astype(box.dtype) / _STEPS_PER_TEMPERATURE)
        temp = (_HEAT * self.rules.initial_temp * cooling).astype(spread.dtype) * spread
        move, rises = JumpMove(chains.position, relaxed.position), self.rules.rises(stream, 1, temp)
        chains, accepted, _ = walk(chains, move, lambda _: relaxed.score, rises, slack)
        chains = resample(chains, partners(chains[:2], stream), stream, rate=1.0, slack=slack)

        lowest = chains.score.lowest()
        is_progress = ~memory.record.beats(lowest, _SAME_ENERGY * spread)
        idle, record = jnp.where(is_progress, 0, memory.idle + 1), select(is_progress, lowest, memory.record)
        restarted = self.begin(problem, chains, stream)._replace(jump=jump)
        memory = select(idle > _STALL, restarted, Round(memory.age + 1, idle, record, spread, jump))
        return Outcome(chains, memory, temp, accepted, proposals=1, evals=relaxed.evals, grads=relaxed.grads)
