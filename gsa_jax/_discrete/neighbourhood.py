"""What a kind of move must supply, and the form in which a model reaches it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from gsa_jax._arrays import AnyArray, PyTree, namespace
from gsa_jax._core.chains import Moves
from gsa_jax._core.polish import Polisher
from gsa_jax._discrete.states import States
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream

Rises = Callable[[Stream, int], jax.Array]  # Acceptance thresholds: so many rows, for the stream's lanes.


class Neighbourhood(Polisher, Protocol):
    """A pytree. It brings the moves, and an annealing brings the temperature."""

    def evals_per_step(self, problem: Problem) -> int: ...

    def place(self, problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
        """Starting positions, given any one known position. It runs on NumPy too."""

    def draw(self, problem: Problem, stream: Stream, rises: Rises, is_start: jax.Array) -> Moves: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelProblem(Problem):
    """Its energies come from a model's own arrays, and not from a function."""

    model: Any = None

    def evaluate(self, position: jax.Array) -> Score:
        return Score(self.model.energies(self, position), None)


class Prepared(NamedTuple):
    """A model in the form that its walk needs."""

    model: Any
    states: States
    scale: AnyArray  # Of its changes in energy.
    cost: int  # Operations for each proposal.


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: namespace(leaf).asarray(leaf, jax.dtypes.canonicalize_dtype(float)), tree
    )
