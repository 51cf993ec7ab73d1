"""The default method's settings."""

import dataclasses
from typing import Any

from gsa_jax._core.numbers import check_numbers


@dataclasses.dataclass(frozen=True)
class Population:
    """Generalized annealing over local descents, joined by islands of chains where those do not suffice.

    It needs no scales.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1), as a multiple of the spread of the chains' energies.
        relax: Run the descents alone, on a few chains and with small jumps. Choose this for smooth landscapes
            with steep walls and countless basins, such as atomic clusters.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], method=gsa.Population(), n_steps=50)
    >>> print(result.fun < 1e-8)
    True
    """

    q_visit: Any = 2.62
    q_accept: Any = -5.0
    initial_temp: Any = 1.0
    relax: bool = False

    def __post_init__(self) -> None:
        check_numbers(self)
        if not isinstance(self.relax, bool):
            raise TypeError(f"relax must be True or False, got {self.relax!r}.")
