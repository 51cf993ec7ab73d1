"""Where chains begin, and when two of their values count as the same."""

import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._problem.box import Box
from gsa_jax._problem.constraints import DEFAULT_TOLERANCE
from gsa_jax._problem.problem import Problem
from gsa_jax._tsallis.stream import Stream, Use

# Two values agree within the sum of two powers of eps: one times their size, and one times their depth.
_SIZE_POWER = 0.7
_DEPTH_POWER = 0.85
_CONSTRAINT_TOLERANCES = 10  # With constraints, this many of their tolerance replace the first power.


def anywhere(box: Box, uniform: AnyArray, known: AnyArray | None, is_nearby: AnyArray) -> AnyArray:
    """Points of the box. Those that are to be nearby keep to the known point's scale, if that is smaller."""
    if known is None:
        return box.spread(uniform, fallback=box.lower)
    nearby = known + (uniform - 0.5) * box.scale
    is_kept_near = is_nearby & (box.scale < box.length)
    xp = namespace(uniform, known, box)
    return xp.where(is_kept_near, box.clip(nearby), box.spread(uniform, fallback=nearby))


def first_positions(problem: Problem, stream: Stream, known: AnyArray | None) -> AnyArray:
    box = problem.box
    uniform = stream.uniform(box.dim, box.dtype, Use.PLACE)
    return anywhere(box, uniform, known, is_nearby=stream.lanes % 2 == 1)


def _finite_size(value: AnyArray) -> AnyArray:
    xp = namespace(value)
    return xp.where(xp.abs(value) < np.inf, xp.abs(value), 0)


def depth(surface: AnyArray, value: AnyArray) -> AnyArray:
    """How far a value lies below the lowest of the starts."""
    return _finite_size(surface - value)


def agreement_tolerance(problem: Problem, surface: AnyArray, value: AnyArray) -> AnyArray:
    """Values this close count as the same. The depth stands in for the size of one that is near 0."""
    if problem.limits is None:
        relative = problem.eps**_SIZE_POWER
    else:
        # Rounds differ in how much of a constraint's tolerance they use.
        relative = _CONSTRAINT_TOLERANCES * DEFAULT_TOLERANCE[problem.box.dtype]
    return relative * _finite_size(value) + problem.eps**_DEPTH_POWER * depth(surface, value)
