"""Calibrate Boehm and others' model of STAT5 (J. Proteome Res., 2014), from bounds that span ten decades.

The measurements are in the folder Boehm_JProteomeRes2014 of the PEtab benchmark collection,
https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab (BSD 3-Clause).
"""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa

BEST_KNOWN = 138.222
MOST_STEPS = 256  # Of a solve. Each is kept for the gradient, so that none is taken twice.
OBSERVABLES = "pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"
CYTOPLASM, NUCLEUS = 1.4, 0.45  # Volumes.
FIRST_EPO = 1.25e-7
FIRST_MONOMERS = 207.6 * np.array([0.693, 0.307])  # STAT5A and STAT5B.
SHARE_OF_A_SEEN = 0.107  # By the mass spectrometer. It sees the rest of B.
MONOMERS_IN = np.array([[2, 1, 0], [0, 1, 2]])  # Each of the dimers AA, AB and BB.


class Parameters(NamedTuple):
    epo_decay: float
    phosphorylation: float
    import_alike: float
    import_mixed: float
    export_alike: float
    export_mixed: float
    deviations: np.ndarray  # Of each observable's noise.


LOWEST = Parameters(*[1e-5] * 6, deviations=np.full(3, 1e-5))
HIGHEST = Parameters(*[1e5] * 6, deviations=np.full(3, 1e5))
BOUNDS = gsa.Bounds(LOWEST, HIGHEST, log=True)


class Measurements(NamedTuple):
    times: np.ndarray  # Distinct, and rising.
    row: np.ndarray  # For each value, an index into the times.
    column: np.ndarray  # And one into the observables.
    values: np.ndarray


def read(path: Path) -> Measurements:
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file, delimiter="\t", restval="")
        reader.fieldnames = [name.strip().lower() for name in reader.fieldnames or []]
        if not {"time", "observableid", "measurement"} <= set(reader.fieldnames):
            raise ValueError("Its first line must name time, observableId and measurement, between tabs.")
        records = [record for record in reader if record["time"]]

    names = [record["observableid"].strip() for record in records]
    if unknown := set(names) - set(OBSERVABLES):
        raise ValueError(f"The model has no observable {min(unknown)!r}.")
    values = np.array([float(record["measurement"]) for record in records])
    if not len(values) or not np.isfinite(values).all():
        raise ValueError("It must have measurements, and all must be finite.")
    times, row = np.unique([float(record["time"]) for record in records], return_inverse=True)
    return Measurements(times, row, np.array([OBSERVABLES.index(name) for name in names]), values)


def change(time: jax.Array, state: jax.Array, rates: Parameters) -> jax.Array:
    """Monomers pair up, enter the nucleus, and leave it as monomers again."""
    (a, b), dimers, nuclear = jnp.split(state, [2, 5])
    epo = FIRST_EPO * jnp.exp(-rates.epo_decay * time)
    paired = rates.phosphorylation * epo * jnp.array([a * a, a * b, b * b])
    entered = jnp.array([rates.import_alike, rates.import_mixed, rates.import_alike]) * dimers
    left = jnp.array([rates.export_alike, rates.export_mixed, rates.export_alike]) * nuclear
    of_monomers = MONOMERS_IN @ (left * NUCLEUS / CYTOPLASM - paired)
    return jnp.concatenate([of_monomers, paired - entered, entered * CYTOPLASM / NUCLEUS - left])


def observe(state: jax.Array) -> jax.Array:
    """In percent: how much of A and of B is phosphorylated, and how much of the two is A."""
    phosphorylated = MONOMERS_IN @ state[2:5]
    # The published formulas weigh a mixed dimer in full for both.
    weights = np.array([SHARE_OF_A_SEEN, 1 - SHARE_OF_A_SEEN])
    phosphorylated = weights * (phosphorylated - state[3]) + state[3]
    totals = weights * state[:2] + phosphorylated
    return 100 * jnp.append(phosphorylated / totals, totals[0] / totals.sum())


def negative_log_likelihood(parameters: Parameters, data: Measurements) -> jax.Array:
    # The equations are stiff. With throw=False a failed solve gives inf, which the search leaves behind.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Kvaerno5(),
        t0=0,
        t1=data.times[-1],
        dt0=None,
        y0=np.append(FIRST_MONOMERS, np.zeros(6)),
        args=parameters,
        saveat=diffrax.SaveAt(ts=data.times),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=MOST_STEPS),
        max_steps=MOST_STEPS,
        throw=False,
    )
    predicted = jax.vmap(observe)(solution.ys)[data.row, data.column]
    return -jax.scipy.stats.norm.logpdf(data.values, predicted, parameters.deviations[data.column]).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="measurementData_Boehm_JProteomeRes2014.tsv")
    parser.add_argument("--seconds", type=float, default=150, help="for the search (default: 150)")
    options = parser.parse_args()
    try:
        data = read(options.file)
    except (OSError, ValueError) as error:
        parser.exit(2, f"{options.file} is not a table of this model's measurements. {error}\n")

    jax.config.update("jax_enable_x64", True)
    # Few descents reach the lowest minimum, so with no limit it would take very long to be confirmed.
    result = gsa.minimize(negative_log_likelihood, BOUNDS, args=(data,), max_time=options.seconds)
    print(result)
    print(f"Negative log-likelihood {result.fun:.3f}. The best known is {BEST_KNOWN}.")


if __name__ == "__main__":
    main()
