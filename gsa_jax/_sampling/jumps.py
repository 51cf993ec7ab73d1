"""Population annealing on a box, by jumps that need no scale.

Jumps are made from the chains of other populations. A chain that could draw itself or its copies would drift
inwards, and Z would come out too high. `steering.py` lists the kinds.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, computed_once, row_at, select
from gsa_jax._core.chains import Points
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Proposer, Review, Step, Stepped
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run
from gsa_jax._problem.box import Box
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._sampling.kernel import Memory, PopulationAnnealing
from gsa_jax._sampling.shelves import POSITIONS, SHELF, STRANGERS, Shelves
from gsa_jax._sampling.steering import Gains, Kind, Plan, Steering
from gsa_jax._tsallis.special import quick_log
from gsa_jax._tsallis.stream import Use

_MOST_SHOWN = 256  # The chains of a population that fill the shelves.


class Supplies(NamedTuple):
    shelves: Shelves
    steering: Steering


class Moves(NamedTuple):
    """The arrays are (moves, chains)."""

    block: Block  # Resampled.
    plan: Plan
    place: jax.Array  # On a shelf.
    factor: jax.Array  # Of the jump's direction.
    rises: jax.Array


class Walk(NamedTuple):
    current: Points
    trial: jax.Array
    changes: jax.Array  # (moves, chains): in the energy, or 0 where the trial was refused.


def _is_stretched(box: Box) -> AnyArray:
    is_free = box.lower < box.upper
    return is_free if box.periodic is None else is_free & ~box.periodic


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jumps(PopulationAnnealing, Proposer):
    n_moves: int = jax.tree.static()

    def working_bytes(self, ensemble: Ensemble) -> int:
        n_numbers = len(Moves._fields) * self.n_moves * ensemble.width
        return super().working_bytes(ensemble) + n_numbers * ensemble.problem.value_dtype.itemsize

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        return super().init(problem, position, known)._replace(moves=Gains.blank(len(position)))

    def draw(self, step: Step) -> tuple[Moves, Walk]:
        box = step.problem.box
        notes = step.stage.notes[self.name]
        stream = step.stream()
        block = self.resampled(step)
        plan = computed_once(notes.moves.steering.plan(stream.first(1), n_moves=self.n_moves, dim=box.dim))

        choice = stream.below(self.n_moves, 2 * SHELF, Use.PARTNER)
        is_forward = choice < SHELF
        size = plan.size[:, None]
        is_stretch = plan.kind[:, None] == Kind.STRETCH
        # A stretch multiplies the distance to its partner by exp(size) or the inverse, and so changes volume.
        forward = jnp.where(is_stretch, 1 - jnp.exp(-size), size)
        backward = jnp.where(is_stretch, 1 - jnp.exp(size), -size)
        log_growth = jnp.where(is_stretch, _is_stretched(box).sum(dtype=np.float32) * size, 0)
        forward, backward, log_growth = computed_once((forward, backward, log_growth))
        # Step 0 evaluates the starts.
        factor = jnp.where(step.number > 0, jnp.where(is_forward, forward, backward), 0).astype(box.dtype)

        # Eq. 5 at q_accept = 1.
        allowance = -quick_log(stream.uniform(self.n_moves, jnp.float32, Use.ACCEPTANCE))
        rises = (allowance + jnp.where(is_forward, -log_growth, log_growth)) * (1 / notes.beta)
        moves = Moves(block, plan, *computed_once((choice & (SHELF - 1), factor, rises)))
        current = block.chains.current
        return moves, Walk(current, current.position, changes=jnp.zeros_like(rises))

    def walk(self, step: Step, walk: Walk) -> Walk:
        moves = jnp.arange(self.n_moves, dtype=jnp.int32)
        return jax.lax.scan(lambda walk, move: (self.make_move(step, walk, move), None), walk, moves)[0]

    def goes_on(self, step: Step, walk: Walk, move: AnyArray) -> AnyArray:
        return move < self.n_moves

    def _picked(self, step: Step, walk: Walk, move: AnyArray, kind: jax.Array) -> jax.Array:
        """A column of the shelves for each chain.

        Its band is that of the highest energy that the move may accept. As in slice sampling, that is the
        same for the way back, so the jump is still symmetric.
        """
        moves = step.drawn
        shelves = step.stage.notes[self.name].moves.shelves
        band = shelves.band_of(walk.current.score.value + row_at(moves.rises, move))
        shelf = jnp.where(kind == Kind.STRETCH, POSITIONS, jnp.where(kind == Kind.HOP, STRANGERS, band))
        size = step.ensemble.width // self.n_populations
        within_block = np.arange(step.ensemble.width, dtype=np.int32) // size
        population = step.block.number * self.n_populations + within_block
        return shelves.pick(population, shelf, row_at(moves.place, move))

    def propose(self, step: Step, walk: Walk, move: AnyArray) -> tuple[Walk, jax.Array]:
        box = step.problem.box
        position = walk.current.position
        kind, _, coordinate = (row_at(field, move) for field in step.drawn.plan)
        is_stretch = kind == Kind.STRETCH
        is_chosen = (coordinate < 0) | (coordinate == np.arange(box.dim, dtype=np.int32)[:, None])
        is_moved = jnp.where(is_stretch, _is_stretched(box), is_chosen)

        direction = self._picked(step, walk, move, kind) - jnp.where(is_stretch, position, 0)
        jump = jnp.where(is_moved, row_at(step.drawn.factor, move) * direction, 0)
        landing = computed_once(position + jump)
        if box.periodic is not None:
            landing = jnp.where(box.periodic, box.wrap(landing, jnp.zeros_like(landing)), landing)
        is_inside = ((landing >= box.lower) & (landing <= box.upper)).all(axis=0)
        trial = computed_once(jnp.where(is_inside, landing, position))
        return walk._replace(trial=trial), trial

    def observe(self, step: Step, walk: Walk, move: AnyArray, found: Score) -> Walk:
        current = walk.current
        change = found.value - current.score.value
        is_accepted = (change < row_at(step.drawn.rises, move)) | (step.number == 0)
        return walk._replace(
            current=select(is_accepted, Points(walk.trial, found), current),
            changes=step.problem.control_flow.put_row(walk.changes, move, jnp.where(is_accepted, change, 0)),
        )

    def learn(self, step: Step, walk: Walk) -> Stepped:
        moves = step.drawn
        memory = moves.block.memory[self.name]
        gain = jnp.mean((memory.beta * walk.changes) ** 2, axis=1).astype(jnp.float32)
        gains = Gains.of(moves.plan, jnp.where(jnp.isfinite(gain), gain, 0))
        block = moves.block.with_memory(self.name, memory._replace(moves=gains))
        return self.measured(step, block, walk.current, evals=self.n_moves)

    def summarize(self, block: Block) -> PyTree:
        def first_of_each(field: AnyArray) -> AnyArray:
            return field.reshape(*field.shape[:-1], self.n_populations, -1)[..., :_MOST_SHOWN]

        shown = jax.tree.map(first_of_each, block.chains.current)
        return super().summarize(block), block.memory[self.name].moves, shown

    def first_review(self, problem: Problem) -> Review:
        review = super().first_review(problem)
        box = problem.box
        supplies = Supplies(Shelves.blank(box, problem.value_dtype), Steering.for_gaussian(box.dim))
        return review._replace(notes=review.notes._replace(moves=supplies))

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Review:
        populations, gains, shown = summaries[self.name]
        review = super().review(ensemble, rules, run, {self.name: populations})
        _, dim, _, count = shown.position.shape
        position = shown.position.swapaxes(1, 2).reshape(-1, dim, count)
        supplies = Supplies(
            Shelves.of(ensemble.problem.box, position, shown.score.value.reshape(-1, count)),
            review.notes.moves.steering.after(jax.tree.map(lambda sums: sums.sum(axis=0), gains)),
        )
        return review._replace(notes=review.notes._replace(moves=supplies))
