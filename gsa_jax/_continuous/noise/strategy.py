"""The default on a noisy function: an evolution strategy that learns more slowly as noise takes over.

Only the ranks within one generation count, so no value outlives it. Now and then a generation is evaluated
twice, and the learning rates follow how well its two rankings agree. The answer is the Gaussian's centre,
which averages over all the noise that it has met, and never a lucky trial.

A block is one strategy.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, select
from gsa_jax._continuous.islands.shape import Shape
from gsa_jax._continuous.noise.ranks import Groups, Signal, rank_correlation
from gsa_jax._core.agreement import rounding
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.kernel import Proposer, Step, Stepped, for_each_block
from gsa_jax._core.solver import Solver, compose
from gsa_jax._core.state import Block, Report, Run, Survey
from gsa_jax._problem.box import Box, anywhere
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._run.job import Job
from gsa_jax._tsallis.stream import Stream, Use

_FIRST_SIZE = 0.15  # Of a shape, in box lengths.
_FEWEST_CHAINS = 4
_WIDEST_BLOCK = 64
_GENERATIONS = 1024  # By default, and more with many coordinates.
_SERIAL_GENERATIONS = 256
_GENERATIONS_PER_COORDINATE = 8
_GENERATIONS_WANTED = 512  # A budget should pay for this many, before it pays for more chains.

# The highest learning rates of a shape. Blocks and rounds take them in turn: a slow one sees past ripples.
_SPEEDS = np.array([0.7, 0.25, 0.1], np.float32)
_AVERAGED_SHARE = 0.25  # The average of the centres goes back over about this share of the round.
# With no bounds, x0 may suggest a shape so narrow that noise hides all else. A young one then grows.
_YOUTH = 40  # In generations.
_FAINT_SIGNAL = 0.25
_WIDENING = 1.3  # In a generation.
_WIDE_ENOUGH = 0.5  # In the user's units.
_SMOOTHING = 0.1  # The weight of a new generation in the estimate of the value.
_MOST_LEVEL = 10  # Generations in a row whose values do not differ, after which a round is over.

# What the first chains hold as their best points. The others hold the ends of earlier rounds.
_AVERAGE, _CENTRE, _LEADER, _N_LIVE = range(4)


class Round(NamedTuple):
    shape: Shape
    average: AnyArray  # Of the latest centres.
    signal: Signal
    estimate: AnyArray  # The mean value of the latest trials.
    age: AnyArray  # In generations.
    n_level: AnyArray

    @classmethod
    def around(cls, problem: Problem, centre: AnyArray) -> "Round":
        shape = Shape.upright(centre, _FIRST_SIZE * _relative_scales(problem.box))
        return cls(shape, centre, Signal(), problem.worst().value, age=np.int32(0), n_level=np.int32(0))

    def after(
        self, problem: Problem, normal: jax.Array, relative: Score, values: jax.Array, *, speed: jax.Array
    ) -> "Round":
        """One generation later. `relative` holds what counts for the ranks.

        Noise slows the shape more than the centre. Trials that stay wide apart can still be told apart.
        """
        rate = self.signal.rate.astype(problem.box.dtype)
        shape = self.shape.learn(
            problem,
            normal,
            relative.forgive(None),
            rate=speed * rate,
            centre_rate=jnp.sqrt(rate),
            is_mirrored=True,
        )
        widths = problem.box.length * jnp.abs(shape.factor).max(axis=1, keepdims=True)
        is_lost = (self.age < _YOUTH) & (rate < _FAINT_SIGNAL) & (widths < _WIDE_ENOUGH)
        is_widened = is_lost & ~problem.box.is_finite
        shape = shape._replace(factor=jnp.where(is_widened, _WIDENING * shape.factor, shape.factor))
        weight = 1 / (1 + _AVERAGED_SHARE * self.age.astype(rate.dtype))

        is_finite = jnp.isfinite(values)
        mean = jnp.where(is_finite, values, 0).sum() / is_finite.sum(dtype=values.dtype)
        earlier = jnp.where(self.estimate < jnp.inf, self.estimate, mean)
        smoothed = (1 - _SMOOTHING) * earlier + _SMOOTHING * mean
        is_level = ~(jnp.ptp(relative.value) > rounding(problem.eps, mean))
        return Round(
            shape=shape,
            average=self.average + weight * (shape.centre - self.average),
            signal=self.signal._replace(wait=self.signal.wait - 1),
            estimate=jnp.where(is_finite.any(), smoothed, self.estimate),
            age=self.age + 1,
            n_level=jnp.where(is_level, self.n_level + 1, 0),
        )


def _relative_scales(box: Box) -> AnyArray:
    """Along an unbounded coordinate one start's size may be small by chance, so all have the same."""
    xp = namespace(box)
    is_open = ~box.is_finite
    typical = xp.sqrt(xp.sum(xp.where(is_open, box.scale, 0) ** 2) / xp.maximum(is_open.sum(), 1))
    return xp.where(is_open, typical * box.inverse_length, 1).astype(box.dtype)


class Memory(NamedTuple):
    round: Round
    generation: AnyArray
    is_repeat: AnyArray  # The step evaluates the trials of the last one again.
    n_rounds: AnyArray
    known: AnyArray | None  # x0.
    survey: Survey


class Trials(NamedTuple):
    normal: jax.Array
    position: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoisyStrategy(Proposer):
    """A chain's `current` is its latest trial, and its `best` is a finalist."""

    groups: Groups = jax.tree.static()

    name = "strategy"

    def kept_bytes(self, ensemble: Ensemble) -> int:
        shape = Round.around(ensemble.problem, np.zeros(ensemble.problem.box.lower.shape)).shape
        return shape.factor.size * ensemble.problem.box.dtype.itemsize

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        """A strategy begins at its first start if that is the user's, and else amid its starts."""
        centres = position.mean(axis=2, keepdims=True) if known is None else position[..., :1]
        first = Round.around(problem, centres[0])
        memory = Memory(first, np.int32(0), np.False_, np.int32(0), known, Survey())
        memory = for_each_block(memory, len(position))
        shape = memory.round.shape._replace(centre=centres)
        return memory._replace(round=memory.round._replace(shape=shape, average=centres))

    def _stream(self, step: Step) -> Stream:
        return step.ensemble.stream(step.block.number, step.block.memory[self.name].generation)

    def draw(self, step: Step) -> tuple[Trials, Score]:
        """Trials come in opposite pairs, whose difference is free of the function's curvature."""
        box = step.problem.box
        width = step.ensemble.width
        normal = self._stream(step).first((width + 1) // 2).normal(box.dim, jnp.float32, Use.SHAPE)
        normal = jnp.stack([normal, -normal], axis=2).reshape(box.dim, -1)[:, :width]
        normal = computed_once(normal.astype(box.dtype))
        position = step.block.memory[self.name].round.shape.trials(box, normal)
        return Trials(normal, step.or_starts(position)), step.block.chains.current.score

    def propose(self, step: Step, score: Score, move: AnyArray) -> tuple[Score, jax.Array]:
        return score, step.drawn.position

    def evaluate(self, step: Step, score: Score, points: jax.Array) -> Score:
        words = step.stream().bits(2, Use.NOISE)[:, self.groups.labels]
        return step.problem.over_keys(Problem.evaluate, words, points)

    def observe(self, step: Step, score: Score, move: AnyArray, found: Score) -> Score:
        return found

    def _finalists(self, step: Step, latest: Round, trials: Points, *, ends_round: jax.Array) -> Points:
        """A centre may lie beyond a wall, so with constraints the best trial is among them."""
        box = step.problem.box
        places = np.arange(step.ensemble.width)
        leader = trials.leader()
        estimate = leader.score._replace(value=latest.estimate[None])
        end = Points(box.reflect(latest.shape.centre), estimate)
        best = select(places == _CENTRE, end, step.block.chains.best)
        best = select(places == _AVERAGE, Points(box.reflect(latest.average), estimate), best)
        if step.problem.limits is not None:
            end = Points(leader.position, estimate)
            best = select(places == _LEADER, end, best)
        n_rounds = step.block.memory[self.name].n_rounds
        is_its_place = places == _N_LIVE + n_rounds % (len(places) - _N_LIVE)
        return select(ends_round & is_its_place & end.score.beats(best.score), end, best)

    def _learnt(self, step: Step, found: Score) -> tuple[Round, jax.Array]:
        """The round after the step, and whether the step has completed a generation."""
        memory = step.block.memory[self.name]
        before = memory.round
        relative = self.groups.relative(found.value)
        earlier = self.groups.relative(step.block.chains.current.score.value)
        checked = before.signal.checked(rank_correlation(earlier, relative))
        pooled = found._replace(value=jnp.where(memory.is_repeat, earlier / 2 + relative / 2, relative))
        latest = before._replace(signal=select(memory.is_repeat, checked, before.signal))
        speed = jnp.asarray(_SPEEDS)[(step.block.number + memory.n_rounds) % len(_SPEEDS)]
        latest = latest.after(step.problem, step.drawn.normal, pooled, found.value, speed=speed)
        is_complete = memory.is_repeat | (before.signal.wait > 0)
        return select(is_complete, latest, before._replace(estimate=latest.estimate)), is_complete

    def learn(self, step: Step, found: Score) -> Stepped:
        problem = step.problem
        box = problem.box
        memory = step.block.memory[self.name]
        trials = Points(step.drawn.position, found)
        latest, is_complete = self._learnt(step, found)
        ends_round = latest.n_level >= _MOST_LEVEL
        best = self._finalists(step, latest, trials, ends_round=ends_round)

        uniform = self._stream(step).first(1).uniform(box.dim, box.dtype, Use.PLACE)
        fresh = Round.around(problem, anywhere(box, uniform, memory.known, is_nearby=False))
        memory = memory._replace(
            round=select(ends_round, fresh, latest),
            generation=memory.generation + is_complete,
            is_repeat=~is_complete & (step.number > 0),
            n_rounds=memory.n_rounds + ends_round,
            survey=select(step.number == 0, Survey.of_starts(found.value), memory.survey),
        )
        block = step.block.with_memory(self.name, memory)._replace(chains=Chains(trials, best))
        return Stepped(block, found.value, evals=step.ensemble.width)

    def summarize(self, block: Block) -> Survey:
        return block.memory[self.name].survey

    def surveyed(self, run: Run, report: Report) -> Survey:
        return report.summaries[self.name].merged()


def noisy_strategy(job: Job) -> Solver:
    dim = job.task.problem.box.dim
    group_size = 6 + 2 * int(1.5 * math.log(dim))  # About the population that CMA-ES has by default.
    is_serial = job.task.is_serial
    widest = group_size if is_serial and job.options.max_evals is None else _WIDEST_BLOCK
    n_generations = _SERIAL_GENERATIONS if is_serial else _GENERATIONS
    sizes = Sizes(
        default_chains=widest if is_serial else 2 * widest,
        default_steps=n_generations + _GENERATIONS_PER_COORDINATE * dim,
        block_width=widest,
        has_rounds=True,
        fewest_chains=group_size,
        steps_wanted=_GENERATIONS_WANTED,
    )
    ensemble = job.ensemble(sizes)
    if ensemble.width < _FEWEST_CHAINS:
        raise ValueError(f"With noisy=True, n_chains and max_evals must allow {_FEWEST_CHAINS} chains.")
    n_groups = 1 if ensemble.is_on_host else max(ensemble.width // group_size, 1)
    return compose(ensemble, NoisyStrategy(Groups(ensemble.width, n_groups)))
