"""The walk on spins: sweeps of single flips, each scored by its change in energy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, ceil_div, namespace
from gsa_jax._core.chains import Chains, Points, Walked
from gsa_jax._core.polish import Refined
from gsa_jax._discrete.neighbourhood import ModelProblem, Neighbourhood, Rises, Span
from gsa_jax._tsallis.stream import Stream, Use

_HOT = 0.45  # The first temperature, as a share of the mean rise of a flip from a local minimum.
_COLD = 0.11  # The last temperature, as a share of the geometric mean of the small rises.
_TIE = 16  # Roundings of the largest rise, below which one counts as none.
_LOG_MARGIN = 0.01  # Lets rises that are all equal count as small, in spite of rounding.


def span_of(changes: jax.Array) -> Span:
    """From the changes that single flips would make to local minima.

    The large ones are the penalties or the strong couplings, and the small ones the least that matter.
    """
    sizes = jnp.abs(changes)
    is_real = sizes > _TIE * jnp.finfo(sizes.dtype).eps * sizes.max()
    sizes = jnp.where(is_real, sizes, 1)

    def mean(values: jax.Array, where: jax.Array) -> jax.Array:
        return jnp.where(where, values, 0).sum() / jnp.maximum(where.sum(dtype=sizes.dtype), 1)

    logarithms = jnp.log(sizes)
    is_small = is_real & (logarithms <= mean(logarithms, is_real) + _LOG_MARGIN)
    small = jnp.where(is_real.any(), jnp.exp(mean(logarithms, is_small)), 0)
    return Span(hot=_HOT * mean(sizes, is_real), cold=_COLD * small)


def random_bits(size: int, stream: Stream) -> AnyArray:
    words = stream.bits(ceil_div(size, 32), Use.RESTART)
    shifts = namespace(words).arange(32, dtype=np.uint32)[:, None]
    return (words[:, None] >> shifts & 1).astype(np.int8).reshape(-1, words.shape[1])[:size]


class Sweeps(NamedTuple):
    """Some sweeps, after which the energy is worked out afresh, so that no rounding error builds up."""

    drawn: PyTree  # The model's own `Thresholds`.
    n_sweeps: int
    is_start: jax.Array

    def walk(self, problem: ModelProblem, chains: Chains) -> Walked:
        before = chains.current.position
        bits = problem.control_flow.when(
            ~self.is_start, lambda: problem.model.sweeps(problem, before, self.drawn), before
        )
        current = Points(bits, problem.evaluate(bits))
        changed = jnp.mean(bits != before, axis=0, dtype=jnp.float32)
        evals = jnp.where(self.is_start, 1, self.n_sweeps * len(bits))
        return Walked(Chains(current, chains.best.or_better(current)), changed, evals)


class _Descent(NamedTuple):
    bits: jax.Array
    is_done: jax.Array
    evals: jax.Array  # Of each chain.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flips(Neighbourhood):
    n_sweeps: int = jax.tree.static()

    def evals_per_step(self, problem: ModelProblem) -> int:
        return self.n_sweeps * problem.box.dim

    def place(self, problem: ModelProblem, stream: Stream, known: AnyArray | None) -> AnyArray:
        return random_bits(problem.box.dim, stream)

    def draw(self, problem: ModelProblem, stream: Stream, rises: Rises, is_start: jax.Array) -> Sweeps:
        return Sweeps(problem.model.draw(stream, self.n_sweeps, rises), self.n_sweeps, is_start)

    def surveyed(self, problem: ModelProblem, span: Span, position: jax.Array, step: jax.Array) -> Span:
        """Until the span is known the temperature is 0, so the first step ends at local minima."""
        is_due = (span.hot == 0) & (step > 1)
        return problem.control_flow.when(
            is_due, lambda: span_of(problem.model.flip_changes(problem, position)), span
        )

    def cost(self, problem: ModelProblem) -> int:
        return problem.box.dim + 1

    def walk_bytes(self, problem: ModelProblem) -> int:
        return problem.model.sweep_bytes(self.n_sweeps)

    def refine_bytes(self, problem: ModelProblem) -> int:
        return problem.model.sweep_bytes(n_sweeps=1)

    def refine(self, problem: ModelProblem, position: jax.Array, budget: jax.Array) -> Refined:
        """Sweep downhill until no flip lowers the energy."""
        size, count = position.shape
        model = problem.model

        def sweep(descent: _Descent) -> _Descent:
            bits = model.sweeps(problem, descent.bits, model.downhill(count))
            return _Descent(bits, (bits == descent.bits).all(axis=0), descent.evals + size)

        def goes_on(descent: _Descent) -> jax.Array:
            return ~descent.is_done.all() & (descent.evals + size <= budget)

        start = _Descent(position, is_done=jnp.zeros(count, bool), evals=jnp.int32(1))
        end = jax.lax.while_loop(goes_on, sweep, start)
        return Refined(Points(end.bits, problem.evaluate(end.bits)), end.is_done, end.evals * count, grads=0)
