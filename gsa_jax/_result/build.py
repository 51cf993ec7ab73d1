"""From a finished run to its result, on NumPy or under a trace."""

from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._problem.packing import pack
from gsa_jax._result.parts import Candidates, ChainBests, History
from gsa_jax._result.result import Result
from gsa_jax._runtime.run import Run
from gsa_jax._search.block import Search
from gsa_jax._search.distinct import Points


def _side_by_side(field: AnyArray) -> AnyArray:
    """(blocks, ..., width) as (..., blocks x width)."""
    return namespace(field).moveaxis(field, 0, -2).reshape(*field.shape[1:-1], -1)


def by_chain(search: Search, field: AnyArray) -> AnyArray:
    return _side_by_side(field)[..., : search.n_chains]


@np.errstate(over="ignore", invalid="ignore")
def build_result(search: Search, run: Run, status: AnyArray, success: AnyArray) -> Result:
    xp: Any = namespace(search, run)
    box, layout, n_chains = search.problem.box, search.problem.layout, search.n_chains
    if not is_traced(search, run):
        box, run = jax.device_get((box, run))
    bests = jax.tree.map(lambda field: by_chain(search, field), Points(*run.blocks.chains[2:]))
    archive = jax.tree.map(_side_by_side, run.blocks.archive)
    position, (fun, violation) = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), bests, archive)
    violation = xp.zeros_like(fun) if violation is None else violation
    values = box.decode(position).T
    # Whole values are distinct however wide their range, and one value is one point wherever in its cell.
    units = position / box.length if box.coding is None else xp.where(box.coding.integer, values.T, position / box.length)

    best, records = run.tally.best, run.history
    history = records and History(records.best.value, records.mean, records.spread, records.temperature, records.acceptance)
    public = (
        best.value,
        xp.zeros_like(best.value) if best.violation is None else best.violation,
        ChainBests(pack(layout.unflatten(values[:n_chains])), fun[:n_chains], violation[:n_chains]),
        history,
        pack(layout.unflatten(run.tally.best_values)),
    )
    return Result(
        *(jax.device_put(public) if xp is np else public),  # type: ignore[call-arg]
        _success=success,
        _status=status,
        _nit=run.tick // search.sizes.ticks_per_step,
        _nfev=run.tally.evals,
        _njev=run.tally.grads,
        _candidates=Candidates(values, units.T, fun, violation),
        _layout=layout,
    )
