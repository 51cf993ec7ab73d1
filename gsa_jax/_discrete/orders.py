"""The walk for any JAX cost of an order, or of a state with the user's own move.

Each trial is evaluated whole.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace, select
from gsa_jax._core.chains import Chains, Points, Walked, offer
from gsa_jax._core.polish import Refined
from gsa_jax._discrete.neighbourhood import Neighbourhood, Rises, Span
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.tracing import Function
from gsa_jax._tsallis.stream import Stream, Use

_MOVES_PER_STEP = 32
_BYTES_PER_MOVE = 24  # What is drawn for it, and its outcome.
_COLD = 0.25  # The last temperature, as a share of the smallest change in energy that a step meets.
_COLD_RATE = 0.1  # The weight of each step in the running geometric mean of that temperature.
_NOISE = 64  # Roundings of the energy. A smaller change counts as none.
_TRIALS_PER_ITERATION = 32  # Of a descent by the user's move.
_PATIENCE = 32  # Iterations in a row without a gain, after which a descent by the user's move ends.

# The kinds of rearrangement between two places.
_SWAP = 0
_REVERSE = 1
_FORWARD = 2  # Moves the earlier entry to the later place.
_BACKWARD = 3  # Moves the later entry to the earlier place.
_N_KINDS = 4


def shuffled(size: int, stream: Stream) -> AnyArray:
    keys = stream.bits(size, Use.RESTART)
    return namespace(keys).argsort(keys, axis=0, stable=True).astype(np.int32)


class Exchange(NamedTuple):
    """The stretch of places 1 to `middle` trades with the stretch that follows it, up to `end`."""

    middle: jax.Array
    end: jax.Array
    is_reversed: jax.Array  # The second stretch is reversed as it moves up.

    def sources(self, places: jax.Array) -> jax.Array:
        """The old place of what is at each new one."""
        moved_up = jnp.where(self.is_reversed, self.end + 1 - places, places + self.middle)
        inside = jnp.where(places <= self.end - self.middle, moved_up, places - (self.end - self.middle))
        return jnp.where((places >= 1) & (places <= self.end), inside, places)

    def targets(self, places: jax.Array) -> jax.Array:
        """The new place of what was at each old one."""
        moved_up = jnp.where(self.is_reversed, self.end + 1 - places, places - self.middle)
        inside = jnp.where(places <= self.middle, places + self.end - self.middle, moved_up)
        return jnp.where((places >= 1) & (places <= self.end), inside, places)


class _Rearrangement(NamedTuple):
    one: jax.Array  # A place in the order.
    other: jax.Array  # A second place.
    kind: jax.Array


def _rearranged(orders: jax.Array, move: _Rearrangement) -> jax.Array:
    """In each column, swap two entries, reverse what lies between, or move one to the other's place."""
    places = jnp.arange(len(orders), dtype=jnp.int32)[:, None]
    low = jnp.minimum(move.one, move.other)
    high = jnp.maximum(move.one, move.other)

    mirrored = low + high - places
    swapped = jnp.where((places == low) | (places == high), mirrored, places)
    forward = jnp.where(places == high, low, places + 1)
    backward = jnp.where(places == low, high, places - 1)
    sources = jnp.select(
        [move.kind == _SWAP, move.kind == _REVERSE, move.kind == _FORWARD],
        [swapped, mirrored, forward],
        default=backward,
    )
    is_inside = (places >= low) & (places <= high)
    return jnp.take_along_axis(orders, jnp.where(is_inside, sources, places), axis=0)


class _Outcome(NamedTuple):
    """Of one move, for each chain."""

    accepted: jax.Array  # 1 or 0.
    change: jax.Array  # In energy, from the current point to the trial.


class Trials(NamedTuple):
    """One step's moves, along the first axis of `draws` and `rises`."""

    propose: Callable[[jax.Array, PyTree], jax.Array]  # From positions and one move's draws to its trials.
    draws: PyTree
    rises: jax.Array
    is_start: jax.Array

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        """The `trials` of the result are each move's change in energy."""
        n_moves, width = self.rises.shape
        n_made = jnp.where(self.is_start, 1, n_moves)
        skipped = _Outcome(jnp.zeros(width, jnp.float32), jnp.zeros(width, problem.value_dtype))

        def move(chains: Chains, drawn: tuple[jax.Array, PyTree, jax.Array]) -> tuple[Chains, _Outcome]:
            index, draws, rise = drawn

            def made() -> tuple[Chains, _Outcome]:
                position, score = chains.current
                trial = jnp.where(self.is_start, position, self.propose(position, draws))
                found = problem.evaluate(trial)
                moved, accepted = offer(chains, Points(trial, found), rise)
                return moved, _Outcome(accepted, found.value - score.value)

            return problem.control_flow.when(index < n_made, made, (chains, skipped))

        chains, outcomes = jax.lax.scan(move, chains, (jnp.arange(n_moves), self.draws, self.rises))
        acceptance = outcomes.accepted.sum(axis=0) / jnp.float32(n_made)
        return Walked(chains, acceptance, evals=n_made, trials=outcomes.change)


class _Descent(NamedTuple):
    best: Points
    n_idle: jax.Array  # Iterations since each chain last gained.
    iteration: jax.Array


def _descend(
    problem: Problem,
    position: jax.Array,
    budget: jax.Array,
    neighbours: Callable[[jax.Array, jax.Array], jax.Array],
    *,
    n_neighbours: int,
    patience: int,
) -> Refined:
    """Move to the best of `neighbours(state, iteration)`, until `patience` iterations in a row fail."""
    size, width = position.shape

    def iterate(descent: _Descent) -> _Descent:
        best, n_idle, iteration = descent
        trials = jax.vmap(neighbours, in_axes=(1, None), out_axes=2)(best.position, iteration)
        # The first iteration includes the start, whose score is not known here.
        trials = trials.at[:, 0].set(jnp.where(iteration == 0, best.position, trials[:, 0]))
        scores = problem.evaluate(trials.reshape(size, -1))
        scores = jax.tree.map(lambda field: field.reshape(n_neighbours, -1), scores)
        found = Points(trials[:, scores.argmin(), jnp.arange(width)], scores.lowest(axis=0))
        is_better = found.score.beats(best.score)
        return _Descent(select(is_better, found, best), jnp.where(is_better, 0, n_idle + 1), iteration + 1)

    def goes_on(descent: _Descent) -> jax.Array:
        return (descent.n_idle < patience).any() & (descent.iteration < budget // n_neighbours)

    start = _Descent(Points(position, problem.worst(width)), jnp.zeros(width, jnp.int32), jnp.int32(0))
    end = jax.lax.while_loop(goes_on, iterate, start)
    evals = end.iteration * n_neighbours * width
    return Refined(end.best, is_minimum=end.n_idle >= patience, evals=evals, grads=0)


def _trial_bytes(problem: Problem) -> int:
    """A trial and the places that it is gathered from, or its evaluation if that takes more."""
    return max(2 * problem.box.dim * problem.box.dtype.itemsize, problem.traits.workspace)


class _WholeTrials(Neighbourhood):
    def evals_per_step(self, problem: Problem) -> int:
        return _MOVES_PER_STEP

    def walk_bytes(self, problem: Problem) -> int:
        return _MOVES_PER_STEP * _BYTES_PER_MOVE + _trial_bytes(problem)

    def measured(self, span: Span, walked: Walked) -> Span:
        """The hot end is half the mean change of the first moves. The cold end follows the smallest ones."""
        sizes = jnp.abs(walked.trials)
        noise = _NOISE * jnp.finfo(sizes.dtype).eps * jnp.abs(walked.chains.current.score.value)
        is_real = (sizes > noise) & (sizes < jnp.inf)
        hot = jnp.where(is_real, sizes, 0).sum() / (2 * jnp.maximum(is_real.sum(), 1))
        seen = _COLD * jnp.where(is_real, sizes, jnp.inf).min()
        cold = jnp.where(span.cold > 0, span.cold ** (1 - _COLD_RATE) * seen**_COLD_RATE, seen)
        return Span(
            hot=jnp.where(span.hot > 0, span.hot, hot.astype(cold.dtype)),
            cold=jnp.where(seen < jnp.inf, cold, span.cold),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rearrangements(_WholeTrials):
    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return shuffled(problem.box.dim, stream)

    def draw(self, problem: Problem, stream: Stream, rises: Rises, is_start: jax.Array) -> Trials:
        size = problem.box.dim
        one = stream.below(_MOVES_PER_STEP, size, Use.PLACE)
        other = (one + 1 + stream.below(_MOVES_PER_STEP, size - 1, Use.PARTNER)) % size
        # A swap is twice as likely as each other kind.
        kind = jnp.maximum(stream.below(_MOVES_PER_STEP, _N_KINDS + 1, Use.CHOICE) - 1, _SWAP)
        return Trials(_rearranged, _Rearrangement(one, other, kind), rises(stream, _MOVES_PER_STEP), is_start)

    def cost(self, problem: Problem) -> int:
        return _N_KINDS * problem.box.dim**2

    def refine_bytes(self, problem: Problem) -> int:
        return _N_KINDS * problem.box.dim * _trial_bytes(problem)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        """Place by place, make the best of all the rearrangements between it and another."""
        size = problem.box.dim
        n_neighbours = _N_KINDS * size
        kind, other = jnp.divmod(jnp.arange(n_neighbours, dtype=jnp.int32), size)

        def neighbours(order: jax.Array, iteration: jax.Array) -> jax.Array:
            copies = jnp.broadcast_to(order[:, None], (size, n_neighbours))
            return _rearranged(copies, _Rearrangement(iteration % size, other, kind))

        return _descend(problem, position, budget, neighbours, n_neighbours=n_neighbours, patience=size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnMoves(_WholeTrials):
    move: Function  # Of a key's two words, and a flat state.

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return namespace(known, stream).repeat(known, len(stream.lanes), axis=1)

    def draw(self, problem: Problem, stream: Stream, rises: Rises, is_start: jax.Array) -> Trials:
        keys = stream.bits(2 * _MOVES_PER_STEP, Use.CHOICE).reshape(_MOVES_PER_STEP, 2, -1)
        propose = jax.vmap(lambda state, key: self.move(key, state), in_axes=1, out_axes=1)
        return Trials(propose, keys, rises(stream, _MOVES_PER_STEP), is_start)

    def cost(self, problem: Problem) -> int:
        return _TRIALS_PER_ITERATION

    def refine_bytes(self, problem: Problem) -> int:
        return _TRIALS_PER_ITERATION * _trial_bytes(problem)

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        count = _TRIALS_PER_ITERATION

        def neighbours(state: jax.Array, iteration: jax.Array) -> jax.Array:
            words = [jnp.full(count, iteration), jnp.arange(count, dtype=jnp.int32)]
            keys = jnp.stack(words).astype(jnp.uint32)
            return jax.vmap(self.move, in_axes=(1, None), out_axes=1)(keys, state)

        return _descend(problem, position, budget, neighbours, n_neighbours=count, patience=_PATIENCE)
