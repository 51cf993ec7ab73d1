"""The polish of a large sparse model: chains take over each other's better parts.

Where two chains differ, the spins fall into clusters that do not touch. So each cluster can be flipped or
left on its own merits, and the result is at least as good as either chain. On a lattice, anneals go wrong in
different places, and this gains far more than a longer anneal would.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._core.kernel import Step
from gsa_jax._core.polish import Refined
from gsa_jax._discrete.annealing import Refinement
from gsa_jax._discrete.neighbourhood import ModelProblem
from gsa_jax._discrete.spins.sparse import Edges

SWEEPS_PER_CROSSING = 160  # What a crossing costs, and is counted as.
MOST_CROSSINGS = 128
_SHARE = 0.15  # The most that crossings may cost, as a share of the anneal's evaluations.
_MOST_IDLE = 6  # Crossings in a row that lower no chain, after which they stop.


class _Merging(NamedTuple):
    roots: jax.Array  # For each spin, the least one that is known to be in its cluster.
    has_changed: jax.Array


def _clusters(edges: Edges, is_member: jax.Array) -> jax.Array:
    """For each spin of each chain, the least spin of its cluster."""
    size, count = is_member.shape
    lanes = np.arange(count, dtype=np.int32)
    is_inner = (edges.weights != 0)[:, None] & is_member[edges.sources] & is_member[edges.targets]

    def merge(merging: _Merging) -> _Merging:
        roots = merging.roots
        nearest = roots.at[edges.sources].min(jnp.where(is_inner, roots[edges.targets], size))
        hooked = nearest.at[roots, lanes].min(nearest)
        jumped = hooked[hooked[hooked, lanes], lanes]
        return _Merging(jumped, has_changed=(jumped != roots).any())

    own = jnp.broadcast_to(np.arange(size, dtype=np.int32)[:, None], is_member.shape)
    start = _Merging(own, has_changed=jnp.bool(True))
    return jax.lax.while_loop(lambda merging: merging.has_changed, merge, start).roots


def with_better_clusters(edges: Edges, bits: jax.Array, is_member: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Flip each cluster of the members that lowers the energy. Also returns whether any did."""
    signs = 2 * bits.astype(edges.fields.dtype) - 1
    pulls = edges.weights[:, None] * jnp.where(is_member, 0, signs)[edges.targets]
    outer = jnp.broadcast_to(edges.fields[:, None], signs.shape).at[edges.sources].add(pulls)
    roots = _clusters(edges, is_member)
    lanes = np.arange(bits.shape[1], dtype=np.int32)
    changes = jnp.zeros_like(signs).at[roots, lanes].add(jnp.where(is_member, -2 * signs * outer, 0))
    is_flipped = is_member & (changes[roots, lanes] < 0)
    return bits ^ is_flipped.astype(bits.dtype), is_flipped.any()


class _Progress(NamedTuple):
    bits: jax.Array
    n_crossings: jax.Array
    n_idle: jax.Array


def _crossed(problem: ModelProblem, bits: jax.Array, most: jax.Array) -> _Progress:
    """Cross each chain with one partner after another, at most `most` times."""
    edges = problem.model.edges(len(bits))
    count = bits.shape[1]
    n_strides = max((count - 1).bit_length(), 1)

    def cross(progress: _Progress) -> _Progress:
        turn, is_mirrored = jnp.divmod(progress.n_crossings, 2)
        stride = 2 ** (turn % n_strides) + turn // n_strides
        partners = progress.bits[:, (np.arange(count, dtype=np.int32) + stride) % count]
        # With weak fields, the mirror image of a partner is as good as the partner.
        is_member = (progress.bits != partners) ^ (is_mirrored == 1)
        bits, has_gained = with_better_clusters(edges, progress.bits, is_member)
        return _Progress(bits, progress.n_crossings + 1, jnp.where(has_gained, 0, progress.n_idle + 1))

    def goes_on(progress: _Progress) -> jax.Array:
        return (progress.n_crossings < most) & (progress.n_idle < _MOST_IDLE)

    return jax.lax.while_loop(goes_on, cross, _Progress(bits, jnp.int32(0), jnp.int32(0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Crossing(Refinement):
    """Crossings, and then the neighbourhood's descent."""

    def draw(self, step: Step) -> tuple[jax.Array, jax.Array]:
        best = step.block.chains.best
        sources = jnp.argsort(best.score.value)[: self.n_starts].astype(jnp.int32)
        return sources, best.position[:, sources]

    def walk(self, step: Step, starts: jax.Array) -> Refined:
        problem = step.problem
        ensemble = step.ensemble
        cost = SWEEPS_PER_CROSSING * problem.box.dim
        budget = step.stage.budget // self.n_starts
        n_earned = (
            _SHARE * ensemble.sizes.evals_per_step / cost * ensemble.width / self.n_starts * step.number
        )
        descent_reserve = budget // 8
        n_affordable = (budget - descent_reserve) // cost
        most = jnp.minimum(jnp.minimum(n_earned, MOST_CROSSINGS).astype(jnp.int32), n_affordable)

        crossed = _crossed(problem, starts, most)
        spent = crossed.n_crossings * cost
        refined = self.neighbourhood.refine(
            problem, crossed.bits, jnp.minimum(budget - spent, self.budget(step))
        )
        return refined._replace(evals=refined.evals + spent * self.n_starts)
