"""Population annealing, after Hukushima and Iba (2003) and Machta (2010): cool, resample, move.

A step is one temperature. Each of several populations keeps its own estimate of Z, and no chain ever passes
from one to another, so their spread is the error. They share only the temperatures and the sizes of the
moves. `jumps.py` and `flips.py` supply those moves.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.ensemble import Ensemble
from gsa_jax._core.kernel import Kernel, Review, Step, Stepped
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Block, Run
from gsa_jax._problem.problem import Problem
from gsa_jax._sampling.weights import log_mean_exp, parents_of, relative_weights, shares_of, widest_cooling
from gsa_jax._tsallis.stream import Use

MOST_TEMPERATURES = 4096

_MOST_SLOWING = 128  # Of the cooling, where the chains mix slowly.


class Path(NamedTuple):
    """One entry for each temperature. Under a trace the length is fixed, and those after the last are NaN."""

    temperature: AnyArray
    log_z: AnyArray
    mean_energy: AnyArray
    heat_capacity: AnyArray  # The variance of the energy, over the square of the temperature.


class Populations(NamedTuple):
    """Those of a block. Each field has an entry for each."""

    log_z: AnyArray
    mean_energy: AnyArray
    heat_capacity: AnyArray
    cooling: AnyArray  # By how much it would have beta rise next.


class Memory(NamedTuple):
    beta: AnyArray
    populations: Populations
    family: AnyArray  # The start that each chain descends from.
    moves: PyTree = None  # What the moves have learned.


class Notes(NamedTuple):
    """What all populations are given for the next step."""

    beta: AnyArray
    path: Path
    moves: PyTree = None


class Findings(NamedTuple):
    chains: Points
    family: AnyArray
    log_z: AnyArray


@dataclasses.dataclass(frozen=True)
class PopulationAnnealing(Kernel):
    """A subclass's `draw` begins with `resampled`, and its `learn` ends with `measured`."""

    final_beta: AnyArray
    n_populations: int = jax.tree.static()  # In a block.

    name = "sampling"
    masks_steps = True
    # The weights' relative spread in one cooling, if the moves then forget the past. This one keeps 86% of
    # the effective chains.
    spread: ClassVar[float] = 0.4

    def _by_population(self, field: AnyArray) -> AnyArray:
        return field.reshape(self.n_populations, -1)

    def init(self, problem: Problem, position: AnyArray, known: AnyArray | None) -> Memory:
        n_blocks, _, width = position.shape
        zeros = np.zeros((n_blocks, self.n_populations), problem.value_dtype)
        return Memory(
            beta=zeros[:, 0],
            populations=Populations(zeros, zeros, zeros, zeros),
            family=np.broadcast_to(np.arange(width, dtype=np.int32), (n_blocks, width)),
        )

    def resampled(self, step: Step) -> Block:
        """The block at the step's temperature: each chain is copied in proportion to its weight there."""
        block = step.block
        memory = block.memory[self.name]
        beta = step.stage.notes[self.name].beta
        cooling = beta - memory.beta
        # Step 0 has no energies yet, and no cooling.
        energies = self._by_population(jnp.where(step.number == 0, 0, block.chains.current.score.value))
        lowest = energies.min(axis=1)
        weights = jax.vmap(relative_weights, in_axes=(0, None))(energies, cooling)
        log_z = memory.populations.log_z + jnp.log(weights.mean(axis=1)) - cooling * lowest

        phases = step.stream().first(1).uniform(self.n_populations, weights.dtype, Use.RESTART)[:, 0]
        firsts = np.arange(self.n_populations, dtype=np.int32)[:, None] * energies.shape[1]
        parents = (firsts + jax.vmap(parents_of)(weights, phases)).ravel()
        memory = memory._replace(
            beta=beta,
            populations=memory.populations._replace(log_z=jnp.where(jnp.isnan(log_z), -jnp.inf, log_z)),
            family=memory.family[parents],
        )
        chains = block.chains._replace(current=block.chains.current.at(parents))
        return block.with_memory(self.name, memory)._replace(chains=chains)

    def _measured_one(
        self, beta: jax.Array, log_z: jax.Array, before: jax.Array, after: jax.Array
    ) -> Populations:
        """From a population's energies before and after its moves."""
        lowest = after.min()
        old = beta * (before - lowest)
        new = beta * (after - lowest)
        # For a correlation r between the two, this is (1 + r) / (1 - r): the steps that it takes to forget.
        n_to_forget = jnp.var(new + old) / jnp.mean((new - old) ** 2)
        # Squared, since the quick parts of the energy hide how slow its slowest is, as in a funnel.
        slowing = jnp.fmin(jnp.fmax(n_to_forget, 1) ** 2, _MOST_SLOWING)
        return Populations(
            log_z=log_z,
            mean_energy=lowest + jnp.mean(after - lowest),
            heat_capacity=jnp.var(new),
            cooling=widest_cooling(after, spread=self.spread / slowing, most=2 * self.final_beta),
        )

    def measured(self, step: Step, block: Block, moved: Points, *, evals: AnyArray) -> Stepped:
        """The block once its chains have moved, for `evals` evaluations each."""
        memory = block.memory[self.name]
        before = block.chains.current
        populations = jax.vmap(self._measured_one, in_axes=(None, 0, 0, 0))(
            memory.beta,
            memory.populations.log_z,
            self._by_population(before.score.value),
            self._by_population(moved.score.value),
        )
        block = block.with_memory(self.name, memory._replace(populations=populations))._replace(
            chains=Chains(moved, block.chains.best.or_better(moved)), temperature=1 / memory.beta
        )
        return Stepped(block, moved.score.value, evals * step.ensemble.width)

    def summarize(self, block: Block) -> PyTree:
        return block.memory[self.name].populations

    def first_review(self, problem: Problem) -> Review:
        unknown = np.full(MOST_TEMPERATURES, np.nan, problem.value_dtype)
        notes = Notes(beta=problem.value_dtype.type(0), path=Path(unknown, unknown, unknown, unknown))
        return Review(notes=notes)

    def review(self, ensemble: Ensemble, rules: Rules, run: Run, summaries: dict[str, PyTree]) -> Review:
        """Enter this temperature in the path, and choose the next."""
        populations = jax.tree.map(lambda field: field.ravel(), summaries[self.name])
        notes = run.turn.notes[self.name]
        xp = namespace(populations, notes)
        is_entry = np.arange(1, 1 + MOST_TEMPERATURES, dtype=np.int32) == run.step
        entry = _path_entry(populations, notes.beta)
        path = jax.tree.map(lambda new, old: xp.where(is_entry, new, old), entry, notes.path)

        # The harmonic mean, so that a population that has found something new slows them all.
        is_alive = populations.log_z > -np.inf
        cooling = is_alive.sum() / xp.where(is_alive, 1 / populations.cooling, 0).sum()
        is_last_step = run.step + 1 >= MOST_TEMPERATURES
        beta = xp.where(is_last_step, self.final_beta, xp.minimum(notes.beta + cooling, self.final_beta))
        goes_on = (notes.beta < self.final_beta) & is_alive.any()
        return Review(n_steps=goes_on.astype(np.int32), notes=notes._replace(beta=beta, path=path))

    def share_done(self, run: Run) -> float:
        """By the logarithm of the temperature."""
        notes = run.turn.notes[self.name]
        first = notes.path.temperature[0]
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.log(first * notes.beta) / np.log(first * self.final_beta)))

    def findings(self, block: Block) -> Findings:  # type: ignore[override]
        memory = block.memory[self.name]
        return Findings(block.chains.current, memory.family, memory.populations.log_z)


def _path_entry(populations: Populations, beta: AnyArray) -> Path:
    """Each population counts in proportion to its own Z."""
    xp = namespace(populations, beta)
    shares = shares_of(populations.log_z)

    def mean(values: AnyArray) -> AnyArray:
        return xp.where(shares > 0, shares * values, 0).sum()

    mean_energy = mean(populations.mean_energy)
    between = (beta * (populations.mean_energy - mean_energy)) ** 2
    return Path(
        1 / beta, log_mean_exp(populations.log_z), mean_energy, mean(populations.heat_capacity + between)
    )
