"""`GSA` on a noisy function. A step begins by evaluating the chains again, so no lucky value holds one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._core.kernel import Proposer, Step, Stepped
from gsa_jax._problem.score import Score


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Remeasured(Proposer):
    """Move 0 evaluates the chains, and the inner kernel's follow. Each chain's best point is where it is."""

    inner: Proposer  # Its state has the chains' points as `current`.

    def draw(self, step: Step) -> tuple[PyTree, PyTree]:
        return self.inner.draw(step)

    def _with_score(self, state: Any, found: Score) -> PyTree:
        return state._replace(current=state.current._replace(score=found))

    def walk(self, step: Step, state: Any) -> PyTree:
        found = self.evaluate(step, state, state.current.position)
        return self.inner.walk(step, self._with_score(state, found))

    def goes_on(self, step: Step, state: Any, move: AnyArray) -> AnyArray:
        return (move == 0) | self.inner.goes_on(step, state, move - 1)

    def propose(self, step: Step, state: Any, move: AnyArray) -> tuple[PyTree, jax.Array]:
        proposed = self.inner.propose(step, state, jnp.maximum(move - 1, 0))
        return select(move == 0, (state, state.current.position), proposed)

    def observe(self, step: Step, state: Any, move: AnyArray, found: Score) -> PyTree:
        observed = self.inner.observe(step, state, jnp.maximum(move - 1, 0), found)
        return select(move == 0, self._with_score(state, found), observed)

    def learn(self, step: Step, state: Any) -> Stepped:
        stepped = self.inner.learn(step, state)
        chains = stepped.block.chains
        return stepped._replace(
            block=stepped.block._replace(chains=chains._replace(best=chains.current)),
            evals=stepped.evals + step.ensemble.counted_in(step.block.number),
        )
