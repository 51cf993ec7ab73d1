"""Grouping samples by the minima that they descend to."""

from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._problem.box import encode
from gsa_jax._result.minima import distinct_minima
from gsa_jax._result.parts import Candidates, Found

MOST_DESCENTS = 8192

_RADIUS = 0.5  # Minima count as one within this share of the samples' usual distance from their own.
_LEAST_DISTANCE = 0.05  # That distance, along a flat coordinate, as a share of the samples' spread.


class Basin(NamedTuple):
    x: PyTree
    fun: float
    weight: float  # The share of the samples that descend to it.


class Basins(NamedTuple):
    """All of them, heaviest first, with their points as flat rows."""

    values: AnyArray
    fun: AnyArray
    weight: AnyArray


def _unit(candidates: Candidates, starts: np.ndarray) -> np.ndarray | None:
    """Distances go by the samples, since a wide box may hold distinct modes very close together."""
    if candidates.length is None:
        return None
    first = encode(starts, candidates.log)
    way = encode(candidates.chains.values, candidates.log) - first
    if candidates.periodic is not None:
        way -= np.where(candidates.periodic, candidates.length * np.round(way / candidates.length), 0)
    usual = np.maximum(np.sqrt(np.mean(way**2, axis=0)), _LEAST_DISTANCE * first.std(axis=0))
    return np.where(usual > 0, usual, 1)


def grouped(starts: np.ndarray, ends: np.ndarray, fun: np.ndarray, metric: tuple) -> Basins:
    """From where descents began and ended, as flat rows."""
    candidates = Candidates(Found(ends, fun, np.zeros_like(fun)), None, *jax.device_get(metric))
    minima = distinct_minima(candidates, _RADIUS, unit=_unit(candidates, starts))
    minima.sort(key=lambda minimum: -minimum.n_chains)
    counts = np.array([minimum.n_chains for minimum in minima])
    return Basins(
        values=np.array([minimum.values for minimum in minima], ends.dtype).reshape(-1, ends.shape[1]),
        fun=np.array([minimum.fun for minimum in minima], fun.dtype),
        weight=counts / len(ends),
    )
