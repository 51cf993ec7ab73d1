"""Tabu search over single flips.

A chain scores every flip, and makes the best one that it has not made lately, even if that is uphill. So it
crosses a penalty that no anneal at the temperature of the costs would.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, select
from gsa_jax._core.chains import Points
from gsa_jax._core.distinct import best_distinct
from gsa_jax._core.records import Observation
from gsa_jax._core.search import Search, Stepped
from gsa_jax._core.solver import PLACING, Solver
from gsa_jax._core.state import Block, Stage
from gsa_jax._discrete.neighbourhood import ModelProblem
from gsa_jax._discrete.spins.dense import DenseSpins
from gsa_jax._hardware import Width
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use, to_uniform

MOST_CHAINS = 8  # In a block.
N_FLIPS = 256  # In a step.
_SHORTEST_TENURE = 3  # Flips for which a spin stays tabu. Each round draws a tenure of its own.
_LONGEST_TENURE = 30
_LONGEST_SHARE = 0.25  # No tenure is longer than this share of the number of spins.
_PATIENCE = 8  # Steps without a gain, after which a round is over.
_LEAST_SHAKE = 0.02  # A round begins at the chain's best point, with at least this share of spins flipped.
_MOST_SHAKE = 0.5
_POLISH_STEPS = 16
_LAST_RANK = 2**30  # Above that of any spin.


def _log_uniform(low: float, high: float, uniform: AnyArray) -> AnyArray:
    return low * (high / low) ** uniform


def _tenures(size: int, uniform: AnyArray) -> AnyArray:
    limit = max(_LONGEST_SHARE * size, 1)
    return _log_uniform(min(_SHORTEST_TENURE, limit), min(_LONGEST_TENURE, limit), uniform)


class Tabus(NamedTuple):
    """Some chains, along the last axis."""

    bits: AnyArray
    waits: AnyArray  # For each spin, the flips until it may flip again.
    tenure: AnyArray
    round_best: AnyArray  # The lowest energy of the present round.
    n_idle: AnyArray  # Steps since the round last gained.
    best: Points
    n_steps: AnyArray

    @classmethod
    def start(cls, problem: Problem, bits: AnyArray) -> "Tabus":
        """`bits` may have a leading axis of blocks."""
        *leading, size, count = bits.shape
        shape = (*leading, count)
        quantiles = np.arange(0.5, count) / count
        return cls(
            bits=bits,
            waits=np.zeros(bits.shape, np.int32),
            tenure=np.broadcast_to(_tenures(size, quantiles).astype(np.float32), shape),
            round_best=np.full(shape, np.inf, problem.value_dtype),
            n_idle=np.zeros(shape, np.int32),
            best=Points(bits, problem.worst(*shape)),
            n_steps=np.zeros(shape, np.int32),
        )


def is_polished(block: Block) -> AnyArray:
    """Whether the block's best point is known to be a local minimum."""
    return block.minima.score.value[..., 0] < np.inf


class _Flipping(NamedTuple):
    """With the spins along the last axis, since a chain reduces over them."""

    signs: jax.Array
    local: jax.Array  # Each spin's field.
    expiry: jax.Array  # The flip from which each may flip again.
    excess: jax.Array  # The energy above the lowest so far.
    lowest: jax.Array  # The signs at the lowest energy so far.


def make_flips(
    model: DenseSpins, bits: jax.Array, waits: jax.Array, tenure: jax.Array, stream: Stream
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One step. Returns the chains' bits and waits, and the lowest bits that each passed through."""
    size = len(bits)
    places = np.arange(size, dtype=np.int32)
    words = stream.bits(N_FLIPS, Use.CHOICE)
    clocks = np.arange(N_FLIPS, dtype=np.int32)
    expiries = clocks[:, None] + 2 + (tenure * (0.5 + to_uniform(words))).astype(jnp.int32)
    scramblers = (words % 2 ** size.bit_length()).astype(jnp.int32)  # So that ties fall at random.

    def flip(state: _Flipping, drawn: tuple[AnyArray, ...]) -> tuple[_Flipping, None]:
        clock, expiry, scrambler = drawn
        changes = -2 * state.signs * state.local
        is_allowed = (state.expiry <= clock) | (changes < -state.excess[:, None])
        changes = jnp.where(is_allowed, changes, jnp.inf)
        change = changes.min(axis=1)
        ranks = jnp.where(changes == change[:, None], places ^ scrambler[:, None], _LAST_RANK)
        spin = computed_once(ranks.min(axis=1) ^ scrambler)

        is_chosen = places == spin[:, None]
        chains = np.arange(len(spin))
        sign = state.signs.at[chains, spin].get(mode="promise_in_bounds", wrap_negative_indices=False)
        row = model.couplings.at[spin].get(mode="promise_in_bounds", wrap_negative_indices=False)
        signs = jnp.where(is_chosen, -state.signs, state.signs)
        excess = state.excess + change
        flipped = _Flipping(
            signs=signs,
            local=state.local - 2 * sign[:, None] * row,
            expiry=jnp.where(is_chosen, expiry[:, None], state.expiry),
            excess=jnp.maximum(excess, 0),
            lowest=jnp.where(excess[:, None] < 0, signs, state.lowest),
        )
        return flipped, None

    signs = model.signs(bits)
    local = model.local_fields(signs)
    first = _Flipping(
        signs=signs.T,
        local=local.T,
        expiry=waits.T,
        excess=jnp.zeros(len(tenure), signs.dtype),
        lowest=signs.T,
    )
    last, _ = jax.lax.scan(flip, first, (clocks, *computed_once((expiries, scramblers))))
    last_bits = (last.signs.T > 0).astype(bits.dtype)
    lowest_bits = (last.lowest.T > 0).astype(bits.dtype)
    return last_bits, jnp.maximum(last.expiry.T - N_FLIPS, 0), lowest_bits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tabu(Search):
    """Its chains are independent of each other and of the anneal, but for the last polish."""

    dense: DenseSpins | None  # If the model itself is sparse.
    n_chains: int = static_field()  # In a block.

    @property
    def has_records(self) -> bool:
        return False

    @property
    def width(self) -> Width:
        return Width.WIDE

    @property
    def polish_steps(self) -> int:
        return _POLISH_STEPS

    def evals_per_step(self, problem: Problem) -> int:
        """Of one block. Each flip that is scored counts."""
        return self.n_chains * N_FLIPS * problem.box.dim

    def step_cost(self, solver: Solver) -> int:
        return solver.n_blocks * self.evals_per_step(solver.problem)

    def advanced(self, problem: ModelProblem, tabus: Tabus, stream: Stream) -> tuple[Tabus, Points]:
        """After one step. Also returns the lowest point of each chain in it."""
        model = problem.model if self.dense is None else self.dense
        bits, waits, lowest = make_flips(model, tabus.bits, tabus.waits, tabus.tenure, stream)
        found = Points(lowest, Score(model.energies(problem, lowest), None))
        best = tabus.best.or_better(found)
        n_idle = jnp.where(found.score.value < tabus.round_best, 0, tabus.n_idle + 1)
        round_best = jnp.minimum(found.score.value, tabus.round_best)
        going = Tabus(bits, waits, tabus.tenure, round_best, n_idle, best, tabus.n_steps + 1)

        tenure_draw, shake_draw = stream.uniform(2, jnp.float32, Use.ROUND)
        shake = _log_uniform(_LEAST_SHAKE, _MOST_SHAKE, shake_draw)
        is_flipped = stream.uniform(len(bits), jnp.float32, Use.RESTART) < shake
        restarted = going._replace(
            bits=best.position ^ is_flipped.astype(bits.dtype),
            tenure=_tenures(len(bits), tenure_draw),
            round_best=jnp.full_like(round_best, jnp.inf),
        )
        return select(n_idle >= _PATIENCE, restarted, going), found

    def step(self, solver: Solver, block: Block, stage: Stage, step: jax.Array) -> Stepped:
        problem = solver.problem
        assert isinstance(problem, ModelProblem)
        own = block.memory.tabus
        lanes: AnyArray = np.arange(self.n_chains, dtype=np.int32)
        best = block.chains.best
        sources = problem.control_flow.when(
            stage.is_last_polish, lambda: best_distinct(problem.box, best, self.n_chains), lanes
        )
        kept = best.at(sources)
        polishing = Tabus.start(problem, kept.position)
        polishing = polishing._replace(round_best=kept.score.value, n_steps=own.n_steps)
        label = PLACING - 1 - own.n_steps[0]  # Downwards, so that no stream is one of the anneal's.
        stream = Stream.at(solver.seed, label, block.number * self.n_chains + lanes)
        tabus, found = self.advanced(problem, select(stage.is_last_polish, polishing, own), stream)

        best = jax.tree.map(lambda field, part: field.at[..., sources].set(part), best, kept.or_better(found))
        # A point that a whole step has not improved is a local minimum.
        is_minimum = stage.is_last_polish & (tabus.n_idle > 0)
        block = block._replace(
            chains=block.chains._replace(best=best),
            minima=select(is_minimum, kept, block.minima),
            memory=block.memory._replace(tabus=tabus),
        )
        observation = Observation(block.chains.current.score.value, block.temperature, block.acceptance)
        return Stepped(block, evals=self.evals_per_step(problem), grads=0, observation=observation)

    def has_finished(self, block: Block, stage: Stage) -> AnyArray:
        return stage.is_last_polish & is_polished(block)
