"""The default method: which kernels it composes for a problem, and their sizes.

Basin hopping wins on smooth models, fits and clusters, and the islands on ripples, steps and kinks.
Basin hopping begins alone, and most problems end there. If not, the islands are compiled, and it goes on as
their helper. `sharing.py` says how much work it gets, and `exchange.py` what the two hand each other.
"""

import dataclasses
from typing import Any

import numpy as np

from gsa_jax._arrays import power_of_two_below
from gsa_jax._continuous.descents.augmented import with_constraints
from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.polish import chosen_optimizer, last_polish
from gsa_jax._continuous.descents.slopes import evals_per_slope, require_slopes
from gsa_jax._continuous.exchange import PartneredIslands
from gsa_jax._continuous.hopping.kernel import BasinHopping
from gsa_jax._continuous.hopping.rounds import Grouping, Team
from gsa_jax._continuous.hopping.sweeps import sweep_operations
from gsa_jax._continuous.islands.kernel import Islands
from gsa_jax._continuous.islands.sweeps import Windows
from gsa_jax._continuous.noise.strategy import noisy_strategy
from gsa_jax._continuous.sharing import PartneredHopping
from gsa_jax._continuous.tuning import Shares, Tuning
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.numbers import AnnealingMethod, Numbers
from gsa_jax._core.solver import Helper, Solver, compose
from gsa_jax._problem.problem import Problem
from gsa_jax._run.job import Job
from gsa_jax._tsallis.visiting import visiting_law

# The islands.
_FEWEST_ISLANDS = 2
_FEWEST_CHAINS = 16  # Of a run.
_FEWEST_CHAINS_IF_SMALL = 8  # Of a run on a small problem.
_LARGEST_SMALL_DIM = 16
_CHEAP = 2**14  # Operations in one evaluation, beyond which an island shrinks.
_ISLAND_STEPS_WANTED = 400  # A budget should pay for this many, before it pays for more chains.
_CHEAP_RUN = 2**32  # Operations of an island. By default it may take the steps that these pay for.
_MOST_CHEAP_STEPS = 4096
_MOST_CONSTRAINED_STEPS = 12_288  # A descent along walls takes several times the iterations.
# If points are evaluated one by one.
_SERIAL_STEPS_PER_DIMENSION = 128  # By default, counting two more dimensions than there are.
_MOST_SERIAL_STEPS = 2048
_SERIAL_GAP = 16  # The most steps in one turn.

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
_GAUSSIAN_SHARE = 0.25  # Of the jumps.
_PATIENCE = 30  # Descents without progress, after which a chain begins afresh.
_PATIENCE_PER_COORDINATE = 4  # Descents. A round that gives up sooner has not tried each coordinate.

# The sweep that ends each of their steps.
_MOST_SWEPT_COST = 2**12  # Operations in one evaluation.
_SWEEP_SHARE = 0.75  # Its most work, against that of the step's iterations.
_FEWEST_TRIALS = 16  # Of each coordinate.
_MOST_TRIALS = 32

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
_RELAXING_SERIAL_PATIENCE = 4
_RELAXING_GAP = 8  # Steps between reviews.
_RELAXING_DESCENTS = 32  # The fewest that each chain makes.

# For a search that may be one of a batch, which then fills the hardware.
_BATCH_CHAINS = 8
_BATCH_ITERATIONS = 8  # In a step.
_BATCH_STEPS = 512
_BATCH_DESCENTS = 2  # The fewest that each chain makes.
_BATCH_PATIENCE = 4  # Descents without progress, after which a round is over.
_BATCH_GROUPING = Grouping(tolerance=3e-2, lists_minima=False)


@dataclasses.dataclass(frozen=True)
class Population(AnnealingMethod):
    """Generalized annealing over local descents, joined by islands of chains where those do not suffice.

    It needs no scales.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1), as a multiple of the spread of the chains' energies.
        relax: Run the descents alone, on a few chains and with small jumps. Choose this for smooth landscapes
            with steep walls and countless basins, such as atomic clusters.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], method=gsa.Population(), n_steps=50)
    >>> print(result.fun < 1e-8)
    True
    """

    q_visit: Any = 2.62
    q_accept: Any = -5.0
    initial_temp: Any = 1.0
    relax: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.relax, bool):
            raise TypeError(f"relax must be True or False, got {self.relax!r}.")

    def _solver(self, job: Job, tuning: Tuning) -> Solver:
        problem = job.task.problem
        if problem.is_noisy:
            if self.relax:
                raise ValueError("relax=True needs exact values, so it cannot be used with noisy=True.")
            return noisy_strategy(job)
        optimizer = chosen_optimizer(job.options.polish, problem, tuning.optimizer)
        if self.relax:
            return _relaxing(self, job, tuning)
        if optimizer is None or not tuning.can_take_turns:
            return _islands_alone(self, job, tuning, job.ensemble(_island_sizes(job, tuning)))
        if _is_one_of_many(job, tuning):
            return _one_of_many(self, job, tuning, optimizer)
        return _islands_and_hopping(self, job, tuning, optimizer)


def _annealing(method: Population, problem: Problem) -> dict[str, Any]:
    """The fields that the islands and basin hopping both have."""
    law = visiting_law(method.q_visit, "exact", np.dtype(np.float32))
    return {"numbers": Numbers.of(method, problem.box.dtype), "law": law}


def _islands(kind: type[Islands], method: Population, job: Job, tuning: Tuning) -> Islands:
    problem = job.task.problem
    optimizer = chosen_optimizer(job.options.polish, problem, tuning.optimizer)
    return kind(
        **_annealing(method, problem),
        coldest=problem.box.dtype.type(tuning.coldest),
        is_unpolished=np.bool(optimizer is None),
    )


def _island_steps(job: Job, tuning: Tuning, width: int) -> int:
    """Only a run whose rounds never agree takes them all, so a cheap problem can be allowed more."""
    problem = job.task.problem
    if job.task.is_serial:
        return min(_SERIAL_STEPS_PER_DIMENSION * (problem.box.dim + 2), _MOST_SERIAL_STEPS)
    most = _MOST_CHEAP_STEPS if problem.limits is None else _MOST_CONSTRAINED_STEPS
    affordable = _CHEAP_RUN // (width * max(problem.traits.cost, 1))
    return max(tuning.island_steps, min(affordable, most))


def _island_sizes(job: Job, tuning: Tuning) -> Sizes:
    problem = job.task.problem
    dim = problem.box.dim
    fewest_chains = _FEWEST_CHAINS_IF_SMALL if dim <= _LARGEST_SMALL_DIM else _FEWEST_CHAINS
    affordable = power_of_two_below(tuning.island_width * _CHEAP / max(problem.traits.cost, 1))
    width = min(max(affordable, 4 * fewest_chains), tuning.island_width)
    return Sizes(
        default_chains=fewest_chains if job.task.is_serial else _FEWEST_ISLANDS * width,
        default_steps=_island_steps(job, tuning, width),
        block_width=width,
        evals_per_step=1 + Windows.of(dim).length,
        has_rounds=True,
        fewest_chains=fewest_chains,
        steps_wanted=_ISLAND_STEPS_WANTED,
        longest_gap=_SERIAL_GAP if job.task.is_serial else tuning.review_gap,
    )


def _islands_alone(method: Population, job: Job, tuning: Tuning, ensemble: Ensemble) -> Solver:
    """With no descents before the last polish."""
    islands = _islands(Islands, method, job, tuning)
    return compose(ensemble, islands, polish=last_polish(job, ensemble, tuning.optimizer))


def _iteration_operations(problem: Problem, optimizer: Optimizer) -> int:
    """The arithmetic in one iteration of one descent."""
    overhead = _DESCENT_OVERHEAD + _DESCENT_OVERHEAD_PER_COORDINATE * problem.box.dim
    return optimizer.operations(problem) + overhead


def _affordable_iterations(job: Job, ensemble: Ensemble, optimizer: Optimizer, n_chains: int) -> int:
    """If each block has so many descending chains."""
    return job.options.budget // (ensemble.n_blocks * n_chains * optimizer.cost(ensemble.problem))


def _count_iterations(job: Job, ensemble: Ensemble, optimizer: Optimizer, n_chains: int, *, most: int) -> int:
    """In one step."""
    if ensemble.is_on_host:  # Such a step ends with a descent, or with the budget.
        return _RELAXING_ITERATIONS
    by_cost = _STEP_OPERATIONS // (n_chains * _iteration_operations(ensemble.problem, optimizer))
    by_budget = _affordable_iterations(job, ensemble, optimizer, n_chains) // _FEWEST_DESCENT_STEPS
    return power_of_two_below(min(by_cost, by_budget, most))


def _count_descent_chains(job: Job, ensemble: Ensemble, optimizer: Optimizer) -> int:
    """In each block."""
    if ensemble.is_serial:
        return 1
    if job.options.starts is not None:  # Each start is owed a descent.
        return ensemble.width
    by_cost = _ITERATION_OPERATIONS // _iteration_operations(ensemble.problem, optimizer)
    by_budget = _affordable_iterations(job, ensemble, optimizer, n_chains=1) // _ITERATIONS_WANTED
    count = power_of_two_below(min(max(by_cost, _FEWEST_DESCENT_CHAINS), by_budget))
    return min(count, _MOST_DESCENT_CHAINS, ensemble.width)


def _count_trials(
    job: Job, ensemble: Ensemble, optimizer: Optimizer, n_chains: int, n_iterations: int
) -> int:
    """Of each coordinate in a sweep, which settles a sum of wells in a few steps.

    It compiles the objective again. It takes less time than a step's iterations, but several times their
    evaluations, so `max_evals` turns it off.
    """
    problem = ensemble.problem
    is_cheap = problem.traits.is_small and problem.traits.cost <= _MOST_SWEPT_COST and not ensemble.is_serial
    is_plain = problem.n_rows == 1 and problem.limits is None
    if not (is_cheap and is_plain) or job.options.max_evals is not None:
        return 0
    step_operations = n_iterations * _iteration_operations(problem, optimizer)
    affordable = min(_SWEEP_SHARE * step_operations / sweep_operations(problem), _MOST_TRIALS)
    return power_of_two_below(affordable) if affordable >= _FEWEST_TRIALS else 0


def _as_helper(hopping: BasinHopping, ensemble: Ensemble) -> Helper:
    if ensemble.is_serial:
        return Helper(hopping, cost=1, main_cost=1)
    problem = ensemble.problem
    # A sweep counts as no work, so that it cannot shorten the descents' search for a narrow basin.
    n_iterations = ensemble.n_blocks * hopping.n_chains * hopping.n_iterations
    return Helper(
        hopping,
        cost=n_iterations * _iteration_operations(problem, hopping.optimizer) / hopping.step_cost(ensemble),
        main_cost=problem.traits.cost + _ISLAND_OVERHEAD + _ISLAND_OVERHEAD_PER_COORDINATE * problem.box.dim,
    )


def _islands_and_hopping(method: Population, job: Job, tuning: Tuning, optimizer: Optimizer) -> Solver:
    """The usual case: islands, with basin hopping as their helper and as the last polish."""
    problem = job.task.problem
    ensemble = job.ensemble(_island_sizes(job, tuning))
    is_serial = ensemble.is_serial

    n_chains = _count_descent_chains(job, ensemble, optimizer)
    n_iterations = _count_iterations(job, ensemble, optimizer, n_chains, most=_MOST_ITERATIONS)
    can_begin_alone = _affordable_iterations(job, ensemble, optimizer, n_chains) >= _FEWEST_DESCENT_STEPS
    patience = max(_PATIENCE, _PATIENCE_PER_COORDINATE * problem.box.dim)
    shares = tuning.serial_shares if is_serial else tuning.shares
    hopping = PartneredHopping(
        **_annealing(method, problem),
        optimizer=optimizer,
        gaussian_share=np.float32(_GAUSSIAN_SHARE),
        patience=np.int32(_SERIAL_PATIENCE if is_serial else patience),
        hints=tuning.hints,
        grouping=tuning.grouping,
        n_chains=n_chains,
        n_iterations=n_iterations,
        n_trials=_count_trials(job, ensemble, optimizer, n_chains, n_iterations),
        fewest_descents=tuning.fewest_descents * (_SERIAL_DESCENTS if is_serial else 1),
        caution=tuning.caution,
        begins_alone=np.bool(can_begin_alone and (tuning.serial_begins_alone or not is_serial)),
        shares=shares if problem.limits is None else _CONSTRAINED_SHARES,
        least_work=0 if is_serial else tuning.least_work,
    )
    islands = _islands(PartneredIslands, method, job, tuning)
    return compose(ensemble, islands, helper=_as_helper(hopping, ensemble), polish=hopping)


def _relaxing(method: Population, job: Job, tuning: Tuning) -> Solver:
    """Basin hopping alone, in teams, with every jump Gaussian."""
    problem = job.task.problem
    require_slopes("relax=True", problem)
    is_serial = job.task.is_serial
    sizes = Sizes(
        default_chains=2 if is_serial else 8,
        default_steps=32 if is_serial else 2048,
        block_width=_RELAXING_WIDTH,
        evals_per_step=_RELAXING_ITERATIONS * evals_per_slope(problem),
        has_rounds=True,
        fewest_chains=2,
        longest_gap=_RELAXING_GAP,
    )
    ensemble = job.ensemble(sizes)
    optimizer = with_constraints(problem, tuning.relaxing_optimizer)
    if _affordable_iterations(job, ensemble, optimizer, ensemble.width) < _FEWEST_ITERATIONS:
        return _islands_alone(method, job, tuning, ensemble)
    hopping = BasinHopping(
        **_annealing(method, problem),
        optimizer=optimizer,
        gaussian_share=np.float32(1),
        patience=np.int32(_RELAXING_SERIAL_PATIENCE if is_serial else _PATIENCE),
        hints=tuning.hints,
        grouping=Team(),
        n_chains=ensemble.width,
        n_iterations=_count_iterations(job, ensemble, optimizer, ensemble.width, most=_RELAXING_ITERATIONS),
        fewest_descents=_RELAXING_DESCENTS,
        caution=tuning.caution,
    )
    polish = last_polish(job, ensemble, tuning.optimizer)
    is_default_polish = polish is not None and polish.optimizer == with_constraints(problem, tuning.optimizer)
    return compose(ensemble, hopping, polish=hopping if is_default_polish else polish)


def _is_one_of_many(job: Job, tuning: Tuning) -> bool:
    problem = job.task.problem
    has_defaults = job.options.method is None and job.options.devices is None
    suits_descents = problem.traits.is_differentiable and not problem.box.has_integers
    return (
        tuning.may_be_batched and job.is_traced and has_defaults and suits_descents and not job.task.is_serial
    )


def _one_of_many(method: Population, job: Job, tuning: Tuning, optimizer: Optimizer) -> Solver:
    """One small block of basin hopping, for a search that may be one of a batch."""
    problem = job.task.problem
    sizes = Sizes(
        default_chains=_BATCH_CHAINS,
        default_steps=_BATCH_STEPS,
        block_width=_BATCH_CHAINS,
        evals_per_step=_BATCH_ITERATIONS,
        has_rounds=True,
        fewest_chains=2,
        steps_wanted=_FEWEST_DESCENT_STEPS,
        longest_gap=1,
        chains_multiple=_BATCH_CHAINS,
    )
    ensemble = job.ensemble(sizes)
    if _affordable_iterations(job, ensemble, optimizer, ensemble.width) < _FEWEST_ITERATIONS:
        return _islands_alone(method, job, tuning, ensemble)
    hopping = BasinHopping(
        **_annealing(method, problem),
        optimizer=optimizer,
        gaussian_share=np.float32(0),
        patience=np.int32(_BATCH_PATIENCE),
        hints=tuning.hints,
        grouping=_BATCH_GROUPING,
        n_chains=ensemble.width,
        n_iterations=_count_iterations(job, ensemble, optimizer, ensemble.width, most=_BATCH_ITERATIONS),
        fewest_descents=_BATCH_DESCENTS,
        caution=tuning.caution,
    )
    return compose(ensemble, hopping, polish=hopping)
