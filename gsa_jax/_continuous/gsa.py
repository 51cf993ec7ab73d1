"""The paper's annealer: independent chains in the user's own units."""

import dataclasses
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, power_of_two_below
from gsa_jax._continuous.descents.descent import Optimizer
from gsa_jax._continuous.descents.polish import last_polish
from gsa_jax._continuous.placing import first_positions
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._continuous.walk import CoordinateMoves, Sweep
from gsa_jax._core.limits import Limits
from gsa_jax._core.method import ChainLayout, Design, Method, Sizes, evaluation_weight
from gsa_jax._core.numbers import Numbers, check_numbers
from gsa_jax._core.polish import OneSearch
from gsa_jax._core.state import Block, Stage
from gsa_jax._core.walk import Drawn, Walk
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law, Sampler, isotropic_jumps, scalar_jumps, visiting_law

MoveName = Literal["sequential", "isotropic"]
_BLOCK_ELEMENTS = 2**16  # Coordinates in one block: about what a core's cache holds.
_NARROWEST_BLOCK = 64  # Chains.
_WIDEST_BLOCK = 512
_FEWEST_BLOCKS = 4


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


@dataclasses.dataclass(frozen=True)
class GSA:
    """Generalized simulated annealing as Tsallis and Stariolo give it, on independent chains.

    One temperature sets both the jump length and the uphill allowance, in the problem's own units, so
    `initial_temp` needs tuning. The three numbers may be traced: changing them compiles nothing.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 (Gaussian) to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1).
        sampler: "mantegna", the Appendix's approximation, or "exact", Eq. 21 itself.
        move: "sequential" tries each coordinate in turn in a step. "isotropic" tries one jump in all.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], method=gsa.GSA(2.7, 1.0, 10.0), n_steps=50)
    >>> print(result.nit, result.fun < 1e-8)
    50 True
    """

    q_visit: Any = 2.62
    q_accept: Any = -5.0
    initial_temp: Any = 100.0
    sampler: Sampler = "mantegna"
    move: MoveName = "sequential"

    def __post_init__(self) -> None:
        check_numbers(self)
        _check_choice("sampler", self.sampler, get_args(Sampler))
        _check_choice("move", self.move, get_args(MoveName))

    @classmethod
    def classical(cls, initial_temp: Any = 100.0, **options: Any) -> "GSA":
        """The Boltzmann machine: Gaussian jumps, Metropolis acceptance and logarithmic cooling."""
        return cls(1.0, 1.0, initial_temp, **options)

    @classmethod
    def fast(cls, initial_temp: Any = 100.0, **options: Any) -> "GSA":
        """Szu and Hartley's Cauchy machine: Cauchy jumps, Metropolis acceptance and cooling as 1/t."""
        return cls(2.0, 1.0, initial_temp, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaperChains(Walk):
    numbers: Numbers
    law: Law
    sampler: Sampler = static_field()
    is_sequential: bool = static_field()

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return first_positions(problem, stream, known)

    def draw(self, problem: Problem, block: Block, stream: Stream, stage: Stage, step: jax.Array) -> Drawn:
        box = problem.box
        position = block.chains.current.position
        is_start = step == 0

        # Cool, by Eq. 14.
        temp = self.numbers.initial_temp * self.numbers.cooling(jnp.maximum(step, 1))
        temp = jnp.maximum(temp, jnp.finfo(box.dtype).tiny)

        # Visit, by Eq. 21. At the start, the one trial is the position itself.
        visit = scalar_jumps if self.is_sequential else isotropic_jumps
        jumps = visit(stream, box.dim, self.sampler, self.law, self.law.log_scale_at(temp))
        trials = box.wrap(position + jumps, stream.uniform(box.dim, box.dtype, Use.PLACE))
        trials = jnp.where(is_start, position, trials)

        # Accept, by Eq. 5.
        n_moves = box.dim if self.is_sequential else 1
        rises = self.numbers.rises(stream, n_moves, temp.astype(problem.value_dtype))
        sweep = Sweep(first=0, start=position, trials=trials) if self.is_sequential else None
        jump = None if self.is_sequential else trials
        return Drawn(CoordinateMoves(sweep, jump, rises, is_whole=~is_start), temp)


def design_gsa(settings: GSA, problem: Problem, tuning: Tuning, polish: Optimizer | None) -> Design:
    box = problem.box
    chains = PaperChains(
        numbers=Numbers.of(settings, box.dtype),
        law=visiting_law(settings.q_visit, settings.sampler, box.dtype),
        sampler=settings.sampler,
        is_sequential=settings.move == "sequential",
    )
    width = min(max(power_of_two_below(_BLOCK_ELEMENTS / box.dim), _NARROWEST_BLOCK), _WIDEST_BLOCK)
    sizes = Sizes(
        default_chains=tuning.paper_chains,
        default_steps=tuning.paper_steps,
        block_width=width,
        narrowest_block=width // 2,
        fewest_blocks=_FEWEST_BLOCKS,
        evals_per_step=box.dim if chains.is_sequential else 1,
        has_rounds=False,
        evaluation_weight=evaluation_weight(problem),
    )

    def build(layout: ChainLayout, limits: Limits) -> Method:
        is_serial = tuning.n_workers is not None
        last = None if polish is None else last_polish(problem, polish, layout, limits, is_serial=is_serial)
        return OneSearch(chains, last, has_rounds=False)

    return Design(sizes, build)
