"""From a finished run to its result, on NumPy or under a trace."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._chains.walk import Points
from gsa_jax._problem.box import Box
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import pack
from gsa_jax._problem.problem import Problem
from gsa_jax._result.parts import Candidates, ChainBests, Found, History
from gsa_jax._result.result import Result
from gsa_jax._runtime.block import Search
from gsa_jax._runtime.compiler import jitted
from gsa_jax._runtime.run import Run


def _found(problem: Problem, points: Points, count: int | None = None) -> Found:
    """The points of all blocks in one list."""
    box, xp = problem.box, namespace(problem.box, points)
    position = xp.swapaxes(points.position, 0, 1).reshape(box.dim, -1)[:, :count]
    fun, violation, _ = jax.tree.map(lambda field: field.reshape(-1)[:count], points.score)
    # The function saw the logarithm undone by XLA or by NumPy, which can differ by a rounding error.
    by_xla = xp is np and not (problem.on_host or box.is_discrete) and box.coding and box.coding.log.any()
    values = np.asarray(jitted(Box.decode, box, position)) if by_xla else box.decode(position)
    return Found(values.T, fun, xp.zeros_like(fun) if violation is None else violation)


@np.errstate(over="ignore", invalid="ignore")
def candidates_of(search: Search, run: Run) -> Candidates:
    """`run.blocks` holds each chain's best point."""
    box = search.problem.box
    chains, minima = _found(search.problem, run.blocks, search.n_counted), _found(search.problem, run.minima)
    if box.is_discrete:
        return Candidates(chains, minima, None, None, None, None)
    flags = [np.zeros((box.dim, 1), bool)] * 2 if box.coding is None else box.coding[:2]
    return Candidates(
        chains, minima, *jax.tree.map(lambda column: column[:, 0], (box.length, *flags, box.periodic))
    )


def on_device(tree: Any) -> Any:
    """JAX arrays, but for any that JAX would round because x64 is off."""
    leaves, structure = jax.tree.flatten(tree)
    fits = [
        isinstance(leaf, np.ndarray | np.generic) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        for leaf in leaves
    ]
    placed = iter(jax.device_put([leaf for leaf, fit in zip(leaves, fits, strict=True) if fit]))
    return jax.tree.unflatten(
        structure, [next(placed) if fit else leaf for leaf, fit in zip(leaves, fits, strict=True)]
    )


def build_result(
    layout: Layout,
    run: Run,
    candidates: Candidates,
    best: Found,
    status: AnyArray,
    success: AnyArray,
    **extras: Any,
) -> Result:
    chains, records = candidates.chains, run.history
    history = records and History(
        records.best.value, records.mean, records.spread, records.temperature, records.acceptance
    )
    bests = ChainBests(pack(layout.unflatten(chains.values)), chains.fun, chains.violation)
    shown = {"fun": best.fun, "violation": best.violation, "chains": bests, "history": history}
    return Result(
        _success=success,
        _status=status,
        _nit=run.step,
        _nfev=run.evals,
        _njev=run.grads,
        _candidates=candidates,
        _layout=layout,
        **on_device(shown | extras | {"_x": pack(layout.unflatten(best.values))}),
    )
