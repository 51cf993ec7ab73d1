"""A sampler for D-Wave's Ocean tools. Needs dimod, which the `dimod` extra installs."""

import secrets
from typing import Any

import numpy as np
import scipy.sparse

from gsa_jax._api.minimize import minimize
from gsa_jax._arrays import check_count
from gsa_jax._discrete.pose import sweeps_per_step
from gsa_jax._discrete.spins.models import QUBO, Ising

try:
    import dimod
except ImportError as error:
    raise ImportError("The sampler needs dimod: pip install dimod") from error

__all__ = ["GSASampler"]

_PASSED_ON = "method", "n_chains", "n_steps", "max_evals", "max_time", "patience", "progress", "devices"
_FEWEST_CHAINS = 64


class GSASampler(dimod.Sampler):
    """Minimizes a binary quadratic model. Its samples are the best that were found, not thermal draws.

    >>> print(gsa.dimod.GSASampler().sample_ising({"a": 1}, {("a", "b"): 2}).first.energy)
    -3.0
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in ("num_reads", "num_sweeps", "seed", "initial_states", *_PASSED_ON)}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(
        self,
        bqm: Any,
        *,
        num_reads: int = 1,
        num_sweeps: int | None = None,
        seed: int | None = None,
        initial_states: Any = None,
        **options: Any,
    ) -> dimod.SampleSet:
        """The best states of `num_reads` chains, lowest first.

        Args:
            bqm: A `dimod.BinaryQuadraticModel`.
            num_reads: How many samples to return.
            num_sweeps: For each chain. With no stopping rule, the run ends when its rounds agree.
            seed: By default a random one.
            initial_states: Samples, the lowest of which the result is never worse than.
            options: `minimize`'s `method`, `n_chains`, `n_steps`, `max_evals`, `max_time`, `patience`,
                `progress` and `devices`. Others get dimod's warning.
        """
        options, count = self.remove_unknown_kwargs(**options), check_count("num_reads", num_reads) or 1
        labels = list(bqm.variables)
        if not labels:
            return dimod.SampleSet.from_samples_bqm((np.zeros((count, 0), np.int8), []), bqm)
        linear, (rows, columns, biases), _ = bqm.to_numpy_vectors(labels)
        shape = len(labels), len(labels)
        matrix, linear = (
            scipy.sparse.coo_array((biases.astype(float), (rows, columns)), shape),
            linear.astype(float),
        )
        is_spin = bqm.vartype is dimod.SPIN
        model = Ising(matrix, linear) if is_spin else QUBO(matrix + scipy.sparse.diags_array(linear))

        if count > _FEWEST_CHAINS:
            options.setdefault("n_chains", count)
        if sweeps := check_count("num_sweeps", num_sweeps):
            options.setdefault("n_steps", -(-sweeps // sweeps_per_step(model.size)))
        if initial_states is not None:
            states, order = dimod.as_samples(initial_states)
            options["x0"] = states[
                bqm.energies((states, order)).argmin(), [order.index(label) for label in labels]
            ]
        result = minimize(model, key=secrets.randbits(32) if seed is None else seed, **options)
        # With fewer chains than reads, the list begins again.
        best = np.resize(np.argsort(np.asarray(result.chains.fun), kind="stable"), count)
        samples = np.asarray(result.chains.x, np.int8)[best], labels
        return dimod.SampleSet.from_samples_bqm(
            samples, bqm, info={"message": result.message, "nfev": result.nfev}
        )
