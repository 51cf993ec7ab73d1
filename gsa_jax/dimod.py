"""A sampler for D-Wave's Ocean tools. Needs dimod, which the `dimod` extra installs."""

import contextlib
import itertools
import operator
import secrets
import time
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, Literal

import jax
import numpy as np
import scipy.sparse

from gsa_jax._api.schedules import SCHEDULE_TYPES, Request
from gsa_jax._arrays import check_count
from gsa_jax._discrete.design import DEFAULT_SETTINGS
from gsa_jax._discrete.model_task import needs_float64
from gsa_jax._discrete.spins.models import QUBO, Ising
from gsa_jax._discrete.spins.reads import Reader
from gsa_jax._hardware import Hardware
from gsa_jax._settings import driving_settings, warn

try:
    import dimod
except ImportError as error:
    raise ImportError("The sampler needs dimod: pip install dimod") from error

__all__ = ["GSASampler"]

_OTHER_PARAMETERS = (  # Beside the fields of `Request`.
    "num_reads",
    "seed",
    "initial_states",
    "initial_states_generator",
    "interrupt_function",
    "randomize_order",
    "proposal_acceptance_criteria",
    "n_chains",
    "patience",
    "progress",
    "devices",
)
_CHAINS_PER_READ = 8  # If no length is asked for.


def _as_model(bqm: dimod.BinaryQuadraticModel, labels: list[Hashable]) -> Ising | QUBO:
    linear, (rows, columns, biases), *_ = bqm.to_numpy_vectors(labels)
    matrix = scipy.sparse.coo_array((biases.astype(float), (rows, columns)), (len(labels), len(labels)))
    if bqm.vartype is dimod.SPIN:
        return Ising(matrix, linear.astype(float))
    return QUBO(matrix + scipy.sparse.diags_array(linear.astype(float)))


def _chains_per_read(request: Request, n_chains: int | None, n_reads: int) -> int:
    fewest = 1 if request.has_length or request.has_temperatures else _CHAINS_PER_READ
    return max(fewest, (n_chains or 0) // n_reads)


def _until_interrupted(
    blocks: Generator[np.ndarray, None, None], per_read: int, interrupt: Callable[[], bool] | None
) -> np.ndarray:
    """The chains of each read, (reads, chains, spins). `interrupt` is asked after each read."""
    reads = []
    with contextlib.closing(blocks):
        chains = (chain for block in blocks for chain in block)
        while read := list(itertools.islice(chains, per_read)):
            reads.append(read)
            if interrupt is not None and interrupt():
                break
    return np.array(reads, np.int8)


def _best_of_each_read(
    bqm: dimod.BinaryQuadraticModel, labels: list[Hashable], chains: np.ndarray
) -> np.ndarray:
    n_reads = len(chains)
    energies = bqm.energies((chains.reshape(-1, len(labels)), labels)).reshape(n_reads, -1)
    return chains[np.arange(n_reads), energies.argmin(axis=1)]


class GSASampler(dimod.Sampler, dimod.Initialized):
    """Stands in for `SimulatedAnnealingSampler`, with its arguments. The reads are independent.

    >>> print(gsa.dimod.GSASampler().sample_ising({"a": 1}, {("a", "b"): 2}).first.energy)
    -3.0
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        named: dict[str, list[str]] = {name: [] for name in (*Request._fields, *_OTHER_PARAMETERS)}
        return named | {"beta_schedule_type": ["beta_schedule_options"]}

    @property
    def properties(self) -> dict[str, Any]:
        return {"beta_schedule_options": SCHEDULE_TYPES}

    def sample(
        self,
        bqm: dimod.BinaryQuadraticModel,
        beta_range: Sequence[float] | None = None,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        *,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: Literal["none", "tile", "random"] = "random",
        interrupt_function: Callable[[], bool] | None = None,
        **options: Any,
    ) -> dimod.SampleSet:
        """One sample for each read.

        If the temperatures are given, a read is the last state of one anneal. If not, they are measured from
        the model, a tabu search follows a long anneal, and a read is the best state that it reached.

        Args:
            bqm: A `dimod.BinaryQuadraticModel`.
            beta_range: The first and the last inverse temperature.
            num_reads: By default one for each initial state, or 1.
            num_sweeps: Of each read. If no length is given, a read is the best of 8 chains of 1,000.
            seed: By default a random one.
            initial_states: Samples of either vartype, one for each read.
            initial_states_generator: For the reads beyond those: "random", "tile" or "none".
            interrupt_function: Called after each read. If it returns true, no more are returned.
            options: `beta_schedule_type`, `beta_schedule` and `num_sweeps_per_beta`, and `minimize`'s
                `method`, `n_chains`, `n_steps`, `max_evals`, `max_time` and `devices`. Unknown ones get a
                warning. `randomize_order`, `patience` and `progress` are accepted and ignored.
        """
        began = time.perf_counter_ns()
        options = self.remove_unknown_kwargs(**options)
        asked = {name: options[name] for name in Request._fields if name in options}
        request = Request(beta_range=beta_range, num_sweeps=num_sweeps, **asked)
        request.check()
        if interrupt_function is not None and not callable(interrupt_function):
            raise TypeError(f"interrupt_function must be callable, got {interrupt_function!r}.")
        if str(options.get("proposal_acceptance_criteria", "Metropolis")).lower() != "metropolis":
            warn("proposal_acceptance_criteria is ignored: method's q_accept sets the rule.", UserWarning)
        seed = secrets.randbits(32) if seed is None else operator.index(seed)

        has_states = initial_states is not None and len(dimod.as_samples(initial_states)[0]) > 0
        given = self.parse_initial_states(
            bqm,
            initial_states=initial_states if has_states else None,
            initial_states_generator=initial_states_generator,
            num_reads=check_count("num_reads", num_reads),
            seed=seed % 2**32,
        ).initial_states
        labels = list(given.variables)
        starts = np.asarray(given.record.sample, np.int8)
        n_chains = check_count("n_chains", options.get("n_chains"))
        per_read = _chains_per_read(request, n_chains, n_reads=len(starts))

        prepared = time.perf_counter_ns()
        info: dict[str, Any] = {"beta_range": beta_range, "beta_schedule_type": request.beta_schedule_type}
        reads = starts  # A model with no variables has nothing to anneal.
        if labels:
            model = _as_model(bqm, labels)
            with driving_settings(jax.config.values["jax_enable_x64"] or needs_float64(model)):
                hardware = Hardware.of(options.get("devices"))
                reader = Reader.of(model, request.method or DEFAULT_SETTINGS, seed, hardware)
                schedule, info["beta_range"] = request.schedule(reader, n_chains=per_read * len(starts))
                blocks = reader.reads(np.repeat(starts, per_read, axis=0), schedule)
                chains = _until_interrupted(blocks, per_read, interrupt_function)
            reads = _best_of_each_read(bqm, labels, chains)
            n_proposals = len(schedule.temperatures) + schedule.n_tabu_flips
            info |= {"message": f"Made {len(chains)} independent reads.", "nfev": chains.size * n_proposals}

        sampled = time.perf_counter_ns()
        samples = dimod.SampleSet.from_samples_bqm((reads, labels), bqm, info=info)
        samples.info["timing"] = {
            "preprocessing_ns": prepared - began,
            "sampling_ns": sampled - prepared,
            "postprocessing_ns": time.perf_counter_ns() - sampled,
        }
        return samples
