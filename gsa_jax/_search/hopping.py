"""Annealing over polished energies: every trial slides to the bottom of its basin before it is judged."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._search.kernel import Chains, walk
from gsa_jax._search.moves import JumpMove
from gsa_jax._search.quasi_newton import QuasiNewton
from gsa_jax._search.sharing import Rules, energy_spread, partners, resample, violation_slack
from gsa_jax._search.slopes import evals_per_slope
from gsa_jax._search.strategy import Outcome, Sizes
from gsa_jax._tsallis.stream import Stream
from gsa_jax._tsallis.visiting import scalar_jumps

POL=True
K=dict(ITER=300,RATE=.5,STALL=30,STEP=.05,TAIL=0.,TEMP=1.,COOL=16,TOL=1e-4)
MEM=4
WIDTH=8
CHAINS=16
RATE=0.5
STALL=30
STEP=0.05
TAIL=0.0
TEMP=1.0


class Round(NamedTuple):
    age: jax.Array
    idle: jax.Array  # Steps since the record last fell.
    record: Score
    spread: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hopping:
    rules: Rules

    is_shared: ClassVar[bool] = True

    def sizes(self, problem: Problem) -> Sizes:
        return Sizes(
            default_chains=2 if problem.needs_host else CHAINS,
            default_steps=16 if problem.needs_host else 256,
            block_width=WIDTH,
            ticks_per_step=1,
            evals_per_tick=300 * evals_per_slope(problem),
            is_dear=True,
            wants_polish=POL,
        )

    def begin(self, problem: Problem, chains: Chains, stream: Stream) -> Round:
        return Round(jnp.int32(0), jnp.int32(0), chains.score.at(0).worst(), jnp.zeros((), problem.value_dtype))

    def tick(self, problem: Problem, chains: Chains, memory: Round, stream: Stream, tick: jax.Array) -> Outcome:
        box, rules = problem.box, self.rules
        globals().update(rules.k)
        trial_stream = stream.fold(0)
        size = STEP * (0.5 + stream.uniform(1, box.dtype, word=4))
        jumps = size * trial_stream.normal(box.dim, box.dtype)
        jumps += TAIL * scalar_jumps(stream, box.dim, "exact", rules.law, jnp.ones((), box.dtype))
        uniform = stream.uniform(box.dim, box.dtype, word=3)
        trial = box.reflect(chains.position + box.length * jumps)
        is_fresh = (memory.age == 0) & (tick > 0)
        trial = jnp.where(is_fresh, box.spread(uniform, fallback=trial), trial)
        relaxed = QuasiNewton(MEM, TOL * memory.spread).refine(problem, trial, ITER.astype(jnp.int32))

        spread = jnp.where(memory.age == 0, 0, .8*memory.spread)+jnp.where(memory.age == 0, 1., .2)*energy_spread(relaxed.score)
        slack = violation_slack(chains.score)
        temp = TEMP*(rules.initial_temp * rules.cooling(memory.age / COOL)).astype(spread.dtype) * spread
        move = JumpMove(chains.position, relaxed.position)
        chains, accepted, _ = walk(chains, move, lambda _: relaxed.score, rules.rises(stream, 1, temp), slack)
        chains = resample(chains, partners(chains[:2], stream.fold(-1)), stream, RATE, slack)

        lowest = chains.score.lowest()
        is_progress = ~memory.record.beats(lowest, 0.01 * spread)
        idle = jnp.where(is_progress, 0, memory.idle + 1)
        memory = Round(memory.age + 1, idle, select(is_progress, lowest, memory.record), spread)
        memory = select(idle > STALL, self.begin(problem, chains, stream), memory)
        chains = chains._replace(score=select(idle > STALL, chains.score.worst(), chains.score))
        return Outcome(chains, memory, temp, accepted, proposals=1, evals=relaxed.evals, grads=relaxed.grads)
