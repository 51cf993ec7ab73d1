"""Keeping XLA from fusing an unrolled Python loop into one kernel.

It would copy the whole chain into each of its readers in the gradient. Fifty turns of a short loop then take
half a minute to compile, and a hundred take many minutes.
"""

from typing import Any

import jax
from jax.extend.core import Jaxpr, Var

_FEWEST_EQUATIONS = 128  # A shorter function is left whole.
_LARGEST_EXPRESSION = 64  # Operations, with each counted as often as it is used.


def _barrier(source: Var, target: Var) -> Any:
    kind: Any = target.aval
    shape = jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
    (equation,) = jax.make_jaxpr(jax.lax.optimization_barrier)(shape).eqns
    return equation.replace(invars=[source], outvars=[target])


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
            continue
        (output,) = equation.outvars
        raw = Var(output.aval)
        equations += [equation.replace(outvars=[raw]), _barrier(raw, output)]
    return jaxpr.replace(eqns=equations)
