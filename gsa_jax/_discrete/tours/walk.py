"""The walk on tours: 2-opt and Or-opt moves among near neighbours, each scored by its change in length.

A chain scores a batch of moves at once and makes the first that is accepted. Most are rejected, so little
is wasted, and the tour is rewritten once for the whole batch.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, power_of_two_below
from gsa_jax._core.chains import Chains, Points, Walked
from gsa_jax._core.polish import Refined
from gsa_jax._discrete.neighbourhood import ModelProblem, Neighbourhood, Rises
from gsa_jax._discrete.orders import Exchange, shuffled
from gsa_jax._tsallis.stream import Stream, Use

N_NEIGHBOURS = 12  # The nearest cities to each, among which most moves choose.
_LARGEST_BATCH = 64  # Moves that a chain scores at once.
_BATCHES_PER_STEP = 64
_BYTES_PER_MOVE = 32  # Its choices, its threshold and its change.
_FAR_SHARE = 1 / 32  # The share of moves that join any two cities, so that clusters can be linked anew.
_LONGEST_INSERTION = 3  # Cities.
_RANK_FLATNESS = 64  # The larger this is, the less nearer neighbours are favoured.
_NOISE = 8  # Roundings of the mean edge. The polish ignores smaller gains.

# The kinds of move. Each makes `other` follow `city`, and they are numbered to fit in two random bits.
_REVERSAL = 0  # 2-opt: reverses the stretch from the city's successor to `other`.
_INSERTION = 1  # Or-opt: moves a short stretch that begins at `other`.
_BACKWARD_INSERTION = 2  # Or-opt: moves a short stretch that ends at `other`, and reverses it.
_LONG_EXCHANGE = 3  # Moves the stretch from `other` to a near neighbour of the city's successor.

# The kind and length of each move that the polish tries between two cities.
_POLISH_MOVES = [
    (_REVERSAL, 1),
    (_INSERTION, 1),
    (_INSERTION, 2),
    (_INSERTION, 3),
    (_BACKWARD_INSERTION, 2),
    (_BACKWARD_INSERTION, 3),
]


def _at(array: jax.Array, *indices: jax.Array) -> jax.Array:
    """`array[indices]`, without the cost of handling indices that are negative or out of range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _cyclic(place: jax.Array, size: int) -> jax.Array:
    """`place % size`, for a place less than one turn out of range."""
    return place + jnp.where(place < 0, size, jnp.where(place >= size, -size, 0))


class Route(NamedTuple):
    """One chain's tour."""

    order: jax.Array
    places: jax.Array  # Where each city is in the order.

    @classmethod
    def of(cls, order: jax.Array) -> "Route":
        return cls(order, jnp.argsort(order).astype(order.dtype))


class Choice(NamedTuple):
    """A move, as drawn without sight of the tour. It makes `other` follow `city`."""

    city: jax.Array
    other: jax.Array
    kind: jax.Array
    length: jax.Array  # Of an inserted stretch.
    rank: jax.Array  # Of the neighbour at which a long exchange ends.
    direction: jax.Array  # 1, or -1 to read a symmetric tour backwards.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cities:
    distances: AnyArray
    successors: AnyArray  # (n, k): the nearest cities to go to from each.
    predecessors: AnyArray  # (n, k): the nearest cities to come from.
    is_symmetric: AnyArray

    def energies(self, problem: ModelProblem, orders: jax.Array) -> jax.Array:
        return _at(self.distances, orders, jnp.roll(orders, -1, axis=0)).sum(axis=0)

    def score(self, route: Route, choice: Choice) -> tuple[jax.Array, Exchange]:
        """The change in length, or inf if the move is impossible, and the stretches that trade places.

        Offsets count along the tour from the move's city:

            offset   0     1     ...  middle  middle + 1  ...  end   end + 1
            city     city  first ...  before  after       ...  last  beyond
        """
        size = len(route.order)
        origin = _at(route.places, choice.city)

        def city_at(offset: int | jax.Array) -> jax.Array:
            return _at(route.order, _cyclic(origin + choice.direction * offset, size))

        def offset_of(city: jax.Array) -> jax.Array:
            return _cyclic(choice.direction * (_at(route.places, city) - origin), size)

        reach = offset_of(choice.other)
        first = city_at(1)
        long_end = offset_of(_at(self.predecessors, first, choice.rank))
        is_reversal = choice.kind == _REVERSAL
        ends_at_other = is_reversal | (choice.kind == _BACKWARD_INSERTION)
        middle = jnp.where(is_reversal, 1, reach - jnp.where(ends_at_other, choice.length, 1))
        forward_end = jnp.where(choice.kind == _INSERTION, middle + choice.length, long_end)
        end = jnp.where(ends_at_other, reach, forward_end)

        is_possible = (middle >= 1) & (end > middle) & (end < size)
        middle = jnp.where(is_possible, middle, 0)
        end = jnp.where(is_possible, end, 0)

        before = city_at(middle)
        after = city_at(middle + 1)
        last = city_at(end)
        beyond = city_at(end + 1)
        new_last = jnp.where(ends_at_other, after, last)
        added = self._length([(choice.city, choice.other), (new_last, first), (before, beyond)])
        removed = self._length([(choice.city, first), (before, after), (last, beyond)])
        change = jnp.where(is_possible, added - removed, jnp.inf)
        return change, Exchange(middle, end, is_reversed=ends_at_other)

    def _length(self, edges: list[tuple[jax.Array, jax.Array]]) -> AnyArray:
        return sum(_at(self.distances, source, target) for source, target in edges)


def _moved(route: Route, choice: Choice, exchange: Exchange, is_made: jax.Array) -> Route:
    """The tour after one move. Whether or not that is made, the tour then begins at the move's city."""
    size = len(route.order)
    origin = _at(route.places, choice.city)
    exchange = exchange._replace(
        middle=jnp.where(is_made, exchange.middle, 0),
        end=jnp.where(is_made, exchange.end, 0),
    )
    sources = exchange.sources(jnp.arange(size, dtype=jnp.int32))
    order = _at(route.order, _cyclic(origin + choice.direction * sources, size))
    offsets = _cyclic(choice.direction * (route.places - origin), size)
    return Route(order, exchange.targets(offsets))


def _pick(tree: PyTree, index: jax.Array) -> PyTree:
    return jax.tree.map(lambda field: _at(field, index), tree)


class Batches(NamedTuple):
    """One step's moves. Each array is (batches, moves in a batch, chains)."""

    choices: Choice
    rises: jax.Array
    is_start: jax.Array

    def walk(self, problem: ModelProblem, chains: Chains) -> Walked:
        batch_size = self.rises.shape[1]

        def make_first_accepted(route: Route, choices: Choice, rises: jax.Array) -> tuple[Route, jax.Array]:
            """Also returns the index of that move, or the batch's size if there is none."""
            changes, exchanges = problem.model.score(route, choices)
            first = jnp.where(changes < rises, jnp.arange(batch_size, dtype=jnp.int32), batch_size).min()
            choice, exchange = _pick((choices, exchanges), jnp.minimum(first, batch_size - 1))
            is_made = (first < batch_size) & ~self.is_start
            return _moved(route, choice, exchange, is_made), first

        def walk_batch(routes: Route, batch: tuple[Choice, jax.Array]) -> tuple[Route, jax.Array]:
            return jax.vmap(make_first_accepted)(routes, *batch)

        routes = jax.vmap(Route.of)(chains.current.position.T)
        batches = jax.tree.map(lambda field: field.swapaxes(1, 2), (self.choices, self.rises))
        routes, firsts = jax.lax.scan(walk_batch, routes, batches)
        current = Points(routes.order.T, problem.evaluate(routes.order.T))

        n_judged = jnp.minimum(firsts + 1, batch_size).sum(axis=0, dtype=jnp.float32)
        n_accepted = (firsts < batch_size).sum(axis=0, dtype=jnp.float32)
        acceptance = n_accepted / n_judged
        evals = jnp.where(self.is_start, 1, len(self.rises) * batch_size)
        return Walked(Chains(current, chains.best.or_better(current)), acceptance, evals)


def _byte(words: jax.Array, index: int) -> jax.Array:
    return ((words >> 8 * index) & 0xFF).astype(jnp.int32)


def _neighbour_rank(byte: jax.Array, n_neighbours: int) -> jax.Array:
    """From a random byte. Nearer neighbours come up more often."""
    return byte * (byte + _RANK_FLATNESS) * n_neighbours // (256 * (256 + _RANK_FLATNESS))


def _draw_choices(cities: Cities, stream: Stream, count: int) -> Choice:
    size, n_neighbours = cities.successors.shape
    city = stream.below(count, size, Use.PLACE)
    words = stream.bits(count, Use.CHOICE)  # Each byte is a draw of its own.

    is_far = _byte(words, 1) < 256 * _FAR_SHARE
    far_city = stream.below(count, size, Use.PARTNER)
    near_city = _at(cities.successors, city, _neighbour_rank(_byte(words, 0), n_neighbours))

    last_byte = _byte(words, 3)
    kind_bits = last_byte & 0b011
    is_backward = (last_byte & 0b100) > 0
    length_bits = last_byte >> 3
    # Reversing a stretch changes its length unless the distances are symmetric.
    asymmetric_kind = jnp.where(kind_bits == 0, _INSERTION, _LONG_EXCHANGE)
    return Choice(
        city=city,
        other=jnp.where(is_far, far_city, near_city),
        kind=jnp.where(cities.is_symmetric, kind_bits, asymmetric_kind),
        length=1 + length_bits % _LONGEST_INSERTION,
        rank=_neighbour_rank(_byte(words, 2), n_neighbours),
        direction=jnp.where(cities.is_symmetric & is_backward, -1, 1).astype(jnp.int32),
    )


class _Descent(NamedTuple):
    """The polish of several tours, which lie along the first axis."""

    routes: Route
    city: jax.Array  # Whose moves are tried next.
    n_idle: jax.Array  # Cities in a row that had no move to make.
    evals: jax.Array  # For each tour.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reconnections(Neighbourhood):
    def _batch_size(self, problem: ModelProblem) -> int:
        return min(_LARGEST_BATCH, power_of_two_below(problem.box.dim))

    def evals_per_step(self, problem: ModelProblem) -> int:
        return _BATCHES_PER_STEP * self._batch_size(problem)

    def place(self, problem: ModelProblem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return shuffled(problem.box.dim, stream)

    def draw(self, problem: ModelProblem, stream: Stream, rises: Rises, is_start: jax.Array) -> Batches:
        count = self.evals_per_step(problem)
        shape = (_BATCHES_PER_STEP, self._batch_size(problem), -1)
        choices = _draw_choices(problem.model, stream, count)
        choices = jax.tree.map(lambda field: field.reshape(shape), choices)
        return Batches(choices, rises(stream, count).reshape(shape), is_start)

    def cost(self, problem: ModelProblem) -> int:
        return len(_POLISH_MOVES) * problem.box.dim**2

    def walk_bytes(self, problem: ModelProblem) -> int:
        return self.evals_per_step(problem) * _BYTES_PER_MOVE

    def refine_bytes(self, problem: ModelProblem) -> int:
        return len(_POLISH_MOVES) * problem.box.dim * _BYTES_PER_MOVE

    def refine(self, problem: ModelProblem, position: jax.Array, budget: jax.Array) -> Refined:
        """City by city, make the best of all its 2-opt and Or-opt moves, until none shortens the tour."""
        size, count = position.shape
        cities = problem.model
        n_moves = len(_POLISH_MOVES) * size
        kind, length = (jnp.repeat(column, size) for column in jnp.array(_POLISH_MOVES, jnp.int32).T)
        kind = jnp.where(cities.is_symmetric, kind, _INSERTION)
        other = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(_POLISH_MOVES))
        eps = jnp.finfo(cities.distances.dtype).eps
        noise = _NOISE * eps * jnp.abs(problem.evaluate(position).value) / size

        def improve(
            route: Route, city: jax.Array, n_idle: jax.Array, noise: jax.Array
        ) -> tuple[Route, jax.Array, jax.Array]:
            choices = Choice(
                city=jnp.full_like(kind, city),
                other=other,
                kind=kind,
                length=length,
                rank=jnp.zeros_like(kind),
                direction=jnp.ones_like(kind),
            )
            changes, exchanges = cities.score(route, choices)
            is_made = changes.min() < -noise
            choice, exchange = _pick((choices, exchanges), changes.argmin())
            route = _moved(route, choice, exchange, is_made)
            next_city = jnp.where(is_made, city, (city + 1) % size)
            return route, next_city, jnp.where(is_made, 0, n_idle + 1)

        def advance(descent: _Descent) -> _Descent:
            routes, city, n_idle = jax.vmap(improve)(descent.routes, descent.city, descent.n_idle, noise)
            return _Descent(routes, city, n_idle, descent.evals + n_moves)

        def goes_on(descent: _Descent) -> jax.Array:
            return (descent.n_idle < size).any() & (descent.evals + n_moves <= budget)

        start = _Descent(
            routes=jax.vmap(Route.of)(position.T),
            city=jnp.zeros(count, jnp.int32),
            n_idle=jnp.zeros(count, jnp.int32),
            evals=jnp.int32(2),  # The whole tour is evaluated before the descent and after it.
        )
        end = jax.lax.while_loop(goes_on, advance, start)
        orders = end.routes.order.T
        points = Points(orders, problem.evaluate(orders))
        return Refined(points, is_minimum=end.n_idle >= size, evals=end.evals * count, grads=0)
