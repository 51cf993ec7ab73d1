"""The walk for any JAX cost of an order, or of a state with the user's own move.

Each trial is evaluated whole.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace, select
from gsa_jax._core.chains import Chains, Points, Refined, Walked, offer
from gsa_jax._discrete.neighbourhood import Neighbourhood, Rises, Span
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.tracing import Function
from gsa_jax._tsallis.stream import Stream, Use

_MOVES_PER_STEP = 32
_UNIT_OF_COLD = 0.25  # Of the smallest rise in energy that a step's moves meet.
_COLD_RATE = 0.1  # Of its running geometric mean.
_SWAP, _REVERSE, _FORWARD, _BACKWARD = range(4)
_TRIALS, _IDLE_TRIES = 32, 32  # Of a descent by the user's move: in each try, and how many may fail in a row.


def shuffled(size: int, stream: Stream) -> AnyArray:
    keys = stream.bits(size, Use.RESTART)
    return namespace(keys).argsort(keys, axis=0, stable=True).astype(np.int32)


class Exchange(NamedTuple):
    """Places 1 to `middle` trade with the places after them, up to `end`. Those may be reversed."""

    middle: Any
    end: Any
    is_reversed: Any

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


def _rearranged(orders: jax.Array, one: jax.Array, other: jax.Array, kind: jax.Array) -> jax.Array:
    """In each column, swap two entries, reverse what lies between, or move one to the other's place."""
    places, low, high = (
        jnp.arange(len(orders), dtype=jnp.int32)[:, None],
        jnp.minimum(one, other),
        jnp.maximum(one, other),
    )
    mirrored, is_end = low + high - places, (places == low) | (places == high)
    forward, backward = jnp.where(places == high, low, places + 1), jnp.where(places == low, high, places - 1)
    sources = jnp.select(
        [kind == _SWAP, kind == _REVERSE, kind == _FORWARD],
        [jnp.where(is_end, mirrored, places), mirrored, forward],
        backward,
    )
    return jnp.take_along_axis(orders, jnp.where((places >= low) & (places <= high), sources, places), axis=0)


class Trials(NamedTuple):
    propose: Callable[[jax.Array, Any], jax.Array]
    draws: Any  # For each move.
    rises: jax.Array
    is_start: jax.Array

    def walk(self, problem: Problem, chains: Chains) -> Walked:
        """Its `trials` are each move's change in energy."""
        n_made, width = jnp.where(self.is_start, 1, len(self.rises)), self.rises.shape[1]
        nothing = jnp.zeros(width, jnp.float32), jnp.zeros(width, problem.value_dtype)

        def move(chains: Chains, drawn: tuple) -> tuple[Chains, tuple]:
            index, draws, rise = drawn

            def made() -> tuple[Chains, tuple]:
                position, score = chains.current
                trial = jnp.where(self.is_start, position, self.propose(position, draws))
                found = problem.evaluate(trial)
                moved, accepted = offer(chains, Points(trial, found), rise, None)
                return moved, (accepted, found.value - score.value)

            return problem.control_flow.when(index < n_made, made, (chains, nothing))

        chains, (accepted, changes) = jax.lax.scan(
            move, chains, (jnp.arange(len(self.rises)), self.draws, self.rises)
        )
        return Walked(chains, accepted.sum(axis=0) / jnp.float32(n_made), n_made * width, trials=changes)


def _descend(
    problem: Problem,
    position: jax.Array,
    budget: jax.Array,
    around: Callable[..., jax.Array],
    count: int,
    patience: int,
) -> Refined:
    """Take the best of the `count` neighbours `around(state, turn)`, until `patience` turns fail."""

    def turn(carry: tuple) -> tuple:
        best, idle, turns = carry
        trials = jax.vmap(around, (1, None), 2)(best.position, turns)
        # The first turn includes the start, whose score is not known here.
        trials = trials.at[:, 0].set(jnp.where(turns == 0, best.position, trials[:, 0]))
        scores = jax.tree.map(
            lambda field: field.reshape(count, -1), problem.evaluate(trials.reshape(len(trials), -1))
        )
        found = Points(trials[:, scores.argmin(), jnp.arange(len(idle))], scores.lowest(axis=0))
        is_better = found.score.beats(best.score)
        return select(is_better, found, best), jnp.where(is_better, 0, idle + 1), turns + 1

    def goes_on(carry: tuple) -> jax.Array:
        return (carry[1] < patience).any() & (carry[2] < budget // count)

    width = position.shape[1]
    start = Points(position, problem.worst(width)), jnp.zeros(width, jnp.int32), jnp.int32(0)
    best, idle, turns = jax.lax.while_loop(goes_on, turn, start)
    return Refined(best, idle >= patience, turns * count * width, 0)


class _WholeTrials(Neighbourhood):
    def evals_per_step(self, problem: Problem) -> int:
        return _MOVES_PER_STEP

    def measured(self, span: Span, walked: Walked) -> Span:
        """The first moves show how hot is hot, and the smallest rises met since how cold is cold."""
        sizes = jnp.abs(walked.trials)
        noise = 64 * jnp.finfo(sizes.dtype).eps * jnp.abs(walked.chains.current.score.value)
        is_real = (sizes > noise) & (sizes < jnp.inf)
        hot = jnp.where(is_real, sizes, 0).sum() / (2 * jnp.maximum(is_real.sum(), 1))
        seen = _UNIT_OF_COLD * jnp.where(is_real, sizes, jnp.inf).min()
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
        size, count = problem.box.dim, _MOVES_PER_STEP
        one = stream.below(count, size, Use.PLACE)
        other = (one + 1 + stream.below(count, size - 1, Use.PARTNER)) % size
        kind = jnp.maximum(stream.below(count, 5, Use.CHOICE) - 1, _SWAP)
        return Trials(
            lambda orders, draws: _rearranged(orders, *draws),
            (one, other, kind),
            rises(stream, count),
            is_start,
        )

    def cost(self, problem: Problem) -> int:
        return 4 * problem.box.dim**2

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        size = problem.box.dim
        kind, other = jnp.divmod(jnp.arange(4 * size, dtype=jnp.int32), size)

        def around(order: jax.Array, turn: jax.Array) -> jax.Array:
            return _rearranged(jnp.broadcast_to(order[:, None], (size, len(kind))), turn % size, other, kind)

        return _descend(problem, position, budget, around, len(kind), patience=size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnMoves(_WholeTrials):
    move: Function  # Of a key's two words, and a flat state.

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return namespace(known, stream).repeat(known, len(stream.lanes), axis=1)

    def draw(self, problem: Problem, stream: Stream, rises: Rises, is_start: jax.Array) -> Trials:
        keys = stream.bits(2 * _MOVES_PER_STEP, Use.CHOICE).reshape(_MOVES_PER_STEP, 2, -1)
        return Trials(
            lambda states, keys: jax.vmap(self.move, 1, 1)(keys, states),
            keys,
            rises(stream, _MOVES_PER_STEP),
            is_start,
        )

    def cost(self, problem: Problem) -> int:
        return _TRIALS

    def refine(self, problem: Problem, position: jax.Array, budget: jax.Array) -> Refined:
        def around(state: jax.Array, turn: jax.Array) -> jax.Array:
            keys = jnp.stack([jnp.full(_TRIALS, turn), jnp.arange(_TRIALS, dtype=jnp.int32)]).astype(
                jnp.uint32
            )
            return jax.vmap(self.move, (1, None), 1)(keys, state)

        return _descend(problem, position, budget, around, _TRIALS, _IDLE_TRIES)
