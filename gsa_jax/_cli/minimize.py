"""`gsa-jax minimize`."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsa_jax._cli.objective import BUILT_IN, read_problem
from gsa_jax._cli.output import picture_path, to_json
from gsa_jax._minimize import minimize
from gsa_jax._problem.host import host_function
from gsa_jax._result.result import Result
from gsa_jax._runtime.status import Status
from gsa_jax._methods.gsa import GSA
from gsa_jax._methods.population import Population

_METHODS: dict[str, Population | GSA] = {
    "population": Population(),
    "relax": Population(relax=True),
    "gsa": GSA(),
}
_N_MINIMA = 5
_EPILOG = """examples:
  gsa-jax minimize rastrigin --dim 30 --target 1e-6
  gsa-jax minimize model.py:loss --bounds -5 5 0 1e-3 --max-time 60 --checkpoint run.npz

exit codes:
  0    success
  1    no finite point was found, or the target was missed
  2    a mistake in the command or the function
  130  interrupted; the best point so far is printed"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "minimize", help="find a global minimum", description="Find a global minimum.", epilog=_EPILOG
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("problem", help=f"file.py:function of one vector, or one of: {', '.join(BUILT_IN)}")
    add(
        "--bounds",
        nargs="+",
        action="extend",
        metavar="LOW HIGH",
        help="a pair for each coordinate, or one for all with --dim",
    )
    add("--dim", type=int, help="the number of coordinates")
    add("--host", action="store_true", help="the function is plain Python or NumPy, not JAX")
    add("--float32", action="store_true", help="compute in single precision, not double")

    add = parser.add_argument_group("search").add_argument
    add("--method", choices=_METHODS, default="population", help="relax suits clusters; gsa is the paper's")
    add("--chains", "--n-chains", type=float, metavar="N", help="the number of chains")
    add("--seed", "--key", type=int, default=0, metavar="N", help="the random key (default 0)")
    add("--no-polish", action="store_true", help="skip the local refinement")

    add = parser.add_argument_group("stopping").add_argument
    add("--steps", "--n-steps", type=float, metavar="N", help="the number of temperatures")
    add("--target", type=float, metavar="VALUE", help="stop at or below this value")
    add("--max-evals", type=float, metavar="N", help="a hard cap on evaluations")
    add("--max-time", type=float, metavar="SECONDS", help="not counting compilation")
    add("--patience", type=float, metavar="N", help="stop after N steps without improvement")

    add = parser.add_argument_group("output").add_argument
    add("--checkpoint", metavar="FILE", help="save the run here, and resume from it if it exists")
    add("--json", action="store_true", help="print JSON instead of a summary")
    add("--plot", type=picture_path, metavar="FILE", help="write the convergence plot")
    add("--traceback", action="store_true", help="show where an error came from")


def _report(result: Result) -> dict[str, Any]:
    return {
        "x": np.asarray(result.x).tolist(),
        "fun": float(result.fun),
        "status": result.status.name,
        **{name: getattr(result, name) for name in ("success", "message", "nit", "nfev", "njev")},
        "minima": [
            {"x": found.x.tolist(), "fun": found.fun, "count": found.count}
            for found in result.minima(_N_MINIMA)
        ],
    }


def _write_plot(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from gsa_jax import plot

    figure = Figure(figsize=(6.4, 6), layout="constrained")
    plot.convergence(result, figure.subplots(3, sharex=True, height_ratios=[2, 1, 1]))
    figure.savefig(path)


def run(options: argparse.Namespace) -> int:
    # What the user's code prints must not break the JSON.
    with (
        jax.enable_x64(not options.float32),
        contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout),
    ):
        problem = read_problem(options.problem, options.bounds, options.dim)
        try:
            result = minimize(
                host_function(problem.fun) if options.host else problem.fun,
                problem.bounds,
                key=options.seed,
                method=_METHODS[options.method],
                n_chains=options.chains,
                n_steps=options.steps,
                target=options.target,
                max_evals=options.max_evals,
                max_time=options.max_time,
                patience=options.patience,
                polish=not options.no_polish,
                # With a checkpoint too, so that a run can be resumed with --plot.
                history=bool(options.plot or options.checkpoint),
                checkpoint=options.checkpoint,
            )
        except TypeError as error:
            raise TypeError(str(error).replace("gsa_jax.host_function(f) in its place", "--host")) from error
    if options.json:
        print(to_json(_report(result)))
    else:
        print(result)
        if problem.minimum is not None:
            print(f"The known minimum is {problem.minimum:.9g}.")
    if options.plot:
        _write_plot(result, options.plot)
    return 130 if result.status == Status.INTERRUPTED else 0 if result.success else 1
