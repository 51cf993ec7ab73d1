"""Tabu search over single flips.

A chain scores every flip, and makes the best one that it has not made lately, even if that is uphill. So it
crosses a penalty that no anneal at the temperature of the costs would.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, computed_once, namespace, select
from gsa_jax._core.agreement import Evidence
from gsa_jax._core.chains import Points, best_distinct
from gsa_jax._core.ensemble import PLACING, Ensemble
from gsa_jax._core.kernel import Kernel, Review, Step, Stepped
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run
from gsa_jax._discrete.annealing import Anneals
from gsa_jax._discrete.neighbourhood import ModelProblem
from gsa_jax._discrete.spins.dense import DenseSpins
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use, to_uniform

MOST_CHAINS = 8  # In a block.
N_FLIPS = 256  # In a step.
_SHORTEST_TENURE = 3  # Flips for which a spin stays tabu. Each round draws a tenure of its own.
_LONGEST_TENURE = 30
_LONGEST_SHARE = 0.25  # No tenure is longer than this share of the number of spins.
_PATIENCE = 8  # Steps without a gain, after which a round is over.
_LEAST_FLIPPED = 0.02  # A round begins at the chain's best point, with at least this share of spins flipped.
_MOST_FLIPPED = 0.5
_POLISH_STEPS = 16
_LAST_RANK = 2**30  # Above that of any spin.

# As the helper of an anneal.
_LEADING = 0.85  # Its share of the work while its best is below the anneal's.
_LEVEL = 0.3  # Its share while the two are level.
_TRAILING = 0.08  # Its share while the anneal is ahead.
_LONGEST_TURN = 256  # Steps.
_CONFIRMING = 3  # Its agreement counts after this many times the steps that it took to find the incumbent.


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


def tabu_step(
    problem: ModelProblem, dense: DenseSpins | None, tabus: Tabus, stream: Stream
) -> tuple[Tabus, Points]:
    """After one step. Also returns the lowest point of each chain in it.

    `dense` is the model as a matrix, if it is sparse itself.
    """
    model = problem.model if dense is None else dense
    bits, waits, lowest = make_flips(model, tabus.bits, tabus.waits, tabus.tenure, stream)
    found = Points(lowest, Score(model.energies(problem, lowest), None))
    best = tabus.best.or_better(found)
    n_idle = jnp.where(found.score.value < tabus.round_best, 0, tabus.n_idle + 1)
    round_best = jnp.minimum(found.score.value, tabus.round_best)
    going = Tabus(bits, waits, tabus.tenure, round_best, n_idle, best, tabus.n_steps + 1)

    tenure_draw, share_draw = stream.uniform(2, jnp.float32, Use.ROUND)
    share = _log_uniform(_LEAST_FLIPPED, _MOST_FLIPPED, share_draw)
    is_flipped = stream.uniform(len(bits), jnp.float32, Use.RESTART) < share
    restarted = going._replace(
        bits=best.position ^ is_flipped.astype(bits.dtype),
        tenure=_tenures(len(bits), tenure_draw),
        round_best=jnp.full_like(round_best, jnp.inf),
    )
    return select(n_idle >= _PATIENCE, restarted, going), found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tabu(Kernel):
    """Its chains are independent of each other and of the anneal, but for the last polish."""

    dense: DenseSpins | None
    is_too_coarse: AnyArray  # Rounding hides differences that matter, so equal values are no evidence.
    n_chains: int = jax.tree.static()  # In a block.
    cost_ratio: float = jax.tree.static()  # Of one of the anneal's evaluations to one of its own.

    name = "tabu"
    has_records = False

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Tabus:
        return Tabus.start(problem, position[..., : self.n_chains])

    def step_cost(self, ensemble: Ensemble) -> int:
        """Each flip that is scored counts."""
        return ensemble.n_blocks * self.n_chains * N_FLIPS * ensemble.problem.box.dim

    def draw(self, step: Step) -> tuple[tuple[jax.Array, Stream], Tabus]:
        """The block's chains that get what is found, and the stream. The last polish leaves from those."""
        problem = step.problem
        is_last_polish = step.stage.is_last_polish
        own = step.block.memory[self.name]
        best = step.block.chains.best
        lanes: AnyArray = np.arange(self.n_chains, dtype=np.int32)
        sources = problem.control_flow.when(
            is_last_polish, lambda: best_distinct(problem.box, best, self.n_chains), lanes
        )
        kept = best.at(sources)
        polishing = Tabus.start(problem, kept.position)
        polishing = polishing._replace(round_best=kept.score.value, n_steps=own.n_steps)

        label = PLACING - 1 - own.n_steps[0]  # Downwards, so that no stream is one of the anneal's.
        stream = Stream.at(step.ensemble.seed, label, step.block.number * self.n_chains + lanes)
        return (sources, stream), select(is_last_polish, polishing, own)

    def walk(self, step: Step, tabus: Tabus) -> tuple[Tabus, Points]:
        _, stream = step.drawn
        return tabu_step(step.problem, self.dense, tabus, stream)

    def learn(self, step: Step, walked: tuple[Tabus, Points]) -> Stepped:
        sources, _ = step.drawn
        tabus, found = walked
        block = step.block
        best = block.chains.best
        # A point that a whole step has not improved is a local minimum.
        is_minimum = step.stage.is_last_polish & (tabus.n_idle > 0)
        block = block.with_memory(self.name, tabus)._replace(
            chains=block.chains._replace(best=best.or_better_at(sources, found)),
            minima=select(is_minimum, best.at(sources), block.minima),
        )
        return Stepped(block, self.energies(block), self.step_cost(step.ensemble) // step.ensemble.n_blocks)

    def summarize(self, block: Block) -> AnyArray:
        return block.memory[self.name].best.score.value

    def first_review(self, problem: Problem) -> Review:
        return Review(notes=np.int32(MOST_STEPS))

    def _horizon(self, ensemble: Ensemble, rules: Rules, run: Run, share: AnyArray) -> AnyArray:
        """The last step of the anneal that max_evals pays for, if tabu search goes on with this share."""
        own_per_annealed = self.cost_ratio * share / (1 - share)
        step_cost = float(ensemble.n_counted * ensemble.sizes.evals_per_step) * (1 + own_per_annealed)
        n_left = (rules.annealing_evals.roughly() - run.evals.roughly()) / step_cost
        return run.step + namespace(n_left).minimum(n_left, 2**30).astype(np.int32)

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, Any]) -> Review:
        xp = namespace(run.step)
        values = summaries[self.name]
        anneals = summaries[Anneals.name]
        tolerance = anneals.margin.max()

        lead = anneals.best.min() - values.min()
        share = xp.where(lead > 0, _LEADING, _TRAILING)
        share = xp.where(abs(lead) <= tolerance, _LEVEL, share)
        share = xp.where(abs(lead) < np.inf, share, _TRAILING)  # An anneal shows its worth only at its end.

        # Each chain is one round.
        best = run.incumbent
        n_agreeing = (values <= best.score.value + tolerance).sum(dtype=np.int32)
        has_survived = (run.step >= _CONFIRMING * best.step) & (anneals.n_rounds.min() > 0)
        evidence = Evidence(n_agreeing, np.int32(values.size), has_survived)
        return Review(
            n_steps=xp.where(run.step > 1, _LONGEST_TURN, 0),
            notes=self._horizon(ensemble, rules, run, share),
            n_agreeing=n_agreeing,
            has_converged=evidence.is_conclusive(values.size) & ~self.is_too_coarse,
            share=share,
        )

    @property
    def n_minima(self) -> int:
        return self.n_chains

    @property
    def polish_steps(self) -> int:
        return _POLISH_STEPS

    def polish_reserve(self, ensemble: Ensemble, max_evals: int) -> int:
        return min(_POLISH_STEPS * self.step_cost(ensemble), max_evals // 8)

    def is_polished(self, block: Block) -> AnyArray:
        """Whether the block's best point is known to be a local minimum."""
        return block.minima.score.value[..., 0] < np.inf
