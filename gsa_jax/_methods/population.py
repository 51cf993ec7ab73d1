"""The default method: islands of chains that share a temperature, a jump shape and good coordinates."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, side_by_side
from gsa_jax._chains.coordinates import CoordinateMoves
from gsa_jax._chains.walk import Chains, Refined, Walked
from gsa_jax._methods.base import Independent, Numbers, check_numbers
from gsa_jax._methods.course import Course
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._methods.rounds import Seen, Votes, violation_slack
from gsa_jax._methods.sweeps import Round, windows
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score, select
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law, visiting_law

_N_ISLANDS, _WIDTH, _FIT_WIDTH = 2, 128, 32
_FULL_TEMPO = 256  # Chains. A smaller island takes more sweeps to see as much, so its clock runs slower.
_IN_PLACE = 3e-3  # Of the longest distance that a polish moved a coordinate.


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


class Memory(NamedTuple):
    round: Round
    course: Course
    votes: Votes
    temperature: AnyArray
    log_scale: AnyArray  # Of the coordinate jumps at that temperature.
    slack: AnyArray | None
    is_separable: AnyArray  # A polish has moved some coordinates and left another in place.
    known: AnyArray | None  # x0.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Islands(Independent):
    numbers: Numbers
    law: Law
    coldest: AnyArray  # A round ends when Eq. 14 has fallen to this fraction of its start.
    is_unpolished: AnyArray  # Then sweeps come often and narrow shapes are finer, to do what a polish would.

    is_shared: ClassVar[bool] = True

    @classmethod
    def of(cls, settings: Population, problem: Problem, has_polish: bool) -> "Islands":
        dtype = problem.box.dtype
        law = visiting_law(settings.q_visit, "exact", np.dtype(np.float32))
        return cls(Numbers.of(settings, dtype), law, dtype.type(0), np.bool(not has_polish))

    def draw(self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, clock: Clock) -> Drawn:
        box, position, once = problem.box, chains.current.position, jax.lax.optimization_barrier
        # Visit: one shaped jump, and a sweep if one is due. At the start, the one trial is the position
        # itself.
        normal = once(stream.normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype))
        jump = jnp.where(clock.step == 0, position, memory.course.shape.trials(box, normal))
        sweep = memory.round.draw_sweep(problem, position, stream, self.law, memory.log_scale)
        # Accept, by Eq. 5.
        rises = self.numbers.rises(stream, 1 + len(sweep.trials), memory.temperature)
        moves = CoordinateMoves(
            sweep, jump, rises, jnp.where(memory.round.wait == 0, len(rises), 1), memory.slack
        )
        luck = once(stream.first(1).uniform(3 + box.dim, jnp.float32, Use.ROUND).astype(box.dtype))
        return Drawn(moves, memory.temperature, notes=(normal, luck))

    def learn(
        self, problem: Problem, walked: Walked, memory: Memory, drawn: Drawn, clock: Clock
    ) -> tuple[Chains, Memory]:
        (normal, luck), current, seen = drawn.notes, walked.chains.current, Seen.of(walked)
        votes, (dim, width) = memory.votes.seen(seen.lowest), normal.shape
        # Review the sweep, and fit the shape.
        round = memory.round.reviewed(problem, votes, seen, memory.is_separable, width)
        course, is_spent = memory.course.followed(
            problem, votes, memory.round.record, seen, normal, walked.trials.at(0)
        )
        # Cool, by Eq. 14.
        cooling = self.numbers.cooling(1 + min(width / _FULL_TEMPO, 1) / windows(dim)[0] * round.n_sweeps)
        temperature = (self.numbers.initial_temp * cooling).astype(seen.spread.dtype) * seen.spread
        heat = temperature, self.law.log_scale_at(cooling.astype(jnp.float32)), violation_slack(current.score)
        # Restart, when neither the shape nor the sweeps gain any more.
        tolerance = votes.tolerance(problem, round.record.value)
        has_gained = round.record.beats(course.to_beat.lowered(tolerance))
        is_over = (is_spent & ~has_gained & (round.credit < 0)) | (cooling < self.coldest)
        is_spent, is_over = jax.lax.optimization_barrier(side_by_side([is_spent, is_over]))
        votes, round = (
            votes.cast(round.record, tolerance, is_over),
            select(is_over, Round.new(problem), round),
        )
        fresh = Course.new(
            problem, current, seen, memory.known, luck, is_over, self.is_unpolished, clock.step
        )
        course = select(is_spent | is_over | (clock.step == 0), fresh, course)
        return walked.chains.released(is_over), Memory(
            round, course, votes, *heat, memory.is_separable, memory.known
        )

    def polish_starts(
        self, problem: Problem, chains: Chains, memory: Memory, stream: Stream, count: int, is_last: jax.Array
    ) -> tuple[jax.Array, None]:
        """The island's leader, unless it has been polished, then the shape's centre, then random points."""
        pool = select(is_last, chains.best, chains.current)
        lowest = pool.score.lowest()
        is_new = is_last | lowest.beats(
            memory.round.polished.lowered(memory.votes.tolerance(problem, lowest.value))
        )
        leader = jax.lax.dynamic_slice_in_dim(
            pool.position, pool.score.argmin(), 1, 1, allow_negative_indices=False
        )
        is_centre = np.arange(count) == 1
        if count == 1 and problem.loss is not None:  # A fit's descents are many, so they take turns.
            turn = stream.first(1).uniform(1, np.float32, Use.CHOICE)
            is_new, is_centre = is_last | (is_new & (turn < 0.5)), turn < 0.25
        anywhere = self.place(problem, stream.first(count), memory.known)
        others = jnp.where(is_centre, problem.box.reflect(memory.course.shape.centre), anywhere)
        return jax.lax.optimization_barrier(jnp.where(is_new & (np.arange(count) == 0), leader, others)), None

    def after_polish(
        self, problem: Problem, origins: jax.Array, chains: Chains, memory: Memory, refined: Refined
    ) -> tuple[Chains, Memory]:
        """Each polished point is offered to an equal share of the chains."""
        width, found = chains.current.position.shape[1], refined.points.score
        offered = jax.tree.map(
            lambda field: jnp.tile(field, -(-width // field.shape[-1]))[..., :width], refined.points
        )
        lane = min(len(found.value) - 1, 1)
        is_centre = (origins[:, lane] == problem.box.reflect(memory.course.shape.centre)[:, 0]).all()
        memory = _cut_short(problem, memory, found.at(lane), is_centre & refined.is_minimum[lane])
        round, ended = memory.round, select(refined.is_done, found, found.worst()).lowest()
        moved = jnp.abs(refined.points.position[:, :1] - origins[:, :1]) * problem.box.inverse_length
        return chains._replace(current=chains.current.or_better(offered)), memory._replace(
            round=round._replace(polished=select(ended.beats(round.polished), ended, round.polished)),
            is_separable=memory.is_separable
            | (refined.is_minimum[0] & (moved.min() < _IN_PLACE * moved.max())),
        )

    def first_memory(self, problem: Problem, known: AnyArray | None) -> Memory:
        zero = np.zeros((), problem.value_dtype)
        heat = zero, self.law.log_scale, None if problem.limits is None else zero
        return Memory(
            Round.new(problem), Course.unborn(problem), Votes.none(problem), *heat, self.is_unpolished, known
        )

    def sizes(self, problem: Problem) -> Sizes:
        dim, is_fit = problem.box.dim, problem.loss is not None
        width, fewest = _FIT_WIDTH if is_fit else _WIDTH, 8 if dim <= 16 else 16
        sizes = Sizes(
            _N_ISLANDS * width, 4096, width, 1 + windows(dim)[1], fewest, 400, polish_gap=32, polish_share=0.5
        )
        if problem.on_host:
            # In a fit, or on a thin feasible set, descents do most of the work.
            share = 4.0 if is_fit or problem.limits is not None else 0.2
            return sizes._replace(
                default_chains=fewest,
                default_steps=min(128 * (dim + 2), 2048),
                polish_gap=4,
                polish_share=share,
            )
        # Levenberg-Marquardt gains far more from an evaluation than a jump does.
        return sizes._replace(default_steps=1024, polish_gap=8, polish_share=8.0) if is_fit else sizes


def _cut_short(problem: Problem, memory: Memory, below_centre: Score, is_minimum: jax.Array) -> Memory:
    """A shape in the basin of the round's record would only close in on it.

    It is spent, and one sweep is left.
    """
    round, tolerance = memory.round, memory.votes.tolerance(problem, below_centre.value)
    is_home = is_minimum & (jnp.abs(below_centre.value - round.polished.value) <= tolerance)
    is_home &= ~round.record.beats(below_centre.lowered(tolerance))
    ending = memory._replace(
        round=round._replace(credit=0, wait=0), course=memory.course.given_up(round.polished)
    )
    return select(is_home, ending, memory)
