"""The walk on tours: 2-opt and Or-opt moves among near neighbours, each scored by its change in length.

A chain scores a batch of moves at once and makes the first that is accepted. Most are rejected, so little
is wasted, and the tour is rewritten once for the whole batch.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, select
from gsa_jax._core.chains import Chains, Points, Refined, Walked
from gsa_jax._discrete.neighbourhood import ModelProblem, Neighbourhood, Rises
from gsa_jax._discrete.orders import Exchange, shuffled
from gsa_jax._tsallis.stream import Stream, Use

N_NEIGHBOURS = 12
_BATCH, _BATCHES = 64, 64
_FAR_SHARE = 1 / 32  # Of moves, which join any two cities, so that clusters can be linked anew.
_REVERSAL, _INSERTION, _BACKWARD_INSERTION, _LONG_EXCHANGE = range(4)
_LONGEST_INSERTION = 3


def _at(array: jax.Array, *indices: jax.Array) -> jax.Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _cyclic(place: jax.Array, size: int) -> jax.Array:
    """`place % size`, for a place less than one turn out of range."""
    return place + jnp.where(place < 0, size, jnp.where(place >= size, -size, 0))


class Route(NamedTuple):
    """One chain's tour."""

    order: jax.Array
    places: jax.Array  # Of each city in it.

    @classmethod
    def of(cls, order: jax.Array) -> "Route":
        return cls(order, jnp.argsort(order).astype(order.dtype))


class Choice(NamedTuple):
    """A move, as drawn without sight of the tour. It makes `other` follow `city`."""

    city: Any
    other: Any
    kind: Any
    length: Any  # Of an inserted stretch.
    rank: Any  # Of the neighbour at which a long exchange ends.
    direction: Any  # 1, or -1 to read a symmetric tour backwards.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cities:
    distances: AnyArray
    successors: AnyArray  # (n, k): the nearest cities to go to from each.
    predecessors: AnyArray
    is_symmetric: AnyArray

    def energies(self, problem: ModelProblem, orders: jax.Array) -> jax.Array:
        return _at(self.distances, orders, jnp.roll(orders, -1, axis=0)).sum(axis=0)

    def score(self, route: Route, choice: Choice) -> tuple[jax.Array, Exchange]:
        """The change in length, and the two stretches after `city` that trade places."""
        size, origin, kind = len(route.order), _at(route.places, choice.city), choice.kind

        def city_at(offset: Any) -> jax.Array:
            return _at(route.order, _cyclic(origin + choice.direction * offset, size))

        def offset_of(city: jax.Array) -> jax.Array:
            return _cyclic(choice.direction * (_at(route.places, city) - origin), size)

        reach, first = offset_of(choice.other), city_at(1)
        long_end = offset_of(_at(self.predecessors, first, choice.rank))
        is_reversal, ends_at_other = kind == _REVERSAL, (kind == _REVERSAL) | (kind == _BACKWARD_INSERTION)
        middle = jnp.where(is_reversal, 1, reach - jnp.where(ends_at_other, choice.length, 1))
        end = jnp.where(ends_at_other, reach, jnp.where(kind == _INSERTION, middle + choice.length, long_end))
        is_possible = (middle >= 1) & (end > middle) & (end < size)
        middle, end = jnp.where(is_possible, middle, 0), jnp.where(is_possible, end, 0)

        before, after, last, beyond = city_at(middle), city_at(middle + 1), city_at(end), city_at(end + 1)
        removed = [(choice.city, first), (before, after), (last, beyond)]
        added = [
            (choice.city, choice.other),
            (jnp.where(ends_at_other, after, last), first),
            (before, beyond),
        ]
        gained, lost = (sum(_at(self.distances, *edge) for edge in edges) for edges in (added, removed))
        return jnp.where(is_possible, gained - lost, jnp.inf), Exchange(middle, end, ends_at_other)


def _moved(route: Route, choice: Choice, exchange: Exchange, is_made: jax.Array) -> Route:
    """The tour after one move, which then begins at the move's city."""
    size, origin = len(route.order), _at(route.places, choice.city)
    exchange = exchange._replace(middle=exchange.middle * is_made, end=exchange.end * is_made)
    sources = exchange.sources(jnp.arange(size, dtype=jnp.int32))
    order = _at(route.order, _cyclic(origin + choice.direction * sources, size))
    return Route(order, exchange.targets(_cyclic(choice.direction * (route.places - origin), size)))


def _pick(tree: Any, index: jax.Array) -> Any:
    return jax.tree.map(lambda field: _at(field, index), tree)


class Batches(NamedTuple):
    choices: Choice  # (batches, batch, chains)
    rises: jax.Array
    is_start: jax.Array

    def walk(self, problem: ModelProblem, chains: Chains) -> Walked:
        def one(route: Route, choices: Choice, rises: jax.Array) -> tuple[Route, jax.Array]:
            changes, exchanges = problem.model.score(route, choices)
            count = len(rises)
            first = jnp.where(changes < rises, jnp.arange(count, dtype=jnp.int32), count).min()
            choice, exchange = _pick((choices, exchanges), jnp.minimum(first, count - 1))
            return _moved(route, choice, exchange, (first < count) & ~self.is_start), first

        routes, batch = jax.vmap(Route.of)(chains.current.position.T), self.rises.shape[1]
        draws = jax.tree.map(lambda field: field.swapaxes(1, 2), (self.choices, self.rises))
        routes, firsts = jax.lax.scan(lambda routes, draws: jax.vmap(one)(routes, *draws), routes, draws)
        current = Points(routes.order.T, problem.evaluate(routes.order.T))
        n_judged = jnp.minimum(firsts + 1, batch).sum(axis=0, dtype=jnp.float32)
        acceptance = (firsts < batch).sum(axis=0, dtype=jnp.float32) / n_judged
        evals = jnp.where(self.is_start, len(acceptance), self.rises.size)
        return Walked(Chains(current, chains.best.or_better(current)), acceptance, evals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reconnections(Neighbourhood):
    def _shape(self, problem: ModelProblem) -> tuple[int, int]:
        return _BATCHES, min(_BATCH, 2 ** problem.box.dim.bit_length() // 2)

    def evals_per_step(self, problem: ModelProblem) -> int:
        return int(np.prod(self._shape(problem)))

    def place(self, problem: ModelProblem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return shuffled(problem.box.dim, stream)

    def draw(self, problem: ModelProblem, stream: Stream, rises: Rises, is_start: jax.Array) -> Batches:
        cities, size, count = problem.model, problem.box.dim, self.evals_per_step(problem)
        city, bits = stream.below(count, size, Use.PLACE), stream.bits(count, Use.CHOICE)

        def byte(index: int) -> jax.Array:
            return (bits >> 8 * index & 255).astype(jnp.int32)

        def rank(byte: jax.Array) -> jax.Array:  # Nearer neighbours come up more often.
            return byte * (byte + 64) * cities.successors.shape[1] // (256 * 320)

        is_far = byte(1) < 256 * _FAR_SHARE
        other = jnp.where(
            is_far, stream.below(count, size, Use.PARTNER), _at(cities.successors, city, rank(byte(0)))
        )
        # Reversing a stretch changes its length unless the distances are symmetric.
        kind = jnp.where(cities.is_symmetric, byte(3) & 3, jnp.where(byte(3) & 3, _LONG_EXCHANGE, _INSERTION))
        direction = jnp.where(cities.is_symmetric & (byte(3) & 4 > 0), -1, 1).astype(jnp.int32)
        choices = Choice(city, other, kind, 1 + (byte(3) >> 3) % _LONGEST_INSERTION, rank(byte(2)), direction)
        shape = *self._shape(problem), -1
        choices = jax.tree.map(lambda field: field.reshape(shape), choices)
        return Batches(choices, rises(stream, count).reshape(shape), is_start)

    def cost(self, problem: ModelProblem) -> int:
        return len(_EVERY_MOVE) * problem.box.dim**2

    def refine(self, problem: ModelProblem, position: jax.Array, budget: jax.Array) -> Refined:
        """City by city, make the best of all its 2-opt and Or-opt moves, until none shortens the tour."""
        (size, count), cities = position.shape, problem.model
        kind, length = (jnp.repeat(column, size) for column in jnp.array(_EVERY_MOVE, jnp.int32).T)
        kind = jnp.where(cities.is_symmetric, kind, _INSERTION)
        other, zeros = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(_EVERY_MOVE)), jnp.zeros_like(kind)
        noise = 8 * jnp.finfo(cities.distances.dtype).eps * jnp.abs(problem.evaluate(position).value) / size

        def improve(route: Route, city: jax.Array, idle: jax.Array, noise: jax.Array) -> tuple:
            choices = Choice(zeros + city, other, kind, length, zeros, zeros + 1)
            changes, exchanges = cities.score(route, choices)
            is_made = changes.min() < -noise
            choice, exchange = _pick((choices, exchanges), changes.argmin())
            route = _moved(route, choice, exchange, is_made)
            return route, *select(is_made, (city, 0 * idle), ((city + 1) % size, idle + 1))

        def advance(carry: tuple) -> tuple:
            routes, city, idle, evals = carry
            return *jax.vmap(improve)(routes, city, idle, noise), evals + len(kind)

        start = jax.vmap(Route.of)(position.T), zeros[:1].repeat(count), zeros[:1].repeat(count), jnp.int32(2)
        routes, _, idle, evals = jax.lax.while_loop(
            lambda carry: (carry[2] < size).any() & (carry[3] + len(kind) <= budget), advance, start
        )
        return Refined(
            Points(routes.order.T, problem.evaluate(routes.order.T)),
            idle >= size,
            evals * count,
            0,
        )


_EVERY_MOVE = [
    (_REVERSAL, 1),
    (_INSERTION, 1),
    *((kind, length) for kind in (_INSERTION, _BACKWARD_INSERTION) for length in (2, 3)),
]
