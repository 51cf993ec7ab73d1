"""Generalized simulated annealing on thousands of chains, in JAX. Start with `minimize`."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from gsa_jax import problems
from gsa_jax._api.annealer import Annealer
from gsa_jax._api.ask_tell import AskTell
from gsa_jax._api.least_squares import least_squares
from gsa_jax._api.minimize import minimize
from gsa_jax._api.sample import sample
from gsa_jax._api.scipy.curve_fit import curve_fit
from gsa_jax._api.scipy.dual_annealing import dual_annealing
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.restarts.method import Restarts
from gsa_jax._core.status import Status
from gsa_jax._discrete.spins.models import QUBO, Ising, MaxCut
from gsa_jax._discrete.tours.model import Permutation, Tour
from gsa_jax._host.function import host_function
from gsa_jax._numpy.function import from_numpy
from gsa_jax._problem.bounds import Bounds
from gsa_jax._problem.constraints import Constraint
from gsa_jax._result.result import Result
from gsa_jax._sampling.samples import Samples
from gsa_jax._tsallis.acceptance import acceptance_probability
from gsa_jax._tsallis.cooling import temperature
from gsa_jax._tsallis.visiting import sample_mantegna, sample_visiting, visiting_logpdf
from gsa_jax._version import __version__

__all__ = [
    "GSA",
    "QUBO",
    "Annealer",
    "AskTell",
    "Bounds",
    "Constraint",
    "Ising",
    "MaxCut",
    "Permutation",
    "Population",
    "Restarts",
    "Result",
    "Samples",
    "Status",
    "Tour",
    "__version__",
    "acceptance_probability",
    "curve_fit",
    "dual_annealing",
    "from_numpy",
    "host_function",
    "least_squares",
    "minimize",
    "problems",
    "sample",
    "sample_mantegna",
    "sample_visiting",
    "temperature",
    "visiting_logpdf",
]


def __getattr__(name: str) -> _ModuleType:
    # matplotlib and dimod are optional and slow to import, so these are loaded on first use.
    if name in ("plot", "dimod"):
        return _importlib.import_module(f"gsa_jax.{name}")
    raise AttributeError(f"module 'gsa_jax' has no attribute {name!r}")
