"""Keeping XLA from fusing an unrolled Python loop into one kernel.

In the gradient, XLA would copy the whole expression into each of its readers. Fifty iterations of a short
loop then take half a minute to compile, and a hundred take many minutes.
"""

import jax
from jax.extend.core import Jaxpr, Var

from gsa_jax._problem.rewriting import followed_by

_FEWEST_EQUATIONS = 128  # A shorter function is left whole.
_LARGEST_EXPRESSION = 64  # Operations between barriers, each counted as often as it is used.


def with_barriers(jaxpr: Jaxpr) -> Jaxpr:
    if len(jaxpr.eqns) < _FEWEST_EQUATIONS:
        return jaxpr
    sizes: dict[Var, int] = {}
    equations = []
    for equation in jaxpr.eqns:
        size = 1 + sum(sizes.get(atom, 0) for atom in equation.invars if isinstance(atom, Var))
        if len(equation.outvars) != 1 or size <= _LARGEST_EXPRESSION:
            sizes |= dict.fromkeys(equation.outvars, size)
            equations.append(equation)
        else:
            equations += followed_by(equation, jax.lax.optimization_barrier)
    return jaxpr.replace(eqns=equations)
