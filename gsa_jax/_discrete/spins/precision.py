"""Whether JAX's present float can tell a model's least differences beside its largest terms."""

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._discrete.numbers import is_out_of_range
from gsa_jax._discrete.spins.models import SpinModel

_MOST_ROUNDING = 0.03  # The rounding that is tolerated, as a share of the least differences.
_SMALL = 0.1  # The quantile of the terms' sizes that stands for the least differences.
_MOST_SAMPLED = 2**16  # Terms that are sorted to find that quantile.
_GRAIN_BITS = 30  # How far below the largest term a common power of two is looked for.


def _small(values: AnyArray) -> AnyArray:
    """A low quantile of the sizes that are not 0, or infinity."""
    xp = namespace(values)
    values = xp.ravel(values)
    stride = 1 + len(values) // _MOST_SAMPLED
    sizes = xp.sort(xp.abs(values[::stride]))
    n_zeros = (sizes == 0).sum()
    index = (n_zeros + _SMALL * (len(sizes) - n_zeros)).astype(int)
    return xp.append(sizes, np.array([np.inf]))[index]


def _grain(values: np.ndarray) -> float:
    """A power of two that all are multiples of, or 0 if that is far below their size."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return np.inf
    _, exponent = np.frexp(sizes.max())
    grain = 2.0 ** (exponent - _GRAIN_BITS)
    counts = sizes / grain
    if (counts != np.rint(counts)).any():
        return 0.0
    common = int(np.bitwise_or.reduce(counts.astype(np.int64)))
    lowest_bit = common & -common
    return grain * lowest_bit


def is_too_coarse(model: SpinModel) -> AnyArray:
    """Penalties hide the costs in the terms that they are added to, and in the differences between those."""
    terms = model._terms()
    xp = namespace(terms)
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    couplings = xp.ravel(terms.matrix)
    sums = abs(terms.offset) + xp.linalg.norm(terms.fields) + xp.linalg.norm(couplings)
    least = xp.minimum(_small(couplings), _small(terms.fields))
    if xp is np and is_out_of_range(least, sums):
        return np.True_
    if xp is np:
        grain = min(_grain(couplings), _grain(terms.fields), _grain(np.atleast_1d(terms.offset)))
        if 4 * eps * sums < grain:
            return np.False_  # Every sum is exact.
        least = min(least, grain or np.inf)
    # Among many distinct values, neighbours lie close by chance.
    gaps = xp.diff(xp.sort(terms.fields))
    least = xp.minimum(least, _small(gaps) * (gaps > 0).sum().clip(1))
    return eps * sums > _MOST_ROUNDING * least
