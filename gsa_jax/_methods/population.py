"""The default method: islands of chains that share a temperature, a jump shape and good coordinates."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, rows_from, side_by_side
from gsa_jax._chains.coordinates import CoordinateMoves, Sweep
from gsa_jax._chains.walk import Chains, Points, Walked
from gsa_jax._methods.base import Independent, Numbers, check_numbers
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._methods.rounds import Votes, energy_spread, violation_slack
from gsa_jax._methods.shape import Shape
from gsa_jax._chains.walk import Refined
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select, when
from gsa_jax._tsallis.stream import Stream, Use, to_uniform
from gsa_jax._tsallis.visiting import Law, scalar_jumps, visiting_law
from gsa_jax._tune import T

_WIDTH = T("width", 128)
_LONGEST_SWEEP = 32  # A sweep of more coordinates takes several steps.
_COORDINATE_JUMP = T("cj", 0.3)  # At T(1), in box lengths.
_BORROWING = T("borrow", 0.5)  # The share of coordinate jumps that leave from a partner's value.
_GAIN = T("gain", 1e-3)  # The share of the depth that a sweep must gain to count as fruitful.
_WIDE = T("wide", 0.25)  # A wide shape's first jumps, in box lengths.
_NARROW_SHARE, _NARROWEST, _NEARBY_SHARE = T("narrow", 0.2), T("narrowest", 0.02), 0.25
_IN_PLACE = 3e-3  # Of the longest distance that a polish moved a coordinate.
_SLOWING = T("slow", 0.04)  # Per step of the run, in the slowest pace that a wide shape may draw.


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

    record: Score
    polished: Score  # The best place at which a polish has ended.
    n_sweeps: AnyArray
    credit: AnyArray  # Sweeps that recent gains have earned. Below 0, the chains are stuck.
    wait: AnyArray  # Steps until the next sweep.


class Course(NamedTuple):
    """A shape, from when it is drawn until it has closed in or stalled."""

    shape: Shape
    pace: AnyArray
    record: Score  # Of its median trial.
    idle: AnyArray  # Steps since that fell.
    to_beat: Score  # The round's record when it was drawn.


class Memory(NamedTuple):
    round: Round
    course: Course
    votes: Votes
    temperature: AnyArray
    log_scale: AnyArray  # Of the coordinate jumps at that temperature.
    slack: AnyArray | None
    is_separable: AnyArray  # A polish has moved some coordinates and left another in place.
    known: AnyArray | None  # x0.


class Seen(NamedTuple):
    """What a step's reductions show."""

    lowest: Score  # Of the chains.
    spread: jax.Array
    lowest_jump: Score
    jump_spread: jax.Array
    lowest_swept: Score

    @classmethod
    def of(cls, walked: Walked) -> "Seen":
        rows = walked.chains.current.score, walked.trials.at(0), walked.trials.at(slice(1, None)).lowest(axis=0)
        scores = jax.tree.map(lambda *rows: jnp.stack(rows), *rows)  # One reduction serves all three.
        lowest, spreads = scores.lowest(), energy_spread(scores)
        return cls(lowest.at(0), spreads[0], lowest.at(1), spreads[1], lowest.at(2))


def _windows(dim: int) -> tuple[int, int]:
    """How many sweeps it takes to reach every coordinate, and the length of each."""
    count = -(-dim // _LONGEST_SWEEP)
    return count, -(-dim // count)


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

    def draw(self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, clock: Clock) -> Drawn:
        box, position = problem.box, chains.current.position
        normal = jax.lax.optimization_barrier(stream.normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype))
        jump = jnp.where(clock.step == 0, position, memory.course.shape.trials(box, normal))
        sweep = self._draw_sweep(problem, position, memory, stream)
        rises = self.numbers.rises(stream, 1 + len(sweep.trials), memory.temperature)
        n_made = jnp.where(memory.round.wait == 0, len(rises), 1)
        luck = jax.lax.optimization_barrier(stream.first(1).uniform(3 + box.dim, jnp.float32, Use.ROUND).astype(box.dtype))
        return Drawn(CoordinateMoves(sweep, jump, rises, n_made, memory.slack), memory.temperature, (normal, luck))

    def learn(self, problem: Problem, walked: Walked, memory: Memory, drawn: Drawn, clock: Clock) -> tuple[Chains, Memory]:
        (normal, luck), current, seen = drawn.notes, walked.chains.current, Seen.of(walked)
        memory = memory._replace(votes=memory.votes.seen(seen.lowest))
        round = _review_sweep(problem, memory, seen, width=normal.shape[1])
        course, is_spent = _follow_course(problem, memory, seen, normal, walked.trials.at(0))
        cooling = self._cooling(problem, round, width=normal.shape[1])

        tolerance = memory.votes.tolerance(problem, round.record.value)
        has_gained = round.record.beats(course.to_beat.lowered(tolerance)) & bool(T("again", 1))
        is_over = (is_spent & ~has_gained & (round.credit < 0)) | (cooling < self.coldest)
        is_spent, is_over = jax.lax.optimization_barrier(side_by_side([is_spent, is_over]))
        votes = memory.votes.cast(round.record, tolerance, is_over)
        round = select(is_over, _new_round(problem), round)
        restarted = _new_course(problem, current, seen, memory.known, luck, is_over, clock)
        course = select(is_spent | is_over | (clock.step == 0), restarted, course)

        temperature = (self.numbers.initial_temp * cooling).astype(seen.spread.dtype) * seen.spread
        log_scale = self.law.log_scale_at(cooling.astype(jnp.float32))
        heat = temperature, log_scale, violation_slack(current.score)
        return walked.chains.released(is_over), Memory(round, course, votes, *heat, memory.is_separable, memory.known)

    def _draw_sweep(self, problem: Problem, position: jax.Array, memory: Memory, stream: Stream) -> Sweep:
        """Jumps along each coordinate by Eq. 21, from the chain's own value or from a partner's."""
        (dim, width), (n_windows, count) = position.shape, _windows(len(position))
        first = jnp.minimum(memory.round.n_sweeps % n_windows * count, dim - count) if n_windows > 1 else 0
        start, box = rows_from(position, first, count), problem.box.rows(first, count)

        def trials() -> jax.Array:
            jumps = scalar_jumps(stream, count, "exact", self.law, memory.log_scale).astype(box.dtype)
            # One rotation of all the chains is much cheaper than a gather.
            shift, bits = 1 + stream.first(1).below(1, width - 1, Use.PARTNER)[0, 0], stream.bits(count, Use.PLACE)
            partner = jax.lax.dynamic_slice_in_dim(jax.lax.optimization_barrier(jnp.tile(start, 2)), shift, width, 1, allow_negative_indices=False)
            origin = jnp.where(bits & 255 < int(_BORROWING * 256), partner, start)
            return box.wrap(origin + _COORDINATE_JUMP * box.length * jumps, to_uniform(bits).astype(box.dtype))

        return Sweep(first, start, when(problem.pacing.is_serial, memory.round.wait == 0, trials, start))

    def _cooling(self, problem: Problem, round: Round, width: int) -> jax.Array:
        # A small island takes more sweeps to see as much, so its clock runs slower.
        tempo = min(width / T("tempo", 256), 1) / _windows(problem.box.dim)[0]
        return self.numbers.cooling(1 + tempo * round.n_sweeps)

    def polish_starts(
        self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, count: int, is_last: jax.Array
    ) -> tuple[jax.Array, None]:
        """The island's leader, unless it has been polished, then the shape's centre, then random points."""
        pool = select(is_last, chains.best, chains.current)
        lowest = pool.score.lowest()
        is_new = is_last | lowest.beats(memory.round.polished.lowered(memory.votes.tolerance(problem, lowest.value)))
        leader = jax.lax.dynamic_slice_in_dim(pool.position, pool.score.argmin(), 1, 1, allow_negative_indices=False)
        others = self.place(problem, stream.first(count), memory.known)
        is_centre = np.arange(count) == 1
        if count == 1 and problem.loss is not None:  # A fit's descents are many, so they take turns.
            is_centre = stream.first(1).uniform(1, np.float32, Use.CHOICE) < 0.5
        others = jnp.where(is_centre, problem.box.reflect(memory.course.shape.centre), others)
        return jax.lax.optimization_barrier(jnp.where(is_new & (np.arange(count) == 0), leader, others)), None

    def after_polish(self, problem: Problem, origins: jax.Array, chains: Chains, memory: Memory, refined: Refined) -> tuple[Chains, Memory]:
        """Each polished point is offered to an equal share of the chains."""
        width, found = chains.current.position.shape[1], refined.points.score
        offered = jax.tree.map(lambda field: jnp.tile(field, -(-width // field.shape[-1]))[..., :width], refined.points)
        lane = min(len(found.value) - 1, 1)
        is_centre = (origins[:, lane] == problem.box.reflect(memory.course.shape.centre)[:, 0]).all()
        memory = _cut_short(problem, memory, found.at(lane), is_centre & refined.is_minimum[lane] & bool(T("confirm", 1)))
        round, ended = memory.round, select(refined.is_done, found, found.worst()).lowest()
        moved = jnp.abs(refined.points.position[:, :1] - origins[:, :1]) * problem.box.inverse_length
        return chains._replace(current=chains.current.or_better(offered)), memory._replace(
            round=round._replace(polished=select(ended.beats(round.polished), ended, round.polished)),
            is_separable=memory.is_separable | (refined.is_minimum[0] & (moved.min() < _IN_PLACE * moved.max())),
        )

    def first_memory(self, problem: Problem, known: AnyArray | None) -> Memory:
        box, zero, one = problem.box, np.zeros((), problem.value_dtype), problem.box.dtype.type(1)
        course = Course(Shape.upright(np.zeros((box.dim, 1), box.dtype), one), one, problem.worst(), np.int32(0), problem.worst())
        slack = None if problem.limits is None else zero
        return Memory(_new_round(problem), course, Votes.none(problem), zero, self.law.log_scale, slack, np.False_, known)

    def sizes(self, problem: Problem) -> Sizes:
        dim = problem.box.dim
        fewest = T("few", 8) if dim <= 16 else 16
        sizes = Sizes(2 * _WIDTH, 4096, _WIDTH, 1 + _windows(dim)[1], fewest, steps_wanted=400, polish_gap=T("gap", 32), polish_share=0.5)
        if problem.loss is not None:  # Levenberg-Marquardt gains far more from an evaluation than a jump does.
            width = T("fw", 32)
            sizes = sizes._replace(default_chains=T("fb", 2) * width, default_steps=1024, block_width=width, polish_gap=T("fgap", 8), polish_share=T("fshare", 8.0))
        if problem.on_host:
            # In a fit, or on a thin feasible set, descents do most of the work.
            share = T("hs", 0.2) if problem.limits is None and problem.loss is None else 4.0
            return sizes._replace(default_chains=fewest, default_steps=min(128 * (dim + 2), 2048), polish_gap=4, polish_share=share)
        return sizes


def _new_round(problem: Problem) -> Round:
    """Its first step is only a jump, which every chain accepts."""
    return Round(problem.worst(), problem.worst(), np.int32(0), np.int32(T("c0", 2)), wait=np.int32(1))


def _review_sweep(problem: Problem, memory: Memory, seen: Seen, width: int) -> Round:
    """Sweeps that lower the round's record earn more of them. Others become rare."""
    round, votes, (n_windows, count) = memory.round, memory.votes, _windows(problem.box.dim)
    record, has_swept = select(seen.lowest.beats(round.record), seen.lowest, round.record), round.wait == 0
    gain = _GAIN * votes.depth(record.value) + votes.tolerance(problem, record.value)
    bonus = max(T("bonus", 64) // width, T("bonusmin", 8)) * n_windows
    earned = jnp.minimum(jnp.maximum(round.credit, 0) + bonus, T("cap", 4) * bonus)
    credit = jnp.where(seen.lowest_swept.beats(round.record.lowered(gain)), earned, round.credit - has_swept)
    # A small island's shape needs many steps, which it gets unless the coordinates can be mended one by one.
    short_gap = jnp.where(memory.is_separable | (round.n_sweeps == 0), 0, int(T("midgap", 32) * count / width))
    gap = jnp.where(credit > 0, short_gap, int(T("gapmax", 8) * count))
    wait = jnp.where(has_swept, gap * problem.pacing.is_serial, round.wait - 1)
    return Round(record, round.polished, round.n_sweeps + has_swept, credit, wait)


def _follow_course(problem: Problem, memory: Memory, seen: Seen, normal: jax.Array, jumps: Score) -> tuple[Course, jax.Array]:
    """Fit the shape to the step's jumps. Also returns whether it is spent."""
    course, lowest, spread, (dim, width) = memory.course, seen.lowest_jump, seen.jump_spread, normal.shape
    waited = course.idle * course.pace / (T("idle0", 10) + T("idle1", 30) * dim / width + T("idle2", 0.5) * dim)
    # Among ripples a shape can hover for good, so one that makes no progress is cooled.
    cooling = jnp.where(waited > T("wait", 1), T("shrink", 0.02), 0).astype(course.pace.dtype)
    shape = course.shape.learn(problem, normal, jumps.forgive(violation_slack(jumps)), course.pace, cooling)
    eps, median = float(jnp.finfo(problem.box.dtype).eps), lowest.lowered(-spread)
    rounding = eps**0.85 * jnp.abs(lowest.value) + eps**1.25 * memory.votes.depth(lowest.value)
    is_progress = median.beats(course.record.lowered(0.01 * spread + rounding))
    idle = jnp.where(is_progress, 0, course.idle + 1)

    # It need not close in to the last digit on a minimum that is far from the best.
    futile = T("hopeless", 1e-7) * (lowest.value - jnp.minimum(memory.votes.best, memory.round.record.value))
    has_closed = lowest.is_feasible & (spread > 0) & (spread <= jnp.maximum(rounding, futile))
    has_stalled = waited > jnp.where(spread > 0, T("stall", 5), 1)
    return Course(shape, course.pace, select(is_progress, median, course.record), idle, course.to_beat), has_closed | has_stalled


def _cut_short(problem: Problem, memory: Memory, below_centre: Score, is_minimum: jax.Array) -> Memory:
    """A shape in the basin of the round's record would only close in on it. It is spent, and one sweep is left."""
    round, course, tolerance = memory.round, memory.course, memory.votes.tolerance(problem, below_centre.value)
    is_home = is_minimum & (jnp.abs(below_centre.value - round.polished.value) <= tolerance)
    is_home &= ~round.record.beats(below_centre.lowered(tolerance))
    spent = course._replace(idle=np.int32(2**30), record=course.record.lowered(np.inf), to_beat=round.polished)
    return select(is_home, memory._replace(round=round._replace(credit=0, wait=0), course=spent), memory)


def _new_course(
    problem: Problem, current: Points, seen: Seen, known: AnyArray | None, luck: jax.Array, is_over: jax.Array, clock: Clock
) -> Course:
    """A new round's shape is anywhere, and wide or narrow. Within a round it is narrow, around the leader."""
    box, kind, depth, is_start = problem.box, luck[0, 0], luck[1, 0], clock.step == 0
    leader = jnp.where(seen.lowest.beats(current.score), -jnp.inf, current.position).max(axis=1, keepdims=True)
    centre = jnp.where(is_over, box.spread(luck[3:], fallback=leader), leader)
    is_narrow = ~is_start & (~is_over | (kind < _NARROW_SHARE))
    sizes = _WIDE * jnp.exp(jnp.where(is_narrow, math.log(_NARROWEST) * depth, (kind - 1) * T("mid", 2.0) * ~is_start))
    if known is not None:  # Some rounds keep to the scale of x0, which may be far below the box's.
        is_nearby = (box.scale < box.length) & (~is_over | (kind > 1 - _NEARBY_SHARE))
        centre = jnp.where(is_nearby & is_over, known, centre)
        sizes *= jnp.where(is_nearby, box.scale * box.inverse_length, 1)
    # The longer a run has gone on, the slower the shapes that it can afford.
    pace = jnp.where(is_narrow & is_over, 1, jnp.minimum(1 + _SLOWING * clock.step.astype(box.dtype), T("slowest", 16)) ** -luck[2, 0])
    return Course(Shape.upright(centre, sizes), pace, problem.worst(), np.int32(0), select(is_over | is_start, problem.worst(), seen.lowest))
