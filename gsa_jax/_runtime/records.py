"""What is recorded of a step, for the history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, namespace
from gsa_jax._chains.walk import Chains
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score


class Record(NamedTuple):
    temperature: AnyArray
    acceptance: AnyArray
    best: Score
    n_finite: AnyArray
    mean: AnyArray  # Of the chains' current values, where finite.
    spread: AnyArray

    @classmethod
    def filled(cls, problem: Problem, shape: Any, value: float) -> "Record":
        blank: AnyArray = np.full(shape, value, problem.value_dtype)
        return cls(blank, blank, Score(blank, None if problem.limits is None else blank), blank, blank, blank)


def record(chains: Chains, temperature: jax.Array, acceptance: jax.Array, n_counted: Any) -> Record:
    """Of one block, whose first `n_counted` chains count."""
    value = chains.current.score.value
    dtype, is_counted = value.dtype, jnp.arange(len(value), dtype=jnp.int32) < n_counted
    is_finite = is_counted & jnp.isfinite(value)
    n_finite = is_finite.sum(dtype=dtype)
    mean = jnp.where(is_finite, value / n_finite, 0).sum()
    spread = jnp.sqrt(jnp.where(is_finite, (value - mean) ** 2 / n_finite, 0).sum())
    rate = jnp.where(is_counted, acceptance, 0).sum(dtype=dtype) / n_counted
    return Record(temperature, rate, chains.best.score._replace(total=None).lowest(), n_finite, mean, spread)


@np.errstate(all="ignore")
def merge_records(records: Record) -> Record:
    """The records of the whole run from those of its blocks, (blocks, steps)."""
    n_finite = records.n_finite.sum(axis=0)
    share = records.n_finite / n_finite
    mean = (share * records.mean).sum(axis=0)
    spread = namespace(records).sqrt((share * (records.spread**2 + (records.mean - mean) ** 2)).sum(axis=0))
    temperature, acceptance = records.temperature.mean(axis=0), records.acceptance.mean(axis=0)
    return Record(temperature, acceptance, records.best.lowest(axis=0), n_finite, mean, spread)
