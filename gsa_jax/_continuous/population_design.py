"""From `Population`'s settings to the sizes and the method that suit a problem."""

import dataclasses
from typing import TypeVar

import numpy as np

from gsa_jax._arrays import power_of_two_below
from gsa_jax._continuous.descents.augmented import with_constraints
from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.grouping import Alone, Team
from gsa_jax._continuous.descents.polish import UNLIMITED_EVALS, last_polish
from gsa_jax._continuous.descents.search import Descents
from gsa_jax._continuous.descents.slopes import evals_per_slope, require_slopes
from gsa_jax._continuous.descents_alone import DescentsAlone
from gsa_jax._continuous.exchange import PartneredIslands
from gsa_jax._continuous.islands.search import Islands
from gsa_jax._continuous.islands.sweeps import Windows
from gsa_jax._continuous.pair import Pair
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.sharing import Shares, Sharing
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout, Design, Method, Sizes, evaluation_weight
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import OneSearch
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.visiting import Law, visiting_law

IslandsType = TypeVar("IslandsType", bound=Islands)

# The islands.
_FEWEST_ISLANDS = 2
_NARROWEST_ISLAND = 32  # Chains.
_FEWEST_CHAINS = 16  # Of a run.
_FEWEST_CHAINS_IF_SMALL = 8  # Of a run on a small problem.
_LARGEST_SMALL_DIM = 16
_CHEAP = 2**14  # Operations in one evaluation, beyond which an island shrinks.
_ISLAND_STEPS_WANTED = 400  # A budget should pay for this many, before it pays for more chains.
_CHEAP_RUN = 2**32  # Operations of an island. By default it may take the steps that these pay for.
_MOST_CHEAP_STEPS = 4096
_MOST_CONSTRAINED_STEPS = 12_288  # A descent along walls takes several times the iterations.
_CALLBACK_GAP = 32  # The most steps between two calls of a callback.

# The descents that take turns with the islands.
_MOST_DESCENT_CHAINS = 16  # In a block.
_FEWEST_DESCENT_CHAINS = 4  # In a block, however costly the objective.
_SERIAL_DESCENTS = 4  # A lone chain makes the fewest descents of this many.
_SERIAL_PATIENCE = 1  # Its rounds are short, or too few of them would end to agree.
_ITERATION_OPERATIONS = 2**23  # A block has fewer chains if an iteration would take more than this.
_ITERATIONS_WANTED = 400  # A budget should pay for this many, before it pays for more chains.
_MOST_ITERATIONS = 32  # In a step.
_STEP_OPERATIONS = 2**27  # A step has fewer iterations if it would take more than this.
_FEWEST_DESCENT_STEPS = 50  # A budget should pay for this many, before it pays for longer steps.
# Constrained minima lie on walls, which descents follow and islands only creep along.
_CONSTRAINED_SHARES = Shares(leading=0.9, level=0.9, trailing=0.8)
_SHAKE_SHARE = 0.25  # Of the jumps.
_PATIENCE_PER_COORDINATE = 4  # Descents. A round that gives up sooner has not tried each coordinate.

# The solver's own operations, for each evaluation and for each coordinate of one.
_DESCENT_OVERHEAD = 400
_DESCENT_OVERHEAD_PER_COORDINATE = 80
_ISLAND_OVERHEAD = 50
_ISLAND_OVERHEAD_PER_COORDINATE = 20

# The descents alone.
_FEWEST_ITERATIONS = 2  # If a budget pays for fewer, islands run instead: they can evaluate the starts.

# For `relax=True`.
_RELAXING_WIDTH = 4  # Chains in a block.
_RELAXING_ITERATIONS = 128  # In a step: about one descent.
_RELAXING_GAP = 8  # Steps between reviews.
_RELAXING_DESCENTS = 32  # The fewest that each chain makes.

# For a search that may be one of a batch, which then fills the hardware.
_BATCH_CHAINS = 8
_BATCH_ITERATIONS = 8  # In a step.
_BATCH_STEPS = 512
_BATCH_DESCENTS = 2  # The fewest that each chain makes.
_BATCH_PATIENCE = 4  # Descents without progress, after which a round is over.
_BATCH_GROUPING = Alone(haste=3e-2, lists_minima=False)


@dataclasses.dataclass(frozen=True)
class _Builder:
    """Each public method builds one `Method`, once the number of chains is known."""

    settings: Population
    problem: Problem
    tuning: Tuning
    polish: Optimizer | None
    has_starts: bool  # The user gave a start for each chain, and each start is owed a descent.

    @property
    def _is_serial(self) -> bool:
        return self.tuning.n_workers is not None

    def _law(self) -> Law:
        return visiting_law(self.settings.q_visit, "exact", np.dtype(np.float32))

    def _islands(self, kind: type[IslandsType]) -> IslandsType:
        dtype = self.problem.box.dtype
        return kind(
            numbers=Numbers.of(self.settings, dtype),
            law=self._law(),
            coldest=dtype.type(self.tuning.coldest),
            is_unpolished=np.bool(self.polish is None),
        )

    def _descents(
        self,
        optimizer: Optimizer,
        *,
        n_chains: int,
        n_iterations: int,
        shake_share: float,
        patience: int,
        grouping: Alone,
    ) -> Descents:
        return self.tuning.descents(
            numbers=Numbers.of(self.settings, self.problem.box.dtype),
            law=self._law(),
            optimizer=optimizer,
            shake_share=np.float32(shake_share),
            patience=np.int32(patience),
            hints=self.tuning.hints,
            grouping=grouping,
            n_chains=n_chains,
            n_iterations=n_iterations,
        )

    def _iteration_operations(self, optimizer: Optimizer) -> int:
        """The arithmetic in one iteration of one chain."""
        overhead = _DESCENT_OVERHEAD + _DESCENT_OVERHEAD_PER_COORDINATE * self.problem.box.dim
        return optimizer.operations(self.problem) + overhead

    def _operations(self, optimizer: Optimizer) -> Pair:
        """The arithmetic in one evaluation, for each search."""
        if self._is_serial:
            return Pair(descents=1, island=1)
        problem = self.problem
        return Pair(
            descents=self._iteration_operations(optimizer) / optimizer.cost(problem),
            island=problem.traits.cost + _ISLAND_OVERHEAD + _ISLAND_OVERHEAD_PER_COORDINATE * problem.box.dim,
        )

    def _affordable_iterations(self, optimizer: Optimizer, n_chains: int, limits: Limits) -> int:
        return (limits.max_evals or UNLIMITED_EVALS) // (n_chains * optimizer.cost(self.problem))

    def _count_descent_chains(self, optimizer: Optimizer, layout: ChainLayout, limits: Limits) -> int:
        if self._is_serial:
            return 1
        if self.has_starts:
            return layout.width
        by_cost = max(_ITERATION_OPERATIONS // self._iteration_operations(optimizer), _FEWEST_DESCENT_CHAINS)
        by_budget = self._affordable_iterations(optimizer, layout.n_blocks, limits) // _ITERATIONS_WANTED
        return min(power_of_two_below(min(by_cost, by_budget)), _MOST_DESCENT_CHAINS, layout.width)

    def _count_iterations(
        self, optimizer: Optimizer, n_chains: int, limits: Limits, *, n_blocks: int, most: int
    ) -> int:
        if self.tuning.is_on_host:  # Such a step ends with a descent, or with the budget.
            return _RELAXING_ITERATIONS
        by_cost = _STEP_OPERATIONS // (n_chains * self._iteration_operations(optimizer))
        n_affordable = self._affordable_iterations(optimizer, n_chains * n_blocks, limits)
        by_budget = n_affordable // _FEWEST_DESCENT_STEPS
        return power_of_two_below(min(by_cost, by_budget, most))

    def _shares(self) -> Shares:
        if self.problem.limits is not None:
            return _CONSTRAINED_SHARES
        return self.tuning.serial_shares if self._is_serial else self.tuning.shares

    def islands_alone(self, layout: ChainLayout, limits: Limits) -> Method:
        """Islands, with no descents before the last polish."""
        polish = None
        if self.polish is not None:
            polish = last_polish(self.problem, self.polish, layout, limits, is_serial=self._is_serial)
        return OneSearch(self._islands(Islands), polish, has_rounds=True)

    def sharing(self, layout: ChainLayout, limits: Limits) -> Method:
        """Descents and islands in turn."""
        optimizer = self.polish
        assert optimizer is not None
        n_chains = self._count_descent_chains(optimizer, layout, limits)
        n_iterations = self._count_iterations(
            optimizer, n_chains, limits, n_blocks=layout.n_blocks, most=_MOST_ITERATIONS
        )
        n_affordable = self._affordable_iterations(optimizer, n_chains * layout.n_blocks, limits)
        opens_with_descents = n_affordable >= _FEWEST_DESCENT_STEPS
        floor = self.tuning.floor
        fewest_descents = self.tuning.fewest_descents
        patience = max(self.tuning.patience, _PATIENCE_PER_COORDINATE * self.problem.box.dim)
        if self._is_serial:
            opens_with_descents &= self.tuning.has_serial_opening
            floor = 0
            fewest_descents *= _SERIAL_DESCENTS
            patience = _SERIAL_PATIENCE
        return Sharing(
            descents=self._descents(
                optimizer,
                n_chains=n_chains,
                n_iterations=n_iterations,
                shake_share=_SHAKE_SHARE,
                patience=patience,
                grouping=self.tuning.grouping,
            ),
            islands=self._islands(PartneredIslands),
            shares=self._shares(),
            operations=self._operations(optimizer),
            floor=floor,
            caution=self.tuning.caution,
            fewest_descents=fewest_descents,
            opens_with_descents=np.bool(opens_with_descents),
        )

    def relaxing(self, layout: ChainLayout, limits: Limits) -> Method:
        """Descents alone, in teams, with every jump a shake."""
        problem = self.problem
        optimizer = with_constraints(problem, self.tuning.relaxing_optimizer)
        if (
            self._affordable_iterations(optimizer, layout.n_blocks * layout.width, limits)
            < _FEWEST_ITERATIONS
        ):
            return self.islands_alone(layout, limits)
        n_iterations = self._count_iterations(
            optimizer, layout.width, limits, n_blocks=layout.n_blocks, most=_RELAXING_ITERATIONS
        )
        descents = self._descents(
            optimizer,
            n_chains=layout.width,
            n_iterations=n_iterations,
            shake_share=1,
            patience=self.tuning.patience,
            grouping=Team(),
        )
        has_polish = self.polish is not None
        default_polish = with_constraints(problem, self.tuning.optimizer)
        own_polish = None
        if self.polish is not None and self.polish != default_polish:
            own_polish = last_polish(problem, self.polish, layout, limits, is_serial=self._is_serial)
        return DescentsAlone(
            descents,
            own_polish,
            has_polish=has_polish,
            fewest_descents=_RELAXING_DESCENTS,
            caution=self.tuning.caution,
        )

    def one_of_many(self, layout: ChainLayout, limits: Limits) -> Method:
        """One block of hasty descents, for a search that may be one of a batch."""
        optimizer = self.polish
        assert optimizer is not None
        if self._affordable_iterations(optimizer, layout.width, limits) < _FEWEST_ITERATIONS:
            return self.islands_alone(layout, limits)
        n_iterations = self._count_iterations(
            optimizer, layout.width, limits, n_blocks=1, most=_BATCH_ITERATIONS
        )
        descents = self._descents(
            optimizer,
            n_chains=layout.width,
            n_iterations=n_iterations,
            shake_share=0,
            patience=_BATCH_PATIENCE,
            grouping=_BATCH_GROUPING,
        )
        return DescentsAlone(
            descents,
            own_polish=None,
            has_polish=True,
            fewest_descents=_BATCH_DESCENTS,
            caution=self.tuning.caution,
        )


def _default_steps(problem: Problem, tuning: Tuning, width: int) -> int:
    """Only a run whose rounds never agree takes them all, so a cheap problem can be allowed more."""
    most = _MOST_CHEAP_STEPS if problem.limits is None else _MOST_CONSTRAINED_STEPS
    affordable = _CHEAP_RUN // (width * max(problem.traits.cost, 1))
    return max(tuning.island_steps, min(affordable, most))


def _island_sizes(problem: Problem, tuning: Tuning) -> Sizes:
    dim = problem.box.dim
    fewest_chains = _FEWEST_CHAINS_IF_SMALL if dim <= _LARGEST_SMALL_DIM else _FEWEST_CHAINS
    affordable = power_of_two_below(tuning.island_width * _CHEAP / max(problem.traits.cost, 1))
    width = min(max(affordable, 4 * fewest_chains), tuning.island_width)
    is_serial = tuning.n_workers is not None
    return Sizes(
        default_chains=fewest_chains if is_serial else _FEWEST_ISLANDS * width,
        default_steps=tuning.island_steps if is_serial else _default_steps(problem, tuning, width),
        block_width=width,
        narrowest_block=_NARROWEST_ISLAND,
        fewest_blocks=_FEWEST_ISLANDS,
        evals_per_step=1 + Windows.of(dim).length,
        has_rounds=True,
        evaluation_weight=evaluation_weight(problem),
        fewest_chains=fewest_chains,
        steps_wanted=_ISLAND_STEPS_WANTED,
        longest_gap=tuning.review_gap,
        longest_watched_gap=_CALLBACK_GAP,
    )


def _descent_memory(problem: Problem) -> int:
    """Roughly the numbers that one descent keeps, before, in and after a call."""
    dim = problem.box.dim
    return 3 * dim * (20 + min(dim, 64) + problem.n_constraints)


def _relaxing_sizes(problem: Problem, tuning: Tuning) -> Sizes:
    return Sizes(
        default_chains=tuning.relaxing_chains,
        default_steps=tuning.relaxing_steps,
        block_width=_RELAXING_WIDTH,
        narrowest_block=_RELAXING_WIDTH,
        fewest_blocks=_FEWEST_ISLANDS,
        evals_per_step=_RELAXING_ITERATIONS * evals_per_slope(problem),
        has_rounds=True,
        evaluation_weight=evaluation_weight(problem),
        fewest_chains=2,
        longest_gap=_RELAXING_GAP,
        memory_per_chain=_descent_memory(problem),
    )


def _batch_sizes(problem: Problem) -> Sizes:
    return Sizes(
        default_chains=_BATCH_CHAINS,
        default_steps=_BATCH_STEPS,
        block_width=_BATCH_CHAINS,
        narrowest_block=_BATCH_CHAINS,
        fewest_blocks=1,
        evals_per_step=_BATCH_ITERATIONS,
        has_rounds=True,
        fewest_chains=2,
        steps_wanted=_FEWEST_DESCENT_STEPS,
        longest_gap=1,
        memory_per_chain=_descent_memory(problem),
        chains_multiple=_BATCH_CHAINS,
    )


def design_population(
    settings: Population, problem: Problem, tuning: Tuning, polish: Optimizer | None, *, has_starts: bool
) -> Design:
    builder = _Builder(settings, problem, tuning, polish, has_starts)
    if settings.relax:
        require_slopes("relax=True", problem)
        return Design(_relaxing_sizes(problem, tuning), builder.relaxing)
    takes_turns = polish is not None and tuning.can_take_turns
    suits_descents = problem.traits.is_differentiable and not problem.box.has_integers
    if takes_turns and suits_descents and tuning.is_one_of_many:
        return Design(_batch_sizes(problem), builder.one_of_many)
    sizes = _island_sizes(problem, tuning)
    if not takes_turns:
        return Design(sizes, builder.islands_alone)
    descending_share = 1 if has_starts else _MOST_DESCENT_CHAINS / sizes.block_width
    memory_per_chain = descending_share * _descent_memory(problem)
    return Design(sizes._replace(memory_per_chain=memory_per_chain), builder.sharing)
