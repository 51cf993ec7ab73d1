"""The default on a noisy function: an evolution strategy that learns ever more slowly as noise takes over.

It is Beyer and Sendhoff's matrix adaptation, with the learning rates of Nomura, Akimoto and Ono (2023). Only
the ranks within one generation count, so no value outlives its step. The answer is the Gaussian's centre,
which averages over all the noise that it has met, and never a lucky trial.

A block is one strategy. The Gaussian lives in unbounded space, which is folded into the box as by mirrors.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, matmul, namespace, select
from gsa_jax._core.agreement import rounding
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.kernel import Proposer, Step, Stepped, for_each_block
from gsa_jax._core.solver import Solver, compose
from gsa_jax._problem.box import Box, anywhere
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._run.job import Job
from gsa_jax._tsallis.stream import Stream, Use

_FIRST_WIDTH = 0.25  # Of the Gaussian, in the box's scale.
_WIDEST = 0.5  # Beyond this it would only be folded over itself.
_LARGEST_DENSE = 128  # Coordinates, beyond which it learns only each one's width.
_FEWEST_CHAINS = 4
_GENERATIONS = 4096  # By default.
_SERIAL_GENERATIONS = 256
_GENERATIONS_WANTED = 2048  # A budget should pay for this many, before it pays for a second strategy.

_SIGNAL_WANTED = 1.4  # A learning rate settles at the ratio of signal to noise, over this.
_CENTRE_MEMORY = 0.1  # The weight of a new change in the estimate of that ratio.
_SHAPE_MEMORY = 0.03
_RATE_DAMPING = 0.1
_RATE_WITH_ONE_KEY = 0.1  # At a lower rate, each trial is averaged over more keys.
_MOST_KEYS = 16
_AVERAGED_SHARE = 0.25  # The average of the centres goes back over about this share of the round.
_SMOOTHING = 0.1  # The weight of a new generation in the estimate of the value.
_MOST_LEVEL = 10  # Generations in a row whose values do not differ, after which a round is over.

# What the first chains hold as their best points. The others hold the ends of earlier rounds.
_AVERAGE, _CENTRE, _LEADER, _N_LIVE = range(4)


class Pace(NamedTuple):
    """A learning rate, which follows how much of the changes that it scales is signal."""

    rate: AnyArray
    mean: AnyArray  # Of the changes.
    power: AnyArray  # The mean of their squared lengths.

    @classmethod
    def first(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Pace":
        return cls(dtype.type(1), np.zeros(shape, dtype), dtype.type(0))

    def after(self, change: jax.Array, memory: float) -> "Pace":
        mean = self.mean + memory * (change - self.mean)
        power = self.power + memory * (jnp.sum(change**2) - self.power)
        signal = jnp.sum(mean**2)
        ratio = (signal - memory / (2 - memory) * power) / (power - signal)
        excess = jnp.clip(jnp.nan_to_num(ratio / (_SIGNAL_WANTED * self.rate) - 1), -1, 1)
        rate = self.rate * jnp.exp(jnp.minimum(_RATE_DAMPING * self.rate, memory) * excess)
        return Pace(jnp.minimum(rate, 1), mean, power)


class Gaussian(NamedTuple):
    """One round's."""

    centre: AnyArray  # (D,)
    average: AnyArray  # Of the latest centres.
    factor: AnyArray  # A square root of the covariance, (D, D), or its diagonal.
    path: AnyArray  # The latest moves of the centre, where the Gaussian is round.
    centre_pace: Pace
    shape_pace: Pace
    estimate: AnyArray  # The mean value of the latest trials.
    age: AnyArray  # In generations.
    n_level: AnyArray

    @classmethod
    def around(cls, problem: Problem, centre: AnyArray) -> "Gaussian":
        box = problem.box
        xp = namespace(box)
        widths = _FIRST_WIDTH * _scales(box)
        factor = xp.diag(widths) if box.dim <= _LARGEST_DENSE else widths
        return cls(
            centre=centre,
            average=centre,
            factor=factor,
            path=np.zeros(box.dim, box.dtype),
            centre_pace=Pace.first((box.dim,), box.dtype),
            shape_pace=Pace.first(factor.shape, box.dtype),
            estimate=problem.worst().value,
            age=np.int32(0),
            n_level=np.int32(0),
        )

    @property
    def is_dense(self) -> bool:
        return self.factor.ndim == 2

    def stretched(self, vectors: jax.Array) -> jax.Array:
        """Columns, from where the Gaussian is round."""
        return matmul(self.factor, vectors) if self.is_dense else self.factor[:, None] * vectors

    def _excess(self, vectors: jax.Array, weights: AnyArray) -> jax.Array:
        """How far the weighted covariance of these columns is above that of a round Gaussian."""
        if self.is_dense:
            return matmul(vectors * weights, vectors.T) - weights.sum() * jnp.eye(
                len(vectors), dtype=vectors.dtype
            )
        return jnp.sum(vectors**2 * weights, axis=1) - weights.sum()

    def moved(self, box: Box, normal: jax.Array, ranks: jax.Array) -> "Gaussian":
        """Towards the trials of low rank, which were made from these normal draws."""
        dim = box.dim
        rates = _Rates.of(dim, len(ranks), is_dense=self.is_dense)
        weights = jnp.asarray(rates.weights, box.dtype)[ranks]
        move = jnp.sum(normal * jnp.maximum(weights, 0), axis=1)
        path = (1 - rates.path) * self.path + math.sqrt(
            rates.path * (2 - rates.path) * rates.n_parents
        ) * move

        # A path that is longer than chance would make it calls for a wider Gaussian.
        growth = rates.width * (jnp.sum(path**2) / dim - 1)
        identity = jnp.eye(dim, dtype=box.dtype) if self.is_dense else 1
        change = rates.by_path * self._excess(path[:, None], np.ones(1, box.dtype))
        change += rates.by_trials * self._excess(normal, weights)
        centre_pace = self.centre_pace.after(move, _CENTRE_MEMORY)
        shape_pace = self.shape_pace.after(
            (change + jnp.minimum(growth, 1) * identity) / math.sqrt(2), _SHAPE_MEMORY
        )

        half_change = shape_pace.rate * change / 2
        factor = self.factor + (
            matmul(self.factor, half_change) if self.is_dense else self.factor * half_change
        )
        # The best width goes inversely with the centre's rate.
        factor *= (
            jnp.exp(shape_pace.rate * jnp.minimum(growth, 1) / 2) * self.centre_pace.rate / centre_pace.rate
        )
        widths = jnp.linalg.norm(factor, axis=1, keepdims=True) if self.is_dense else jnp.abs(factor)
        widest = jnp.where(box.is_finite, _WIDEST * box.length, jnp.inf).reshape(widths.shape)

        centre = self.centre + centre_pace.rate * self.stretched(move[:, None])[:, 0]
        weight = 1 / (1 + _AVERAGED_SHARE * self.age.astype(box.dtype))
        return self._replace(
            centre=centre,
            average=self.average + weight * (centre - self.average),
            factor=factor * jnp.minimum(widest / widths, 1),
            path=path,
            centre_pace=centre_pace,
            shape_pace=shape_pace,
            age=self.age + 1,
        )


class _Rates(NamedTuple):
    """The usual settings of the CMA evolution strategy, from Hansen's tutorial."""

    weights: np.ndarray  # By rank. Those of the worse half are negative, and only narrow the Gaussian.
    n_parents: float
    path: float
    width: float
    by_path: float
    by_trials: float

    @classmethod
    def of(cls, dim: int, count: int, *, is_dense: bool) -> "_Rates":
        logs = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        positive = np.maximum(logs, 0) / logs[logs > 0].sum()
        n_parents = float(1 / np.sum(positive**2))
        path = (n_parents + 2) / (dim + n_parents + 5)
        damping = 1 + path + 2 * max(math.sqrt((n_parents - 1) / (dim + 1)) - 1, 0)
        speed_up = 1 if is_dense else (dim + 2) / 3
        by_path = speed_up * 2 / ((dim + 1.3) ** 2 + n_parents)
        by_trials = speed_up * 2 * (n_parents - 1.75 + 1 / n_parents) / ((dim + 2) ** 2 + n_parents)
        by_trials = min(by_trials, 1 - by_path)
        negative = np.minimum(logs, 0) / -logs[logs < 0].sum() * min(1, 1 / (2 * dim * by_trials))
        return cls(positive + negative, n_parents, path, path / damping, by_path, by_trials)


def _scales(box: Box) -> AnyArray:
    """Along an unbounded coordinate one start's size may be small by chance, so all have the same."""
    xp = namespace(box)
    is_open = ~box.is_finite
    typical = xp.sqrt(xp.sum(xp.where(is_open, box.scale, 0) ** 2) / xp.maximum(is_open.sum(), 1))
    return xp.where(is_open, typical, box.length)[:, 0].astype(box.dtype)


class Memory(NamedTuple):
    gaussian: Gaussian
    generation: AnyArray
    totals: AnyArray  # Of each trial's values in this generation.
    n_keys: AnyArray  # That they have met.
    n_rounds: AnyArray
    known: AnyArray | None  # x0.


class Trials(NamedTuple):
    normal: jax.Array
    position: jax.Array


def _ranks(score: Score) -> jax.Array:
    """By counting, which for so few is quicker than a sort. Ties go by place."""
    rows, columns = score.at((slice(None), None)), score.at(None)
    places = np.arange(len(score.value))
    is_ahead = columns.beats(rows) | (~rows.beats(columns) & (places < places[:, None]))
    return is_ahead.sum(axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoisyStrategy(Proposer):
    """All the trials of a step share one key, which takes much of the noise out of their differences.

    But ranks under single keys lead to a kind of median. So when progress is slow, a generation's trials are
    evaluated again in further steps, and ranked by their means.
    """

    name = "strategy"

    def kept_bytes(self, ensemble: Ensemble) -> int:
        box = ensemble.problem.box
        return 2 * box.dim * (box.dim if box.dim <= _LARGEST_DENSE else 4) * box.dtype.itemsize

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        n_blocks, _, width = position.shape
        centres = position.mean(axis=2) if known is None else position[..., 0]
        memory = Memory(
            gaussian=Gaussian.around(problem, centres[0]),
            generation=np.int32(0),
            totals=np.zeros(width, problem.value_dtype),
            n_keys=np.int32(0),
            n_rounds=np.int32(0),
            known=known,
        )
        memory = for_each_block(memory, n_blocks)
        return memory._replace(gaussian=memory.gaussian._replace(centre=centres, average=centres))

    def _stream(self, step: Step) -> Stream:
        return step.ensemble.stream(step.block.number, step.block.memory[self.name].generation)

    def draw(self, step: Step) -> tuple[Trials, Score]:
        box = step.problem.box
        gaussian = step.block.memory[self.name].gaussian
        normal = computed_once(self._stream(step).normal(box.dim, jnp.float32, Use.SHAPE).astype(box.dtype))
        position = box.reflect(gaussian.centre[:, None] + gaussian.stretched(normal))
        return Trials(normal, position), step.block.chains.current.score

    def propose(self, step: Step, score: Score, move: AnyArray) -> tuple[Score, jax.Array]:
        return score, step.drawn.position

    def observe(self, step: Step, score: Score, move: AnyArray, found: Score) -> Score:
        return found

    def _after_generation(self, step: Step, memory: Memory, score: Score) -> Gaussian:
        problem = step.problem
        gaussian = memory.gaussian.moved(problem.box, step.drawn.normal, _ranks(score.forgive(None)))
        is_finite = jnp.isfinite(score.value)
        mean = jnp.where(is_finite, score.value, 0).sum() / is_finite.sum(dtype=score.value.dtype)
        smoothed = jnp.where(
            gaussian.estimate < jnp.inf, gaussian.estimate + _SMOOTHING * (mean - gaussian.estimate), mean
        )
        is_level = ~(score.value.max() - score.value.min() > rounding(problem.eps, mean))
        return gaussian._replace(
            estimate=jnp.where(is_finite.any(), smoothed, gaussian.estimate),
            n_level=jnp.where(is_level, gaussian.n_level + 1, 0),
        )

    def _finalists(self, step: Step, gaussian: Gaussian, trials: Points, *, ends_round: jax.Array) -> Points:
        """A centre may lie beyond a wall, so with constraints the best trial is among them."""
        box = step.problem.box
        best = step.block.chains.best
        places = np.arange(step.ensemble.width)
        leader = trials.leader()
        estimate = leader.score._replace(value=gaussian.estimate[None])
        centre = Points(box.reflect(gaussian.centre[:, None]), estimate)
        best = select(
            places == _AVERAGE, centre._replace(position=box.reflect(gaussian.average[:, None])), best
        )
        best = select(places == _CENTRE, centre, best)
        if step.problem.limits is not None:
            best = select(places == _LEADER, leader._replace(score=estimate), best)
            centre = leader._replace(score=estimate)
        n_rounds = step.block.memory[self.name].n_rounds
        is_its_place = places == _N_LIVE + n_rounds % max(len(places) - _N_LIVE, 1)
        return select(ends_round & is_its_place & centre.score.beats(best.score), centre, best)

    def learn(self, step: Step, found: Score) -> Stepped:
        problem = step.problem
        box = problem.box
        memory = step.block.memory[self.name]
        totals = memory.totals + found.value
        n_keys = memory.n_keys + 1
        n_wanted = jnp.minimum(_RATE_WITH_ONE_KEY / memory.gaussian.centre_pace.rate, _MOST_KEYS)
        is_complete = (n_keys + 1 > n_wanted) | step.ensemble.is_on_host
        trials = Points(step.drawn.position, found._replace(value=totals / n_keys.astype(totals.dtype)))
        gaussian = select(is_complete, self._after_generation(step, memory, trials.score), memory.gaussian)

        ends_round = gaussian.n_level >= _MOST_LEVEL
        best = self._finalists(step, gaussian, trials, ends_round=ends_round)
        uniform = self._stream(step).first(1).uniform(box.dim, box.dtype, Use.PLACE)
        fresh = Gaussian.around(problem, anywhere(box, uniform, memory.known, is_nearby=False)[:, 0])
        memory = memory._replace(
            gaussian=select(ends_round, fresh, gaussian),
            generation=memory.generation + is_complete,
            totals=jnp.where(is_complete, 0, totals),
            n_keys=jnp.where(is_complete, 0, n_keys),
            n_rounds=memory.n_rounds + ends_round,
        )
        block = step.block.with_memory(self.name, memory)._replace(chains=Chains(trials, best))
        return Stepped(block, found.value, evals=step.ensemble.width)


def noisy_strategy(job: Job) -> Solver:
    dim = job.task.problem.box.dim
    width = 4 + 2 * int(1.5 * math.log(dim) + 1)  # About Hansen's default.
    if job.options.n_chains is not None:
        width = max(job.options.n_chains // job.hardware.blocks_to_fill, width)
    sizes = Sizes(
        default_chains=width,
        default_steps=_SERIAL_GENERATIONS if job.task.is_serial else _GENERATIONS,
        block_width=width,
        has_rounds=True,
        fewest_chains=width,
        steps_wanted=_GENERATIONS_WANTED,
    )
    ensemble = job.ensemble(sizes)
    if ensemble.width < _FEWEST_CHAINS:
        raise ValueError(
            f"With noisy=True, n_chains and max_evals must allow {_FEWEST_CHAINS} chains or more."
        )
    return compose(ensemble, NoisyStrategy())
