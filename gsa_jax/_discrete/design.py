"""The method that anneals a discrete task, and its sizes."""

import jax

from gsa_jax._arrays import namespace
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout, Design, Method, Sizes
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import OneSearch, Polish, count_starts
from gsa_jax._discrete.annealing import REVIEW_GAP, PaperSchedule, Rounds
from gsa_jax._discrete.spins.sharing import spin_method
from gsa_jax._discrete.task import Discrete

_N_BLOCKS = 2  # The fewest. A few long anneals do better than many short ones.
_NARROWEST_BLOCK = 32
_DEFAULT_WORK = 2**32  # Roughly the operations of a run with no stopping rule, if its rounds never agree.
_FEWEST_STEPS = 16  # Of a run with no stopping rule.
_MOST_STEPS = 4096  # Of a run of `Population` with no stopping rule.
_MOST_PAPER_STEPS = 1000  # Of a run of `GSA` with no stopping rule.
_STEPS_WANTED = 32  # That a budget should pay for, before it pays for more chains.
_FIRST_TARGET_STEP = 4  # A round begins hot, so a target is not worth a pause before this step.

# The greedy rule that suits coordinates freezes these problems in worse states.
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
        narrowest_block=min(_NARROWEST_BLOCK, width) if has_rounds else width // 2,
        fewest_blocks=_N_BLOCKS if has_rounds else 2 * _N_BLOCKS,
        evals_per_step=evals_per_step,
        has_rounds=has_rounds,
        evaluation_weight=discrete.proposal_weight,
        steps_wanted=_STEPS_WANTED,
        longest_gap=REVIEW_GAP if has_rounds else Sizes._field_defaults["longest_gap"],
        first_target_step=_FIRST_TARGET_STEP,
    )


def design_discrete(settings: Population | GSA, discrete: Discrete, *, has_polish: bool) -> Design:
    problem = discrete.task.problem
    neighbourhood = discrete.neighbourhood
    has_rounds = isinstance(settings, Population)
    sizes = _sizes(discrete, has_rounds=has_rounds)
    numbers = Numbers.of(settings, problem.value_dtype)
    span = jax.tree.map(lambda temp: namespace(temp).asarray(temp, problem.value_dtype), discrete.span)
    rounds = Rounds(numbers, neighbourhood, span, discrete.is_too_coarse)

    def build(layout: ChainLayout, limits: Limits) -> Method:
        cost = neighbourhood.cost(problem)
        n_starts = count_starts(layout, limits, iteration_cost=cost, operations=problem.traits.cost)
        polish = Polish(neighbourhood, n_starts, iteration_cost=cost) if has_polish else None
        if not has_rounds:
            return OneSearch(PaperSchedule(numbers, neighbourhood), polish, has_rounds)
        if discrete.spins is None or polish is None:
            return OneSearch(rounds, polish, has_rounds)
        return spin_method(rounds, polish, discrete.spins, layout, limits, sizes.evals_per_step)

    return Design(sizes, build)
