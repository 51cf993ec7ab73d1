"""The time to compile a Diffrax fit, against that of its residuals and Jacobian under `vmap`.

Each is a first call less a second one, in a process of its own. So it includes tracing.
"""

import argparse
import functools
import json
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa
from benchmarks.timing import in_new_process, seconds

TIMES = np.linspace(0.5, 10, 20)
DATA = np.stack([np.exp(-0.8 * TIMES), 1.6 * (np.exp(-0.3 * TIMES) - np.exp(-0.8 * TIMES))], axis=1)
BOUNDS = [(0.01, 3), (0.01, 3), (0.1, 3)]
N_POINTS = 16
SOLVERS = {"explicit": diffrax.Tsit5, "implicit": diffrax.Kvaerno5}


def flows(time: jax.Array, amounts: jax.Array, rates: jax.Array) -> jax.Array:
    """A dose is absorbed at one rate and cleared at another."""
    absorbed, cleared = rates * amounts
    return jnp.array([-absorbed, absorbed - cleared])


def residuals(solver: str, parameters: jax.Array) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(flows),
        SOLVERS[solver](),
        t0=0,
        t1=TIMES[-1],
        dt0=0.1,
        y0=jnp.array([parameters[2], 0]),
        args=parameters[:2],
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        max_steps=256,
        throw=False,
    )
    return (solution.ys - DATA).ravel()


def call_of(contender: str, solver: str) -> Callable[[], object]:
    function = functools.partial(residuals, solver)
    if contender == "fit":
        return lambda: gsa.least_squares(function, BOUNDS)
    with_jacobian = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)
    batch = jax.jit(jax.vmap(with_jacobian))
    return lambda: batch(np.ones((N_POINTS, len(BOUNDS))))


def compile_seconds(contender: str, solver: str) -> float:
    return in_new_process("benchmarks.ode_compile", ["--one", contender, solver])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        jax.config.update("jax_enable_x64", True)
        jnp.ones(3).block_until_ready()
        call = call_of(*options.one)
        first = seconds(call)
        print(json.dumps(first - seconds(call)))
        return
    for solver in SOLVERS:
        rounds = [
            (compile_seconds("fit", solver), compile_seconds("jacobian", solver))
            for _ in range(options.rounds)
        ]
        fit, once = np.median(rounds, axis=0)
        print(f"{solver}: {fit:.1f} s against {once:.1f} s, ratio {fit / once:.2f}", flush=True)


if __name__ == "__main__":
    main()
