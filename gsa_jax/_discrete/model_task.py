"""Spins or a tour as a task, with the work on a model that is kept between calls."""

import dataclasses
import zlib
from collections.abc import Callable, Hashable
from typing import ClassVar, TypeVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, is_traced, namespace
from gsa_jax._discrete.neighbourhood import ModelProblem, Prepared
from gsa_jax._discrete.spins import precision as spin_precision
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.prepare import PreparedSpins, prepare_spins
from gsa_jax._discrete.tours import prepare as tours
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._discrete.tours.prepare import prepare_tour
from gsa_jax._hardware import Hardware
from gsa_jax._problem.problem import Loss
from gsa_jax._problem.task import Task
from gsa_jax._problem.traits import Traits
from gsa_jax._programs import RecentCache

_Model = TypeVar("_Model", bound=SpinModel | Tour)
_Value = TypeVar("_Value")


@dataclasses.dataclass(frozen=True)
class ModelTask(Task):
    """Spins or a tour. Its points are put in standard form, with exact values in place of the walk's."""

    has_exact_values: ClassVar[bool] = True
    never_finite_advice: ClassVar[str | None] = "No tour was found that avoids the forbidden edges."

    def reported(self, values: AnyArray, fun: AnyArray) -> tuple[AnyArray, AnyArray]:
        model = self.objective.fun
        values = model._standard(values)
        exact = model._values(values)
        xp = namespace(exact)
        is_real = (fun < np.inf) & ~xp.isnan(exact)
        return values, xp.where(is_real, exact, np.inf)


def prepare_model(model: SpinModel | Tour, hardware: Hardware) -> tuple[Prepared, PreparedSpins | None]:
    def prepared(model: SpinModel | Tour) -> tuple[Prepared, PreparedSpins | None]:
        if isinstance(model, Tour):
            return prepare_tour(model), None
        spins = prepare_spins(model, hardware)
        return spins.prepared, spins

    # Colouring a graph can take as long as solving it.
    return _remembered(model, prepared, "prepared", hardware.most_tile_shape)


def _remembered(model: _Model, compute: Callable[[_Model], _Value], *name: Hashable) -> _Value:
    """`compute(model)`, kept on the model for as long as it holds the same numbers."""
    if is_traced(model):
        return compute(jax.lax.stop_gradient(model))
    checksums = [zlib.crc32(np.ascontiguousarray(leaf).data) for leaf in jax.tree.leaves(model)]
    key = *name, jax.dtypes.canonicalize_dtype(float), *checksums
    cache = vars(model).setdefault("_remembered", RecentCache(capacity=3))
    return cache.get(key, lambda: compute(model))


def is_too_coarse(model: SpinModel | Tour) -> AnyArray:
    if isinstance(model, Tour):
        return _remembered(model, tours.is_too_coarse, "precision")
    return _remembered(model, spin_precision.is_too_coarse, "precision")


def needs_float64(model: object) -> bool:
    if not isinstance(model, SpinModel | Tour) or jax.config.values["jax_enable_x64"] or is_traced(model):
        return False
    return bool(is_too_coarse(model))


def model_problem(model: SpinModel | Tour, prepared: Prepared) -> ModelProblem:
    return ModelProblem(
        box=prepared.states,
        functions=[],
        limits=None,
        loss=Loss(),
        value_dtype=np.dtype(jax.dtypes.canonicalize_dtype(float)),
        n_rows=1,
        traits=Traits(cost=prepared.cost * model.size),
        model=prepared.model,
    )
