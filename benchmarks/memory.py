"""The solver's estimate of memory, beside what XLA allots when it compiles realistic calls for an H100.

It needs no GPU. Install `jax[cuda13]`, and run with JAX_PLATFORMS=cpu. The exit code is 1 if an estimate is
out by more than a factor of two. No estimate allows for a copy of the data, so that would show here too.
"""

import argparse
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa
from benchmarks import h100
from benchmarks.programs import CALLS, Call
from gsa_jax import _hardware
from gsa_jax._api.solve import set_up
from gsa_jax._core.options import Options
from gsa_jax._fits.fit import BATCH_TUNING
from gsa_jax._fits.loss import read_loss
from gsa_jax._problem.source import Objective
from gsa_jax._run.job import Job
from gsa_jax._run.sizing import needed_memory

FACTOR = 2
N_FITS = 20_000


def allotted(program: jax.stages.Compiled) -> int:
    analysis = program.memory_analysis()
    arguments = analysis.argument_size_in_bytes - analysis.alias_size_in_bytes
    return arguments + analysis.output_size_in_bytes + analysis.temp_size_in_bytes


def job_of(call: Call) -> Job:
    options = Options(devices=h100.devices(1), **call.options)
    if not call.is_fit:
        return set_up(Objective(call.fun, call.args), call.bounds, options)
    objective = Objective(call.fun, call.args, loss=read_loss("linear", f_scale=1.0))
    return set_up(objective, call.bounds, options, tuning=BATCH_TUNING)


def one_call(name: str, scale: int) -> tuple[float, int]:
    """The estimate, and what the largest of the call's programs takes."""
    job = job_of(CALLS[name](scale))
    sizes = [allotted(h100.compiled(job, kernel)) for kernel in range(len(job.solver.kernels))]
    return needed_memory(job.solver, job.hardware), max(sizes)


def batch_of_fits(scale: int) -> tuple[float, int]:
    """Fits under `jit(vmap(...))` that share a detector's response, of 0.8 MB."""

    def residuals(p: jax.Array, response: jax.Array, y: jax.Array) -> jax.Array:
        energies = jnp.linspace(0, 1, response.shape[1])
        return response @ (p[0] * jnp.exp(-(((energies - p[1]) / p[2]) ** 2))) - y

    def fit(response: jax.Array, y: jax.Array) -> jax.Array:
        return gsa.least_squares(residuals, bounds, args=(response, y)).x

    bounds = [(0.1, 1)] * 3
    response = np.ones((400 * scale, 500), np.float32)
    ys = jax.ShapeDtypeStruct((N_FITS, len(response)), np.float32)
    batch = jax.jit(jax.vmap(fit, in_axes=(None, 0)), in_shardings=h100.on_one())
    with mock.patch.object(_hardware, "is_serial_platform", return_value=False):
        program = batch.lower(response, ys).compile()
        objective = Objective(residuals, (response, response[:, 0]), loss=read_loss("linear", f_scale=1.0))
        job = set_up(objective, bounds, Options(), tuning=BATCH_TUNING, is_pure=True)
    own = needed_memory(job.solver, job.hardware) - response.nbytes
    return response.nbytes + N_FITS * own, allotted(program)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="parts of the names of the calls to take")
    parser.add_argument("--scales", nargs="+", type=int, default=[1, 10])
    options = parser.parse_args()
    measures = {name: functools.partial(one_call, name) for name in CALLS} | {"batch_of_fits": batch_of_fits}
    is_out = False
    print(f"{'':24}{'scale':>6}{'estimate, MB':>14}{'compiled, MB':>14}{'ratio':>7}")
    for name, measure in measures.items():
        if not any(part in name for part in options.names):
            continue
        for scale in options.scales:
            estimate, compiled = measure(scale)
            ratio = estimate / compiled
            is_out |= not 1 / FACTOR <= ratio <= FACTOR
            print(f"{name:24}{scale:6}{estimate / 1e6:14,.0f}{compiled / 1e6:14,.0f}{ratio:7.2f}", flush=True)
    return int(is_out)


if __name__ == "__main__":
    raise SystemExit(main())
