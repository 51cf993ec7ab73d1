"""From a finished run to its result, on NumPy or under a trace."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._problem.box import Box
from gsa_jax._problem.packing import pack
from gsa_jax._result.parts import Candidates, ChainBests, Found, History
from gsa_jax._result.result import Result
from gsa_jax._runtime.run import Run
from gsa_jax._search.block import Search
from gsa_jax._search.distinct import Points


def _found(box: Box, points: Points, count: int | None = None) -> Found:
    """The points of all blocks in one list."""
    xp = namespace(box, points)
    values = xp.swapaxes(points.position, 1, 2).reshape(-1, box.dim)[:count]
    fun, violation = jax.tree.map(lambda field: field.reshape(-1)[:count], points.score)
    return Found(box.decode(values.T).T, fun, xp.zeros_like(fun) if violation is None else violation)


@np.errstate(over="ignore", invalid="ignore")
def build_result(search: Search, run: Run, status: AnyArray, success: AnyArray) -> Result:
    """`run.blocks` holds the `Findings` of every block."""
    xp: Any = namespace(search, run)
    box, layout = search.problem.box, search.problem.layout
    if xp is np:
        box, run = jax.tree.map(np.asarray, (box, run))
    chains, polished = _found(box, run.blocks.bests, search.n_chains), _found(box, run.blocks.archive)
    flags = [np.zeros((box.dim, 1), bool)] * 2 if box.coding is None else box.coding[:2]

    best, records = run.tally.best, run.history
    history = records and History(
        records.best.value, records.mean, records.spread, records.temperature, records.acceptance
    )
    public = (
        best.value,
        xp.zeros_like(best.value) if best.violation is None else best.violation,
        ChainBests(pack(layout.unflatten(chains.values)), chains.fun, chains.violation),
        history,
        pack(layout.unflatten(run.tally.best_values)),
    )
    fun, violation, bests, history, x = jax.device_put(public) if xp is np else public
    return Result(
        fun,
        violation,
        bests,
        history,
        x,
        _success=success,
        _status=status,
        _nit=run.tick // search.sizes.ticks_per_step,
        _nfev=run.tally.evals,
        _njev=run.tally.grads,
        _candidates=Candidates(chains, polished, *(column[:, 0] for column in (box.length, *flags))),
        _layout=layout,
    )
