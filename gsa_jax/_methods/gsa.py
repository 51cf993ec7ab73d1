"""The paper's annealer: independent chains in the user's own units."""

import dataclasses
import math
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp

from gsa_jax._chains.coordinates import CoordinateMoves, Sweep
from gsa_jax._chains.walk import Chains
from gsa_jax._methods.base import Independent, Numbers, check_numbers
from gsa_jax._methods.method import Clock, Drawn, Sizes
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law, Sampler, isotropic_jumps, scalar_jumps, visiting_law

MoveName = Literal["sequential", "isotropic"]
_BLOCK_ELEMENTS = 2**16  # Coordinates in one block: about what a core's cache holds.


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
        for name, choices in ("sampler", get_args(Sampler)), ("move", get_args(MoveName)):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, got {getattr(self, name)!r}.")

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
class PaperChains(Independent):
    numbers: Numbers
    law: Law
    sampler: Sampler = static_field()
    is_sequential: bool = static_field()

    @classmethod
    def of(cls, settings: GSA, problem: Problem) -> "PaperChains":
        dtype, sampler = problem.box.dtype, settings.sampler
        law = visiting_law(settings.q_visit, sampler, dtype)
        return cls(Numbers.of(settings, dtype), law, sampler, settings.move == "sequential")

    def sizes(self, problem: Problem) -> Sizes:
        dim = problem.box.dim
        return Sizes(
            default_chains=4 if problem.on_host else 4096,
            default_steps=200 if problem.on_host else 1000,
            block_width=min(max(2 ** int(math.log2(_BLOCK_ELEMENTS / dim)), 64), 512),
            evals_per_step=dim if self.is_sequential else 1,
        )

    def draw(self, problem: Problem, chains: Chains, memory: None, stream: Stream, clock: Clock) -> Drawn:
        box, position, is_start = problem.box, chains.current.position, clock.step == 0
        # Cool, by Eq. 14.
        temp = self.numbers.initial_temp * self.numbers.cooling(jnp.maximum(clock.step, 1))
        temp = jnp.maximum(temp, jnp.finfo(box.dtype).tiny)
        # Visit, by Eq. 21. At the start, the one trial is the position itself.
        visit = scalar_jumps if self.is_sequential else isotropic_jumps
        jumps = visit(stream, box.dim, self.sampler, self.law, self.law.log_scale_at(temp))
        trials = box.wrap(position + jumps, stream.uniform(box.dim, box.dtype, Use.PLACE))
        trials = jnp.where(is_start, position, trials)
        # Accept, by Eq. 5.
        count = self.sizes(problem).evals_per_step
        rises = self.numbers.rises(stream, count, temp.astype(problem.value_dtype))
        sweep, jump = (Sweep(0, position, trials), None) if self.is_sequential else (None, trials)
        return Drawn(CoordinateMoves(sweep, jump, rises, n_made=jnp.where(is_start, 1, count)), temp)
