"""A block of chains, and the step that moves it: draw, walk, learn.

Blocks never exchange anything, and their size does not depend on the number of cores or devices. So they
can run in any order, anywhere, and give the same result.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._chains.walk import Chains, Points, Refined, Walked
from gsa_jax._methods.method import Clock, Drawn, Method, Sizes
from gsa_jax._polish.descent import Polisher
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import when
from gsa_jax._runtime.bundle import Bundle
from gsa_jax._runtime.records import Record, record
from gsa_jax._tsallis.stream import Stream

_PLACING = -1  # A stream label. Steps take those from 0 up, and their polishes those below this.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """Everything that stays fixed during a run."""

    problem: Problem
    method: Method
    polisher: Polisher | None
    seed: AnyArray
    n_chains: int = static_field()
    width: int = static_field()  # Chains in a block. The last block is filled up with spares.
    n_polished: int = static_field()  # Points that a block polishes at a time.

    @property
    def sizes(self) -> Sizes:
        return self.method.sizes(self.problem)

    @property
    def n_blocks(self) -> int:
        return -(-self.n_chains // self.width)

    @property
    def n_counted(self) -> int:
        """Independent spares only repeat the last chain, but those of an island do work of their own."""
        return self.n_blocks * self.width if self.method.is_shared else self.n_chains

    @property
    def is_full(self) -> bool:
        return self.n_counted == self.n_blocks * self.width

    def counted_in(self, number: AnyArray) -> Any:
        return (
            self.width
            if self.is_full
            else namespace(number).minimum(self.n_counted - number * self.width, self.width)
        )

    def stream(self, numbers: AnyArray, label: AnyArray) -> Stream:
        """For the chains of one block, or of several in a row."""
        xp = namespace(numbers)
        lanes = (numbers[..., None] * self.width + xp.arange(self.width, dtype=np.int32)).ravel()
        return Stream.at(self.seed, label, lanes if self.is_full else xp.minimum(lanes, self.n_counted - 1))


class Block(NamedTuple):
    number: AnyArray
    chains: Chains
    best_step: AnyArray  # When each chain found its best.
    memory: Bundle
    temperature: AnyArray  # These two are of the last step.
    acceptance: AnyArray


class Stepped(NamedTuple):
    """What some steps did, one entry for each."""

    spent: AnyArray  # Evaluations, and how many of them came with a gradient.
    records: Record | None


class Polished(NamedTuple):
    spent: AnyArray
    points: Points
    is_minimum: AnyArray


@np.errstate(all="ignore")  # Infinite bounds.
def start(search: Search, starts: AnyArray | None, numbers: AnyArray) -> Block:
    """Some blocks, along a leading axis. Their scores are the worst, so step 0 is their evaluation."""
    problem, xp, shape = search.problem, namespace(search, starts, numbers), (len(numbers), search.width)
    stream = search.stream(numbers, _PLACING)
    known = None if starts is None else starts[:, :1]
    if starts is not None and starts.shape[1] == search.n_chains:
        position = xp.asarray(starts)[:, xp.minimum(stream.lanes, search.n_chains - 1)]
    else:
        position = search.method.place(problem, stream, known)
        if known is not None:
            # Each island gets x0, since it would never hear of it from another.
            is_first = stream.lanes % search.width == 0 if search.method.is_shared else stream.lanes == 0
            position = xp.where(is_first, known, position)
    points = Points(position.reshape(-1, *shape).swapaxes(0, 1), problem.worst(*shape))
    memory = Bundle.of(search.method.first_memory(problem, known))
    return Block(
        number=numbers,
        chains=Chains(points, points),
        best_step=xp.zeros(shape, np.int32),
        memory=jax.tree.map(lambda field: xp.broadcast_to(field, (len(numbers), *field.shape)), memory),
        temperature=xp.zeros(len(numbers), problem.value_dtype),
        acceptance=xp.zeros(shape, np.float32),
    )


def _with_chains(block: Block, chains: Chains, memory: PyTree, step: jax.Array) -> Block:
    has_improved = chains.best.score.beats(block.chains.best.score)
    return block._replace(
        chains=chains, memory=Bundle.of(memory), best_step=jnp.where(has_improved, step, block.best_step)
    )


def draw(search: Search, block: Block, clock: Clock) -> Drawn:
    stream = search.stream(block.number, clock.step)
    return search.method.draw(search.problem, block.chains, block.memory.open(), stream, clock)


def learn(search: Search, block: Block, drawn: Drawn, walked: Walked, clock: Clock) -> Block:
    chains, memory = search.method.learn(search.problem, walked, block.memory.open(), drawn, clock)
    temperature = drawn.temperature.astype(block.temperature.dtype)
    return _with_chains(block, chains, memory, clock.step)._replace(
        temperature=temperature, acceptance=walked.acceptance
    )


def observe(search: Search, block: Block, walked: Walked) -> Record:
    return record(walked.chains, block.temperature, block.acceptance, search.counted_in(block.number))


def step(search: Search, block: Block, clock: Clock, has_history: bool) -> tuple[Block, Stepped]:
    drawn = draw(search, block, clock)
    walked = drawn.moves.walk(search.problem, block.chains)
    block = learn(search, block, drawn, walked, clock)

    evals = (
        walked.evals
        if search.method.is_shared
        else walked.evals // search.width * search.counted_in(block.number)
    )
    spent = jnp.array([evals, walked.grads], jnp.int32)
    return block, Stepped(spent, observe(search, block, walked) if has_history else None)


def advance(
    search: Search, block: Block, first: Any, last: Any, horizon: Any, *, length: int, has_history: bool
) -> tuple[Block, Stepped]:
    """A scan of `length` steps from `first`.

    Any after `last` are skipped, so one program serves every run.
    """
    nothing = np.zeros(2, np.int32), Record.filled(search.problem, (), 0) if has_history else None

    def scanned(block: Block, number: jax.Array) -> tuple[Block, Stepped]:
        take = functools.partial(step, search, block, Clock(number, horizon), has_history)
        is_serial = search.problem.pacing.is_serial
        return take() if last is None else when(is_serial, number <= last, take, (block, Stepped(*nothing)))

    return jax.lax.scan(scanned, block, first + jnp.arange(length, dtype=jnp.int32))


def polish_starts(search: Search, block: Block, step: jax.Array, is_last: jax.Array) -> tuple[jax.Array, Any]:
    stream = search.stream(block.number, _PLACING - 1 - 2 * step - is_last)
    return search.method.polish_starts(
        search.problem, block.chains, block.memory.open(), stream, search.n_polished, is_last
    )


def take_polished(
    search: Search, block: Block, origins: jax.Array, sources: Any, refined: Refined, step: jax.Array
) -> Block:
    """Each polished point goes to the chain that it came from, or with no `sources` to one of the first."""
    sources, best = slice(search.n_polished) if sources is None else sources, block.chains.best
    kept = best.at(sources).or_better(refined.points)
    best = jax.tree.map(lambda field, part: field.at[..., sources].set(part), best, kept)
    chains, memory = search.method.after_polish(
        search.problem, origins, block.chains._replace(best=best), block.memory.open(), refined
    )
    return _with_chains(block, chains, memory, step)


def polish(search: Search, block: Block, step: Any, budget: Any, is_last: Any) -> tuple[Block, Polished]:
    assert search.polisher is not None
    position, sources = polish_starts(search, block, step, is_last)
    refined = search.polisher.refine(search.problem, position, budget, is_last)
    polished = Polished(
        jnp.array([refined.evals, refined.grads], jnp.int32), refined.points, refined.is_minimum
    )
    return take_polished(search, block, position, sources, refined, step), polished
