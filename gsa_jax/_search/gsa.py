"""The paper's annealer: independent chains in the user's own units."""

import dataclasses
import math
from typing import Any, ClassVar, Literal, get_args

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray
from gsa_jax._problem.packing import static_field
from gsa_jax._problem.problem import Problem
from gsa_jax._search.kernel import Chains, Move, walk
from gsa_jax._search.moves import CoordinateMove, JumpMove, window_at, window_size, windows_per_sweep
from gsa_jax._search.numbers import check_numbers, numbers_as
from gsa_jax._search.strategy import Outcome, Sizes
from gsa_jax._tsallis.acceptance import allowed_rise
from gsa_jax._tsallis.cooling import temperature
from gsa_jax._tsallis.stream import Stream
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

    def _strategy(self, problem: Problem) -> "Independent":
        dtype = problem.box.dtype
        q_visit, q_accept, initial_temp = numbers_as(self, dtype)
        law = visiting_law(self.q_visit, self.sampler, dtype)
        return Independent(q_visit, q_accept, initial_temp, law, self.sampler, self.move == "sequential")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Independent:
    q_visit: AnyArray
    q_accept: AnyArray
    initial_temp: AnyArray
    law: Law
    sampler: Sampler = static_field()
    is_sequential: bool = static_field()

    is_shared: ClassVar[bool] = False

    def sizes(self, problem: Problem) -> Sizes:
        dim = problem.box.dim
        return Sizes(
            default_chains=4 if problem.needs_host else 4096,
            default_steps=200 if problem.needs_host else 1000,
            block_width=min(max(2 ** int(math.log2(_BLOCK_ELEMENTS / dim)), 64), 512),
            ticks_per_step=windows_per_sweep(dim) if self.is_sequential else 1,
            evals_per_tick=window_size(dim) if self.is_sequential else 1,
            is_dear=problem.needs_host,
        )

    def begin(self, problem: Problem, chains: Chains, stream: Stream) -> None:
        return None

    def _move(
        self, problem: Problem, position: jax.Array, stream: Stream, tick: jax.Array, temp: jax.Array
    ) -> Move:
        box = problem.box
        if not self.is_sequential:
            jumps = isotropic_jumps(stream, box.dim, self.sampler, self.law, temp)
            return JumpMove(position, box.wrap(position + jumps, stream.uniform(box.dim, box.dtype, word=3)))
        window = window_at(tick, box.dim)
        start, jumps = window.of(position), scalar_jumps(stream, window.size, self.sampler, self.law, temp)
        uniform = stream.uniform(window.size, box.dtype, word=3)
        return CoordinateMove(window, start, box.rows(window.first, window.size).wrap(start + jumps, uniform))

    def tick(
        self, problem: Problem, chains: Chains, memory: None, stream: Stream, tick: jax.Array
    ) -> Outcome:
        step = (tick // self.sizes(problem).ticks_per_step + 1).astype(problem.box.dtype)
        temp = jnp.maximum(temperature(step, self.initial_temp, self.q_visit), jnp.finfo(step.dtype).tiny)
        move = self._move(problem, chains.position, stream, tick, temp)
        first, end = move.span
        rises = allowed_rise(stream.uniform(end, temp.dtype, word=2), temp, self.q_accept)
        chains, accepted, _ = walk(chains, move, problem.evaluate, rises.astype(problem.value_dtype))
        return Outcome(chains, None, temp, accepted, proposals=end - first, evals=end - first)
