"""One step of an island: shaped jumps, a sweep of the coordinates, resampling, and a restart if stalled."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._search.kernel import Chains, walk
from gsa_jax._search.moves import CoordinateMove, JumpMove, window_at, window_size, windows_per_sweep
from gsa_jax._search.shape import Shape, rank_weights
from gsa_jax._search.sharing import Rules, energy_spread, partners, release, resample, violation_slack
from gsa_jax._search.strategy import Outcome, Sizes
from gsa_jax._tsallis.stream import Stream
from gsa_jax._tsallis.visiting import scalar_jumps

_FULL_ISLAND = 256
_WIDE = 0.25  # The first shaped jumps of a wide round, in box lengths.
_NARROW_SHARE, _NARROW_DECADES = 0.4, 2.0
_SLOWING = 1 / 64  # Per step of the run, in the slowest pace that a wide round may draw.
_COORDINATE_JUMP = 0.3  # At T(1), in box lengths.
_BORROWING = 0.5  # The share of coordinate jumps that leave from the partner's value.
_RESAMPLING = 0.25
_PROGRESS = 0.01  # Of the spread of energies.


def _n_shaped(dim: int) -> int:
    """Shaped jumps in a step. Each costs the solver as much as several coordinate jumps."""
    return min(max(dim // 4, 1), 4)


def _longest_idle(dim: int) -> float:
    return 6 + dim // 4


class Round(NamedTuple):
    """An island's search from one fresh start until it stalls."""

    shape: Shape
    pace: jax.Array
    age: jax.Array
    idle: jax.Array  # Steps since the last progress.
    record: Score  # Of the chains, and of the shaped trials alone, at the last progress of each.


def _new_round(box: Box, chains: Chains, stream: Stream, tick: jax.Array) -> Round:
    """A wide round that looks for the overall trend, or a narrow one that looks for detail."""
    shared = stream.shared()
    kind, depth = shared.uniform(2, box.dtype, word=6)[:, 0]
    is_narrow = kind < _NARROW_SHARE
    anchor = chains.best_position[:, :1]
    centre = box.spread(shared.uniform(box.dim, box.dtype, word=7), fallback=anchor)
    size = _WIDE * jnp.where(is_narrow, 10 ** (-_NARROW_DECADES * depth), 1)
    # The longer a run has gone on, the slower the rounds that it can afford.
    pace = jnp.where(is_narrow, 1, (1 + _SLOWING * tick.astype(box.dtype)) ** -depth)
    zero = jnp.int32(0)
    return Round(
        Shape.round(centre, size), pace, zero, zero, chains.score.at(jnp.zeros(2, jnp.int32)).worst()
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Island:
    rules: Rules

    is_shared: ClassVar[bool] = True

    def sizes(self, problem: Problem) -> Sizes:
        return Sizes(
            default_chains=16 if problem.needs_host else 1024,
            default_steps=64 if problem.needs_host else 512,
            block_width=512,
            ticks_per_step=1,
            evals_per_tick=window_size(problem.box.dim) + _n_shaped(problem.box.dim),
            is_dear=problem.needs_host,
            wants_polish=True,
        )

    def begin(self, problem: Problem, chains: Chains, stream: Stream) -> Round:
        first = _new_round(problem.box, chains, stream, jnp.int32(0))
        centre = chains.position[:, chains.score.argmin(), None]
        return first._replace(shape=first.shape._replace(centre=centre))

    def _sweep(
        self,
        box: Box,
        position: jax.Array,
        others: jax.Array,
        stream: Stream,
        tick: jax.Array,
        cooling: jax.Array,
    ) -> CoordinateMove:
        """Jumps along each coordinate, from the chain's own value or from its partner's."""
        window = window_at(tick, box.dim)
        rows, start = box.rows(window.first, window.size), window.of(position)
        law = jax.tree.map(lambda number: number.astype(jnp.float32), self.rules.law)
        jumps = scalar_jumps(stream, window.size, "exact", law, cooling.astype(jnp.float32)).astype(box.dtype)
        uniform = stream.uniform(window.size, jnp.float32, word=3).astype(box.dtype)
        is_borrowed = stream.bits(window.size, word=3) & 255 < int(_BORROWING * 256)
        origin = jnp.where(is_borrowed, window.of(others), start)
        return CoordinateMove(
            window, start, rows.wrap(origin + _COORDINATE_JUMP * rows.length * jumps, uniform)
        )

    def tick(
        self, problem: Problem, chains: Chains, memory: Round, stream: Stream, tick: jax.Array
    ) -> Outcome:
        box, rules = problem.box, self.rules
        chains = release(chains, (memory.age == 0) & (tick > 0))
        # A small island takes more steps to see as much, so its clock runs slower.
        tempo = min(len(stream.lanes) / _FULL_ISLAND, 1)
        cooling = rules.cooling((memory.age // windows_per_sweep(box.dim)).astype(box.dtype) * tempo)
        spread, slack = energy_spread(chains.score), violation_slack(chains.score)
        temp = (rules.initial_temp * cooling).astype(spread.dtype) * spread

        def shaped_jump(index: jax.Array, carry: tuple) -> tuple:
            chains, shape, accepted, _ = carry
            draws = stream.fold(index)
            normal = draws.normal(box.dim, jnp.float32).astype(box.dtype)
            move = JumpMove(chains.position, shape.trials(box, normal))
            chains, taken, trial = walk(chains, move, problem.evaluate, rules.rises(draws, 1, temp), slack)
            weights = rank_weights(trial.forgive(violation_slack(trial))).astype(box.dtype)
            return chains, shape.learn(box, normal, weights, memory.pace), accepted + taken, trial

        start = chains, memory.shape, jnp.zeros(len(stream.lanes), jnp.int32), chains.score
        chains, shape, accepted, trial = jax.lax.fori_loop(0, _n_shaped(box.dim), shaped_jump, start)

        others = partners(chains[:2], stream)
        chains = resample(chains, others, stream, _RESAMPLING, slack)
        move = self._sweep(box, chains.position, others[0], stream, tick, cooling)
        first, end = move.span
        chains, taken, _ = walk(chains, move, problem.evaluate, rules.rises(stream, end, temp), slack)

        lowest = jax.tree.map(lambda *scores: jnp.stack(scores), chains.score, trial).lowest()
        rounding = float(jnp.finfo(box.dtype).eps) ** 0.75 * jnp.abs(lowest.value)
        is_progress = ~memory.record.beats(lowest, _PROGRESS * spread + rounding)
        idle = jnp.where(is_progress.any(), 0, memory.idle + 1)
        memory = Round(shape, memory.pace, memory.age + 1, idle, select(is_progress, lowest, memory.record))
        is_stalled = (idle.astype(box.dtype) * memory.pace * tempo > _longest_idle(box.dim)) | (
            cooling < rules.coldest
        )
        memory = select(is_stalled, _new_round(box, chains, stream, tick), memory)
        count = end - first + _n_shaped(box.dim)
        return Outcome(chains, memory, temp, accepted + taken, proposals=count, evals=count)
