"""What a kind of move must supply, and the form in which a model reaches it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, computed_once, is_traced, namespace
from gsa_jax._core.chains import Chains, Walked
from gsa_jax._core.numbers import Numbers
from gsa_jax._core.polish import Refined
from gsa_jax._discrete.states import States
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use

_IDLE_SHARE = 1 / 16  # The share of a sweep's thresholds that are 0.
_ALIGNMENT = 64  # Bytes.


# From a first row and a count, to that many rows of a step's thresholds, with a column for each chain.
FreshRises = Callable[[jax.Array, int], jax.Array]


class Rises(NamedTuple):
    """Eq. 5 at one temperature, as how far uphill moves may go."""

    numbers: Numbers
    temperature: jax.Array

    def __call__(self, stream: Stream, count: int) -> jax.Array:
        """Thresholds, (count, lanes)."""
        return self.numbers.rises(stream, count, self.temperature)

    def with_idle_ties(self, stream: Stream, count: int) -> jax.Array:
        """The lowest few are 0, so that a move that changes nothing is sometimes refused.

        If it never were, a sweep in a fixed order would carry domain walls along, and they would never meet.
        """
        uniform = stream.uniform(count, jnp.float32, Use.ACCEPTANCE)
        rises = self.numbers.rises_from(uniform, self.temperature)
        return computed_once(jnp.where(uniform > 1 - _IDLE_SHARE, 0, rises))


class Span(NamedTuple):
    """The temperatures through which a problem freezes. Both are 0 until they are known."""

    hot: AnyArray
    cold: AnyArray


class Moves(Protocol):
    """A step's trials and acceptance thresholds for every chain, already drawn."""

    def walk(self, problem: Any, chains: Chains) -> Walked:
        """Score, accept and record, one move after another."""


class Neighbourhood(Protocol):
    """A pytree. It brings the moves, and an annealing brings the temperature."""

    def evals_per_step(self, problem: Any) -> int: ...

    def place(self, problem: Any, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position. It runs on NumPy too."""

    def draw(self, problem: Any, stream: Stream, rises: Rises, is_start: jax.Array) -> Moves: ...

    def cost(self, problem: Any) -> int:
        """The fewest evaluations that are of use to one descent."""

    def refine(self, problem: Any, position: jax.Array, budget: jax.Array) -> Refined:
        """Descend from positions (D, n), with at most `budget` evaluations for each."""

    def walk_bytes(self, problem: Any) -> int:
        """Roughly the memory in which one chain takes a step."""

    def refine_bytes(self, problem: Any) -> int:
        """The same for one descent."""

    def surveyed(self, problem: Any, span: Span, position: jax.Array, step: jax.Array) -> Span:
        """The span, updated from the chains as a stage begins. One always begins at step 2."""
        return span

    def measured(self, span: Span, walked: Walked) -> Span:
        """The span, updated from what a step's moves have shown."""
        return span


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelProblem(Problem):
    """Its energies come from a model's own arrays, and not from a function."""

    model: Any = None  # `DenseSpins`, `SparseSpins` or `Cities`.

    def evaluate(self, position: jax.Array) -> Score:
        return Score(self.model.energies(self, position), None)


class Prepared(NamedTuple):
    """A model in the form that its walk needs."""

    model: PyTree  # `DenseSpins`, `SparseSpins` or `Cities`.
    states: States
    span: Span
    cost: int  # Operations for each proposal.


def _as_float(leaf: AnyArray) -> AnyArray:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if is_traced(leaf) or np.ndim(leaf) < 2:
        return namespace(leaf).asarray(leaf, dtype)
    # A CPU uses an aligned matrix where it lies, and copies any other in every call.
    n_bytes = leaf.size * dtype.itemsize
    memory = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    aligned = memory[first : first + n_bytes].view(dtype).reshape(leaf.shape)
    aligned[...] = leaf
    return aligned


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(_as_float, tree)
