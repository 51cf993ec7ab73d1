"""A sweep of the coordinates from a minimum with many trials of each at once.

A jump and its descent try one new well for some dozens of evaluations with slopes. Where the coordinates can
be mended one by one, a sweep tries hundreds in that time, and one descent then finishes them all.
The trials are uniform. Most of Eq. 21's would be so too, once wrapped, and it takes longer to compile.
"""

import jax
import jax.numpy as jnp

from gsa_jax._arrays import row_at, select
from gsa_jax._core.chains import Points
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._tsallis.stream import Stream, Use, to_uniform

_OVERHEAD_PER_COORDINATE = 3  # The sweep's own operations, for each coordinate of a trial.


def sweep_operations(problem: Problem) -> int:
    """The arithmetic in one trial of each coordinate."""
    dim = problem.box.dim
    return dim * (problem.traits.cost + _OVERHEAD_PER_COORDINATE * dim)


def swept(problem: Problem, start: Points, stream: Stream, n_trials: int) -> Points:
    """Each coordinate in turn takes the best of its trials, if that is lower."""
    box = problem.box
    put_row = problem.control_flow.put_row
    n_chains = start.position.shape[1]

    copies = jnp.tile(start.position, n_trials)
    bits = stream.first(n_chains).bits(box.dim * n_trials, Use.SHAPE)
    uniform = to_uniform(bits).astype(box.dtype).reshape(copies.shape)
    trials = box.from_unit(uniform, fallback=copies + (uniform - 0.5) * box.scale)

    def move(carried: tuple[jax.Array, Score], coordinate: jax.Array) -> tuple[tuple[jax.Array, Score], None]:
        copies, score = carried
        row = row_at(trials, coordinate)
        copies = put_row(copies, coordinate, row)
        found = jax.tree.map(lambda field: field.reshape(n_trials, n_chains), problem.evaluate(copies))
        lowest = found.lowest(axis=0)
        best_trial = jnp.where(lowest.beats(found), jnp.inf, row.reshape(n_trials, n_chains)).min(axis=0)
        is_lower = lowest.beats(score)
        kept = jnp.where(is_lower, best_trial, row_at(start.position, coordinate))
        return (put_row(copies, coordinate, jnp.tile(kept, n_trials)), select(is_lower, lowest, score)), None

    (copies, score), _ = jax.lax.scan(move, (copies, start.score), jnp.arange(box.dim, dtype=jnp.int32))
    return Points(copies[:, :n_chains], score)
