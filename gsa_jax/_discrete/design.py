"""Which kernels anneal a discrete task, and their sizes."""

import jax

from gsa_jax._arrays import namespace
from gsa_jax._continuous.population import Population
from gsa_jax._core.ensemble import Ensemble, Sizes
from gsa_jax._core.numbers import AnnealingMethod, Numbers
from gsa_jax._core.polish import MOST_STARTS, count_starts
from gsa_jax._core.solver import Helper, Solver, compose
from gsa_jax._discrete.annealing import REVIEW_GAP, Anneals, PaperSchedule, Refinement
from gsa_jax._discrete.spins.crossing import Crossing
from gsa_jax._discrete.spins.tabu import MOST_CHAINS, Tabu
from gsa_jax._discrete.task import Discrete
from gsa_jax._run.job import Job

_N_BLOCKS = 2  # The fewest. A few long anneals do better than many short ones.
_DEFAULT_WORK = 2**32  # Roughly the operations of a run with no stopping rule, if its rounds never agree.
_FEWEST_STEPS = 16  # Of a run with no stopping rule.
_MOST_STEPS = 4096  # Of a run of `Population` with no stopping rule.
_MOST_PAPER_STEPS = 1000  # Of a run of `GSA` with no stopping rule.
_STEPS_WANTED = 32  # That a budget should pay for, before it pays for more chains.
_FIRST_TARGET_STEP = 4  # A round begins hot, so a target is not worth a pause before this step.


_FEWEST_TABU_STEPS = 16  # Tabu search is used only if max_evals can pay for this many of its steps.
_SCORING_COST = 3  # Operations for each spin that tabu scores.
_FLIP_COST = 10_000  # Operations for each flip of a block's chains, beside the scoring.
_LARGEST_CROSSED = 2**17  # Spins. Beyond, the clusters take more memory than the chains.
_CROSSING_COST = 8  # Sweeps, for each iteration that the last polish is allowed.

# The -5 that suits coordinates forbids any rise above T / 6, and freezes these problems in worse states.
DEFAULT_SETTINGS = Population(q_accept=1.0)


def _sizes(discrete: Discrete, *, has_rounds: bool) -> Sizes:
    width = discrete.block_width
    default_chains = _N_BLOCKS * width
    evals_per_step = discrete.neighbourhood.evals_per_step(discrete.task.problem)
    n_steps = _DEFAULT_WORK // (default_chains * evals_per_step * discrete.proposal_cost)
    most_steps = _MOST_STEPS if has_rounds else _MOST_PAPER_STEPS
    return Sizes(
        default_chains=default_chains,
        default_steps=min(max(n_steps, _FEWEST_STEPS), most_steps),
        block_width=width,
        evals_per_step=evals_per_step,
        has_rounds=has_rounds,
        evaluation_weight=discrete.proposal_weight,
        steps_wanted=_STEPS_WANTED,
        longest_gap=REVIEW_GAP if has_rounds else Sizes._field_defaults["longest_gap"],
        first_target_step=_FIRST_TARGET_STEP,
    )


def _tabu(discrete: Discrete, ensemble: Ensemble, budget: int) -> Helper | None:
    """Tabu search, if the model has a matrix and the budget allows it."""
    if discrete.spins is None or not discrete.spins.has_matrix:
        return None
    n_chains = min(MOST_CHAINS, ensemble.width)
    cost = _SCORING_COST + _FLIP_COST / (n_chains * ensemble.problem.box.dim)
    main_cost = discrete.proposal_cost
    tabu = Tabu(discrete.spins.dense, discrete.is_too_coarse, n_chains, cost_ratio=main_cost / cost)
    return Helper(tabu, cost, main_cost) if budget >= _FEWEST_TABU_STEPS * tabu.step_cost(ensemble) else None


def _polish(discrete: Discrete, ensemble: Ensemble, budget: int) -> Refinement:
    problem = ensemble.problem
    size = problem.box.dim
    is_sparse = discrete.spins is not None and not discrete.spins.has_matrix
    if ensemble.sizes.has_rounds and is_sparse and size <= _LARGEST_CROSSED:
        n_starts = min(ensemble.width, MOST_STARTS)
        return Crossing(n_starts, iteration_cost=_CROSSING_COST * size, neighbourhood=discrete.neighbourhood)
    cost = discrete.neighbourhood.cost(problem)
    n_starts = count_starts(ensemble, budget, iteration_cost=cost, operations=problem.traits.cost)
    return Refinement(n_starts, iteration_cost=cost, neighbourhood=discrete.neighbourhood)


def discrete_solver(job: Job, discrete: Discrete) -> Solver:
    method = job.method
    assert isinstance(method, AnnealingMethod)
    dtype = discrete.task.problem.value_dtype
    numbers = Numbers.of(method, dtype)
    has_rounds = isinstance(method, Population)
    ensemble = job.ensemble(_sizes(discrete, has_rounds=has_rounds))
    budget = job.options.budget
    polish = _polish(discrete, ensemble, budget) if job.options.polish else None
    if not has_rounds:
        return compose(ensemble, PaperSchedule(numbers, discrete.neighbourhood), polish=polish)

    span = jax.tree.map(lambda temp: namespace(temp).asarray(temp, dtype), discrete.span)
    anneals = Anneals(numbers, discrete.neighbourhood, span, discrete.is_too_coarse)
    tabu = _tabu(discrete, ensemble, budget) if job.options.polish else None
    return compose(ensemble, anneals, helper=tabu, polish=polish if tabu is None else tabu.kernel)
