"""The arithmetic of weighted chains. A function takes one population, or one number for each population."""

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace

_MOST_HALVINGS = 128  # Of a cooling. The whole range of float32 lies within them.
_N_BISECTIONS = 10  # They find the number of halvings to within an eighth.


def relative_weights(energies: jax.Array, cooling: AnyArray) -> jax.Array:
    """Boltzmann's factors for a rise in beta, over the largest. An infinite energy has no weight."""
    return jnp.where(jnp.isfinite(energies), jnp.exp(-cooling * (energies - energies.min())), 0)


def widest_cooling(energies: jax.Array, *, spread: jax.Array, most: AnyArray) -> jax.Array:
    """The rise in beta at which the weights have this standard deviation, relative to their mean.

    That leaves 1 / (1 + spread^2) of the effective chains. Those with no weight are lost at any rate.
    """
    is_finite = jnp.isfinite(energies)

    def bisect(halvings: AnyArray, width: AnyArray) -> tuple[jax.Array, None]:
        weights = relative_weights(energies, most * jnp.exp2(width - halvings))
        is_even = jnp.std(weights, where=is_finite) <= spread * jnp.mean(weights, where=is_finite)
        return jnp.where(is_even, halvings - width, halvings), None

    widths = (_MOST_HALVINGS / 2 ** np.arange(1, 1 + _N_BISECTIONS)).astype(energies.dtype)
    halvings, _ = jax.lax.scan(bisect, energies.dtype.type(_MOST_HALVINGS), widths)
    return most * jnp.exp2(-halvings)


def parents_of(weights: AnyArray, phase: AnyArray, count: int | None = None) -> AnyArray:
    """Systematic resampling, from a uniform `phase`. The copies of a chain stand side by side."""
    xp = namespace(weights, phase)
    count = count or len(weights)
    # Rounding must not give a chain of no weight a sliver of the total.
    running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
    totals = running_max(xp.where(weights > 0, xp.cumsum(weights), 0))
    marks = (np.arange(count, dtype=weights.dtype) + phase) * (totals[-1] / count)
    return xp.searchsorted(totals, xp.minimum(marks, totals[-1])).astype(np.int32)


def shares_of(log_z: AnyArray) -> AnyArray:
    """Each population's share of the sum of their Zs."""
    relative = namespace(log_z).exp(log_z - log_z.max())
    return relative / relative.sum()


def log_mean_exp(log_z: AnyArray) -> AnyArray:
    xp = namespace(log_z)
    largest = log_z.max()
    return xp.where(xp.isfinite(largest), largest + xp.log(xp.exp(log_z - largest).mean()), largest)
