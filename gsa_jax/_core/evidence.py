"""The one rule by which any search may say that it has converged.

Independent rounds must agree on the best value, and it must have survived an attempt to beat it. Each search
says what its rounds and its attempts are.
"""

from typing import NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace

# The rounds that must agree. Of many that run side by side the hasty ones end first, so then more must.
_AGREEING_PER_SEARCH = 3
_FEWEST_AGREEING = 6
_MOST_AGREEING = 8


class Evidence(NamedTuple):
    """What speaks for the best value."""

    n_agreeing: AnyArray  # Independent rounds that reached it.
    n_rounds: AnyArray
    has_survived: AnyArray

    def is_conclusive(self, n_searches: int, caution: float = 0.0) -> AnyArray:
        """Given how many searches run side by side.

        If few of the rounds reach the best value, there are many minima, and a lower one may be as rare. So
        `caution` more rounds must agree for each halving of their share.
        """
        xp = namespace(self)
        fewest = np.clip(_AGREEING_PER_SEARCH * n_searches, _FEWEST_AGREEING, _MOST_AGREEING)
        rarity = xp.maximum(self.n_rounds / xp.maximum(self.n_agreeing, 1), 1)
        return self.has_survived & (self.n_agreeing >= int(fewest) + caution * xp.log2(rarity))
