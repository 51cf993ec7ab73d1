"""What is recorded of a step, for the history."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class HistoryRow(NamedTuple):
    temperature: AnyArray
    acceptance: AnyArray
    best: Score
    n_finite: AnyArray
    mean: AnyArray  # Of the chains' current values, where finite.
    spread: AnyArray

    @classmethod
    def filled(cls, problem: Problem, shape: int | tuple[int, ...], value: float) -> "HistoryRow":
        blank: AnyArray = np.full(shape, value, problem.value_dtype)
        best = Score(value=blank, violation=None if problem.limits is None else blank)
        return cls(temperature=blank, acceptance=blank, best=best, n_finite=blank, mean=blank, spread=blank)


def history_row(
    value: AnyArray, best: Score, *, temperature: AnyArray, acceptance: AnyArray, n_counted: AnyArray
) -> HistoryRow:
    """The row of one block, from each chain's current value. Its first `n_counted` chains count."""
    is_counted = jnp.arange(len(value), dtype=jnp.int32) < n_counted
    is_finite = is_counted & jnp.isfinite(value)
    n_finite = is_finite.sum(dtype=value.dtype)
    mean = jnp.where(is_finite, value / n_finite, 0).sum()
    variance = jnp.where(is_finite, (value - mean) ** 2 / n_finite, 0).sum()
    return HistoryRow(
        temperature=temperature,
        acceptance=jnp.where(is_counted, acceptance, 0).sum(dtype=value.dtype) / n_counted,
        best=best._replace(total=None).lowest(),
        n_finite=n_finite,
        mean=mean,
        spread=jnp.sqrt(variance),
    )


@np.errstate(all="ignore")
def merge_rows(records: HistoryRow) -> HistoryRow:
    """The rows of the whole run from those of its blocks, (blocks, steps)."""
    n_finite = records.n_finite.sum(axis=0)
    share = records.n_finite / n_finite
    mean = (share * records.mean).sum(axis=0)
    variance = (share * (records.spread**2 + (records.mean - mean) ** 2)).sum(axis=0)
    spread = namespace(records).sqrt(variance)
    return HistoryRow(
        temperature=records.temperature.mean(axis=0),
        acceptance=records.acceptance.mean(axis=0),
        best=records.best.lowest(axis=0),
        n_finite=n_finite,
        mean=mean,
        spread=spread,
    )
