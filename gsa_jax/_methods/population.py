"""The default method: islands of chains that share a temperature, a jump shape and good coordinates."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, rows_from
from gsa_jax._chains.coordinates import CoordinateMoves, Sweep
from gsa_jax._chains.walk import Chains, Walked
from gsa_jax._methods.base import Independent, Numbers, check_numbers
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._methods.rounds import Votes, energy_spread, violation_slack
from gsa_jax._methods.shape import Shape
from gsa_jax._polish.descent import Refined
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select, when
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law, scalar_jumps, visiting_law
from gsa_jax._tune import T

_WIDTH = T("width", 128)
_LONGEST_SWEEP = 32  # A sweep of more coordinates takes several steps.
_COORDINATE_JUMP = T("cj", 0.3)  # At T(1), in box lengths.
_BORROWING = T("borrow", 0.5)  # The share of coordinate jumps that leave from a partner's value.
_GAIN = T("gain", 1e-3)  # The share of the depth that a sweep must gain to count as fruitful.
_WIDE = T("wide", 0.25)  # A wide shape's first jumps, in box lengths.
_NARROW_SHARE, _NARROW_DECADES = T("narrow", 0.4), 2.0
_SLOWING = T("slow", 1 / 64)  # Per step of the run, in the slowest pace that a wide shape may draw.


@dataclasses.dataclass(frozen=True)
class Population:
    """Generalized annealing in which islands of chains share what they find. It needs no scales.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1), as a multiple of the spread of an island's energies.
        relax: Slide every trial to the bottom of its basin before judging it, on a few chains. Choose
            this for smooth landscapes with steep walls and countless basins, such as atomic clusters.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], method=gsa.Population(), n_steps=50)
    >>> print(result.fun < 1e-8)
    True
    """

    q_visit: Any = 2.62
    q_accept: Any = -5.0
    initial_temp: Any = 1.0
    relax: bool = False

    def __post_init__(self) -> None:
        check_numbers(self)
        if not isinstance(self.relax, bool):
            raise TypeError(f"relax must be True or False, got {self.relax!r}.")


class Round(NamedTuple):
    """An island's search from one fresh start until nothing improves it."""

    record: Score  # The worst score until the round's first step.
    polished: Score  # Where the last polish ended.
    n_sweeps: AnyArray
    n_fruitless: AnyArray  # Sweeps since one lowered the record.
    wait: AnyArray  # Steps until the next sweep.


class Course(NamedTuple):
    """A shape, from when it is drawn until it has closed in or stalled."""

    shape: Shape
    pace: AnyArray
    record: Score  # Of its own trials.
    idle: AnyArray  # Steps since that fell.


class Memory(NamedTuple):
    round: Round
    course: Course
    votes: Votes
    spread: AnyArray  # Of the chains' energies.
    slack: AnyArray | None
    known: AnyArray | None  # x0.
    is_separable: AnyArray


def _sweep_length(dim: int) -> int:
    return -(-dim // _steps_per_sweep(dim))


def _steps_per_sweep(dim: int) -> int:
    return -(-dim // _LONGEST_SWEEP)


def _rotated(rows: jax.Array, shift: jax.Array) -> jax.Array:
    """Each chain gets another's rows. One rotation of them all is much cheaper than a gather."""
    return jax.lax.dynamic_slice_in_dim(jnp.tile(rows, 2), shift, rows.shape[1], 1, allow_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Islands(Independent):
    numbers: Numbers
    law: Law
    coldest: AnyArray  # A round ends when Eq. 14 has fallen to this fraction of its start.

    is_shared: ClassVar[bool] = True

    @classmethod
    def of(cls, settings: Population, problem: Problem) -> "Islands":
        dtype = problem.box.dtype
        law = visiting_law(settings.q_visit, "exact", np.dtype(np.float32))
        return cls(Numbers.of(settings, dtype), law, dtype.type(0))

    def sizes(self, problem: Problem) -> Sizes:
        dim = problem.box.dim
        fewest = T("few", 8) if dim <= 16 else 16
        return Sizes(
            default_chains=fewest if problem.on_host else 4 * _WIDTH,
            default_steps=min(128 * (dim + 2), 2048) if problem.on_host else 4096,
            block_width=_WIDTH,
            evals_per_step=1 + _sweep_length(dim),
            fewest_chains=fewest,
            steps_wanted=400,
            polish_gap=4 if problem.on_host else 32,
        )

    def first_memory(self, problem: Problem, known: AnyArray | None) -> Memory:
        box, zero, worst = problem.box, np.int32(0), problem.worst()
        course = Course(Shape.upright(np.zeros((box.dim, 1), box.dtype), box.dtype.type(1)), box.dtype.type(1), worst, zero)
        spread = np.zeros((), problem.value_dtype)
        slack = None if problem.limits is None else spread
        return Memory(Round(worst, worst, zero, np.int32(T("c0", 2)), np.int32(1)), course, Votes.none(problem), spread, slack, known, np.False_)

    def _cooling(self, box: Box, round: Round, width: int) -> jax.Array:
        # A small island takes more sweeps to see as much, so its clock runs slower.
        tempo = min(width / T("tempo", 256), 1) / _steps_per_sweep(box.dim)
        return self.numbers.cooling(1 + tempo * round.n_sweeps)

    def _sweep(self, box: Box, position: jax.Array, first: Any, stream: Stream, cooling: jax.Array) -> jax.Array:
        """Jumps along each coordinate by Eq. 21, from the chain's own value or from a partner's."""
        (count, width), box = position.shape, box.rows(first, len(position))
        jumps = scalar_jumps(stream, count, "exact", self.law, cooling.astype(jnp.float32)).astype(box.dtype)
        partner = _rotated(position, 1 + stream.shared().below(1, width - 1, Use.PARTNER)[0, 0])
        origin = jnp.where(stream.bits(count, Use.PLACE) & 255 < int(_BORROWING * 256), partner, position)
        uniform = stream.uniform(count, jnp.float32, Use.PLACE).astype(box.dtype)
        return box.wrap(origin + _COORDINATE_JUMP * box.length * jumps, uniform)

    def draw(self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, clock: Clock) -> Drawn:
        box, position, round = problem.box, chains.current.position, memory.round
        cooling = self._cooling(box, round, position.shape[1])
        temp = (self.numbers.initial_temp * cooling).astype(problem.value_dtype) * memory.spread

        normal = stream.normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype)
        jump = jnp.where(clock.step == 0, position, memory.course.shape.trials(box, normal))

        count, sweeps = _sweep_length(box.dim), round.wait == 0
        first = jnp.minimum(round.n_sweeps % _steps_per_sweep(box.dim) * count, box.dim - count) if count < box.dim else 0
        start = rows_from(position, first, count)
        trials = when(problem.pacing.is_serial, sweeps, lambda: self._sweep(box, start, first, stream, cooling), start)

        rises, n_made = self.numbers.rises(stream, 1 + count, temp), jnp.where(sweeps, 1 + count, 1)
        moves = CoordinateMoves(Sweep(first, start, trials), jump, rises, n_made, memory.slack)
        luck = stream.shared().uniform(box.dim + 2, jnp.float32, Use.ROUND).astype(box.dtype)
        return Drawn(moves, temp, notes=(normal, luck))

    def learn(
        self, problem: Problem, walked: Walked, memory: Memory, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, Memory]:
        box, (normal, luck), current = problem.box, drawn.notes, walked.chains.current
        width, dim = normal.shape[1], box.dim
        jumped, swept = walked.trials.at(0), walked.trials.at(slice(1, None)).lowest(axis=0)
        scores = jax.tree.map(lambda *rows: jnp.stack(rows), current.score, jumped, swept)
        lowest, spreads = scores.lowest(), energy_spread(scores)
        votes = memory.votes.seen(lowest.at(0))
        round, course = memory.round, memory.course
        record = select(lowest.at(0).beats(round.record), lowest.at(0), round.record)
        tolerance = votes.tolerance(record.value, float(jnp.finfo(box.dtype).eps))

        has_swept = round.wait == 0
        is_fruitful = lowest.at(2).beats(round.record.lowered(_GAIN * votes.depth(record.value) + tolerance))
        bonus = max(T("bonus", 64) // width, T("bonusmin", 2)) * _steps_per_sweep(dim)
        credit = jnp.where(is_fruitful, jnp.minimum(jnp.maximum(round.n_fruitless, 0) + bonus, T("cap", 4) * bonus), round.n_fruitless - has_swept)
        gap = jnp.where(credit > 0, jnp.where(memory.is_separable | (round.n_sweeps < 1), 0, int(T("midgap", 32) * _sweep_length(dim) / width)), int(T("gapmax", 8) * _sweep_length(dim))) if problem.pacing.is_serial else 0
        round = Round(record, round.polished, round.n_sweeps + has_swept, credit, jnp.where(has_swept, gap, round.wait - 1))
        is_stuck = credit < 0

        shape = course.shape.learn(problem, normal, jumped.forgive(violation_slack(jumped)), course.pace)
        trial, spread = lowest.at(1), spreads[1]
        eps = float(jnp.finfo(box.dtype).eps)
        rounding = eps**0.85 * jnp.abs(trial.value) + eps**1.25 * votes.depth(trial.value)
        typical = trial.lowered(-spread * T("med", 1))
        is_progress = typical.beats(course.record.lowered(0.01 * spread + rounding))
        course = Course(shape, course.pace, select(is_progress, typical, course.record), jnp.where(is_progress, 0, course.idle + 1))
        gap_to_best = trial.value - jnp.minimum(votes.best, record.value)
        has_closed = trial.is_feasible & (spread > 0) & (spread <= jnp.maximum(rounding, T("hopeless", 1e-7) * gap_to_best))
        is_spent = has_closed | (course.idle * course.pace > T("idle0", 10) + T("idle1", 30) * dim / width + T("idle2", 0.5) * dim)

        is_over = (is_spent & is_stuck) | (self._cooling(box, round, width) < self.coldest)
        is_start = clock.step == 0
        kind, depth, place = luck[0, 0], luck[1, 0], luck[2:]
        is_narrow = ~is_start & (~is_over | (kind < _NARROW_SHARE))
        leader = jax.lax.dynamic_slice_in_dim(current.position, current.score.argmin(), 1, 1)
        centre = jnp.where(is_over, box.spread(place, fallback=leader), leader)
        sizes = _WIDE * jnp.where(is_narrow, 10 ** (-_NARROW_DECADES * depth), 1)
        if memory.known is not None:
            is_nearby = (is_start | (kind > 0.75)) & (box.scale < box.length)
            centre = jnp.where(is_nearby & is_over, memory.known, centre)
            sizes *= jnp.where(is_nearby | ~is_over, box.scale / box.length, 1)
        pace = jnp.where(is_narrow, 1, (1 + _SLOWING * clock.step.astype(box.dtype)) ** -depth)
        first = self.first_memory(problem, None)
        fresh = first.course._replace(shape=Shape.upright(centre, sizes), pace=pace)
        course = select(is_spent | is_over | is_start, fresh, course)

        votes = votes.cast(record, tolerance, is_over)
        round = select(is_over, first.round, round)
        return walked.chains.released(is_over), Memory(round, course, votes, spreads[0], violation_slack(current.score), memory.known, memory.is_separable)

    def polish_starts(
        self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, count: int, is_last: jax.Array
    ) -> tuple[jax.Array, None]:
        """The island's leader, unless it has been polished, and random points."""
        pool = select(is_last, chains.best, chains.current)
        lowest, eps = pool.score.lowest(), float(jnp.finfo(problem.box.dtype).eps)
        is_new = is_last | lowest.beats(memory.round.polished.lowered(memory.votes.tolerance(lowest.value, eps)))
        leader = jax.lax.dynamic_slice_in_dim(pool.position, pool.score.argmin(), 1, 1)
        others = self.place(problem, stream._replace(lanes=stream.lanes[:count]), memory.known)
        return jnp.where(is_new & (np.arange(count) == 0), leader, others), None

    def after_polish(self, problem: Problem, origins: jax.Array, chains: Chains, memory: Memory, refined: Refined) -> tuple[Chains, Memory]:
        """The first chains take the polished points, where those are better."""
        count = len(refined.is_done)
        width = len(chains.current.score.value)
        current = chains.current.or_better(jax.tree.map(lambda field: jnp.tile(field, -(-width // count))[..., :width], refined.points))
        moved = jnp.abs(refined.points.position[:, 0] - origins[:, 0]) / problem.box.length[:, 0]
        is_separable = memory.is_separable | (refined.is_minimum[0] & (moved.min() < T("sep", 3e-3) * moved.max()))
        found, round = refined.points.score, memory.round
        ended = select(refined.is_done, found, found.worst()).lowest()
        polished = select(ended.beats(round.polished), ended, round.polished)
        return chains._replace(current=current), memory._replace(round=round._replace(polished=polished), is_separable=is_separable)
