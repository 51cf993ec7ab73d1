"""Descending kernels on the host, where every evaluation counts. Each is wrapped in another kernel.

A wrapper observes the host's outputs as they come: a table with a row for each point that it proposed. It
proposes NaN for a point that it does not want, and gets NaN back.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, computed_once, put_rows, select
from gsa_jax._continuous.descents.descent import Descending, Optimizer, Penalty, Sliding
from gsa_jax._continuous.descents.slopes import Evaluation, Slopes, by_differences, probes_around
from gsa_jax._continuous.hopping.kernel import BasinHopping
from gsa_jax._core.chains import Points, tiled
from gsa_jax._core.kernel import Kernel, Proposer, Step, Stepped
from gsa_jax._core.polish import POLISH_ITERATIONS, Polish
from gsa_jax._problem.problem import Outputs, Problem
from gsa_jax._problem.score import Score

_CLEAR_GAIN = 1e-2  # A trial that lowers the value by this share of it is sure to need its slopes.


def as_outputs(problem: Problem, table: jax.Array) -> Outputs:
    """A row holds the objective's numbers, then the constraints'."""
    fun, constraints = jnp.split(table.T, [problem.n_rows])
    return Outputs(fun, constraints if problem.n_constraints else None)


class _Differencing(NamedTuple):
    sliding: Sliding
    at_trials: jax.Array  # Their rows, if they are waiting for their differences.
    is_waiting: AnyArray
    is_central: AnyArray
    to_beat: AnyArray  # A descent that ends no higher than this goes on with central differences.
    has_ended: AnyArray
    n_iterations: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByDifferences(Proposer):
    """A trial is evaluated alone, and its differences follow only if the optimizer has a use for them.

    A step lasts until every chain has ended a descent.
    """

    inner: Descending

    def draw(self, step: Step) -> tuple[PyTree, _Differencing]:
        problem = step.problem
        drawn, sliding = self.inner.draw(step)
        count = len(sliding.n_lower)
        best = step.block.chains.best.score.value.min()
        state = _Differencing(
            sliding,
            at_trials=jnp.full((count, problem.n_rows + problem.n_constraints), jnp.nan, problem.value_dtype),
            is_waiting=np.False_,
            is_central=np.False_,
            # Of several descents, all would pay for the central differences of one.
            to_beat=jnp.where(count == 1, best, -jnp.inf),
            has_ended=np.zeros(count, bool),
            n_iterations=np.int32(0),
        )
        return drawn, state

    def goes_on(self, step: Step, state: _Differencing, move: AnyArray) -> AnyArray:
        n_sides = 1 + state.is_central
        cost = (1 + n_sides * step.problem.box.dim) * len(state.has_ended)
        most = POLISH_ITERATIONS if isinstance(self.inner, Polish) else self.inner.n_iterations
        can_iterate = (state.n_iterations < most) & (cost <= step.stage.budget)
        return state.is_waiting | (can_iterate & ~state.has_ended.all())

    def _probes(self, step: Step, state: _Differencing) -> jax.Array:
        """(D, 1 + 2 D, descents): the trial, then its two sides."""
        descent = state.sliding.descent
        return probes_around(step.problem.box, descent.state.trial, descent.unit, both_sides=True)

    def propose(self, step: Step, state: _Differencing, move: AnyArray) -> tuple[_Differencing, jax.Array]:
        box = step.problem.box
        probes = computed_once(self._probes(step, state))
        is_real = jnp.broadcast_to(box.is_continuous, (box.dim, 1))
        is_side = jnp.concatenate([np.zeros((1, 1), bool), is_real, is_real & state.is_central])
        differs = (probes != probes[:, :1]).any(axis=0)
        is_trial = np.arange(len(differs))[:, None] == 0
        is_wanted = jnp.where(state.is_waiting, is_side & differs, is_trial)
        is_wanted &= self.inner.is_active(step, state.sliding)
        return state, jnp.where(is_wanted, probes, jnp.nan).reshape(box.dim, -1)

    def _iterated(
        self, step: Step, state: _Differencing, table: jax.Array
    ) -> tuple[_Differencing, jax.Array]:
        """After an iteration with these outputs. Also returns whether it had a use for slopes."""
        problem = step.problem
        optimizer = self.inner.optimizer
        unit = state.sliding.descent.unit
        found = by_differences(problem, self._probes(step, state), as_outputs(problem, table), unit)
        sliding = self.inner.observe(step, state.sliding, 0, found)

        descent = sliding.descent
        resumes = descent.is_at_minimum & (descent.lowest.score.value <= state.to_beat)
        sliding = self.inner.resumed(sliding, resumes)
        descent = sliding.descent
        sliding, has_ended = self.inner.after_iteration(step, sliding)
        iterated = state._replace(
            sliding=sliding,
            is_waiting=jnp.bool(False),
            is_central=state.is_central | resumes.any(),
            to_beat=jnp.where(resumes.any(), -jnp.inf, state.to_beat),
            has_ended=state.has_ended | has_ended,
            n_iterations=state.n_iterations + 1,
        )
        has_used_slopes = optimizer.used_slopes(descent.state) & ~resumes & ~has_ended
        return iterated, has_used_slopes.any() | optimizer.needs_all_slopes

    def observe(self, step: Step, state: _Differencing, move: AnyArray, table: jax.Array) -> _Differencing:
        problem = step.problem
        at_trials = jnp.where(state.is_waiting, state.at_trials, table[: len(state.at_trials)])
        table = put_rows(table, 0, at_trials)
        waiting = state._replace(at_trials=at_trials, is_waiting=jnp.bool(True))
        iterated, needs_slopes = self._iterated(step, state, table)
        if problem.limits is None:  # Or else the value alone does not say which point is better.
            lowest = state.sliding.descent.lowest.score.value
            clear_gain = _CLEAR_GAIN * jnp.abs(lowest)
            needs_slopes |= (problem.loss.total(at_trials.T) < lowest - clear_gain).any()  # Never inf - inf.
        # An iteration that turns out to need the slopes that it lacks is undone.
        return select(needs_slopes & ~state.is_waiting, waiting, iterated)

    def learn(self, step: Step, state: _Differencing) -> Stepped:
        stepped = self.inner.learn(step, state.sliding)
        if not self.inner.has_records:
            return stepped
        acceptance = state.sliding.n_lower / jnp.float32(jnp.maximum(state.n_iterations, 1))
        return stepped._replace(
            block=stepped.block._replace(acceptance=tiled(acceptance, step.ensemble.n_lanes))
        )


class _Start(NamedTuple):
    trial: AnyArray

    @property
    def is_done(self) -> np.ndarray:
        return np.ones(1, bool)

    @property
    def has_slope(self) -> np.ndarray:
        return np.zeros(1, bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OutsideOptimizer(Optimizer):
    """Stands for the caller's optimizer, so one iteration is a whole descent."""

    def start(self, problem: Problem, position: AnyArray) -> _Start:
        return _Start(position)

    def restart(self, problem: Problem, state: _Start, is_chosen: jax.Array, position: jax.Array) -> _Start:
        return _Start(jnp.where(is_chosen, position, state.trial))

    def resume(self, state: _Start, is_chosen: jax.Array) -> _Start:
        return state

    def update(
        self,
        problem: Problem,
        state: _Start,
        slopes: Slopes,
        unit: jax.Array,
        tolerance: AnyArray,
        penalty: Penalty | None = None,
    ) -> _Start:
        return state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByCaller(Proposer):
    """A step is one descent by an `OutsideOptimizer`. Its row holds the point reached, and then the value."""

    inner: BasinHopping

    def draw(self, step: Step) -> tuple[PyTree, Sliding]:
        return self.inner.draw(step)

    def _skips(self, step: Step) -> AnyArray:
        """Whether the pending descent ends unevaluated, so that an island's request or the polish is next."""
        return step.block.memory[self.inner.name].requests.is_waiting[0] | step.stage.is_last_polish

    def goes_on(self, step: Step, state: Sliding, move: AnyArray) -> AnyArray:
        return (move == 1) & self._skips(step) & ~state.rest.memory.is_finished[0]

    def propose(self, step: Step, state: Sliding, move: AnyArray) -> tuple[Sliding, jax.Array]:
        return state, jnp.where((move == 0) & self._skips(step), jnp.nan, state.descent.state.trial)

    def observe(self, step: Step, state: Sliding, move: AnyArray, table: jax.Array) -> Sliding:
        point = table.T[:-1]
        value = table.T[-1]
        is_skipped = jnp.isnan(value)
        score = Score(jnp.where(is_skipped, jnp.inf, value), violation=None)
        reached = Points(jnp.where(is_skipped, state.descent.state.trial, point), score)
        state = self.inner.observe(step, state, 0, Evaluation(Slopes(score.value, gradient=None), reached))
        state, _ = self.inner.after_iteration(step, state)
        return state

    def learn(self, step: Step, state: Sliding) -> Stepped:
        return self.inner.learn(step, state)


def for_host(kernel: Kernel) -> Proposer:
    if isinstance(kernel, BasinHopping) and isinstance(kernel.optimizer, OutsideOptimizer):
        return ByCaller(kernel)
    assert isinstance(kernel, Proposer)
    return ByDifferences(kernel) if isinstance(kernel, Descending) else kernel
