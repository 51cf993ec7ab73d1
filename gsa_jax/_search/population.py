"""The default method's settings."""

import dataclasses
from typing import Any

from gsa_jax._problem.problem import Problem
from gsa_jax._search.hopping import Hopping
from gsa_jax._search.island import Island
from gsa_jax._search.numbers import check_numbers, numbers_as
from gsa_jax._search.sharing import Rules
from gsa_jax._search.slopes import require_slopes
from gsa_jax._search.strategy import Strategy
from gsa_jax._tsallis.visiting import visiting_law


@dataclasses.dataclass(frozen=True)
class Population:
    """Generalized annealing in which islands of chains share what they find. It needs no scales.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1), as a multiple of the spread of an island's energies.
        relax: Slide every trial to the bottom of its basin before judging it, on a few chains. Choose
            this for smooth landscapes with steep walls and countless basins, such as atomic clusters.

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

    def _strategy(self, problem: Problem) -> Strategy:
        if self.relax:
            require_slopes("relax=True", problem)
        dtype = problem.box.dtype
        q_visit, q_accept, initial_temp = numbers_as(self, dtype)
        rules = Rules(
            q_visit, q_accept, initial_temp, visiting_law(self.q_visit, "exact", dtype), dtype.type(0)
        )
        return Hopping(rules) if self.relax else Island(rules)
