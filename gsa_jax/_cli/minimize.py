"""`gsa-jax minimize`."""

import argparse
import contextlib
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsa_jax._api.minimize import minimize
from gsa_jax._cli.cache import use_persistent_cache
from gsa_jax._cli.objective import BUILT_IN, read_problem
from gsa_jax._cli.output import FAILURE, INTERRUPTED, SUCCESS, picture_path, stdout_to_stderr, to_json
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._core.status import Status
from gsa_jax._discrete.reading import FORMATS
from gsa_jax._discrete.tours.model import Tour
from gsa_jax._host.function import host_function
from gsa_jax._problem.columns import round_inward
from gsa_jax._result.result import Result
from gsa_jax.problems import Problem

_METHODS: dict[str, Population | GSA | None] = {
    "population": None,
    "relax": Population(relax=True),
    "gsa": GSA(),
}
_N_MINIMA = 5  # In the JSON report.
_LONGEST_UNASKED_HISTORY = 10**8  # Steps.
_EPILOG = """examples:
  gsa-jax minimize rastrigin --dim 30 --target 1e-6
  gsa-jax minimize model.py:loss --bounds -5 5 0 1e-3 --max-time 60 --checkpoint run.npz
  gsa-jax minimize berlin52.tsp --max-time 2 --plot tour.png

exit codes:
  0    success
  1    no finite point was found, or the target was missed
  2    a mistake in the command or the function
  130  interrupted; the best point so far is printed"""


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "minimize", help="find a global minimum", description="Find a global minimum.", epilog=_EPILOG
    )
    parser.set_defaults(run=run)
    _add_problem_options(parser)
    _add_search_options(parser)
    _add_stopping_options(parser)
    _add_output_options(parser)


def _add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    built_in = ", ".join(BUILT_IN)
    add(
        "problem",
        nargs="?",
        help=f"file.py:function of one vector, a Gset, QUBO or TSPLIB file, or one of: {built_in}",
    )
    add(
        "--bounds",
        nargs="+",
        action="extend",
        metavar="LOW HIGH",
        help="a pair for each coordinate, or one for all with --dim",
    )
    add("--dim", type=int, help="the number of coordinates")
    add("--format", choices=FORMATS, help="what the file holds, if its content leaves that open")
    add("--host", action="store_true", help="call the function as plain Python, and do not compile it")
    add("--float32", action="store_true", help="compute in single precision, not double")
    add("--no-cache", action="store_true", help="keep no compiled programs in ~/.cache/gsa_jax")


def _add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("search").add_argument
    add("--method", choices=_METHODS, default="population", help="relax suits clusters; gsa is the paper's")
    add("--chains", "--n-chains", type=float, metavar="N", help="the number of chains")
    add("--seed", "--key", type=int, default=0, metavar="N", help="the random key (default 0)")
    add("--no-polish", action="store_true", help="skip the local refinement")


def _add_stopping_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("stopping").add_argument
    add("--steps", "--n-steps", type=float, metavar="N", help="the number of temperatures")
    add("--target", type=float, metavar="VALUE", help="stop at or below this value")
    add("--max-evals", type=float, metavar="N", help="a hard cap on evaluations")
    add("--max-time", type=float, metavar="SECONDS", help="not counting compilation")
    add("--patience", type=float, metavar="N", help="stop after N steps without improvement")


def _add_output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--checkpoint", metavar="FILE", help="save the run here, and resume from it if it exists")
    add("--json", action="store_true", help="print JSON instead of a summary")
    add("--plot", type=picture_path, metavar="FILE", help="draw the tour, or else the convergence")
    add("--traceback", action="store_true", help="show where an error came from")


def _report(result: Result) -> dict[str, Any]:
    return {
        "x": np.asarray(result.x).tolist(),
        "fun": float(result.fun),
        "status": result.status.name,
        "success": result.success,
        "message": result.message,
        "nit": result.nit,
        "nfev": result.nfev,
        "njev": result.njev,
        "minima": [
            {"x": found.x.tolist(), "fun": found.fun, "count": found.count}
            for found in result.minima(_N_MINIMA)
        ],
    }


def _write_plot(result: Result, fun: object, path: Path) -> None:
    from matplotlib.figure import Figure

    from gsa_jax import plot

    figure = Figure(figsize=(6.4, 6), layout="constrained")
    if isinstance(fun, Tour) and fun.coordinates is not None:
        plot.tour(result, fun, figure.subplots())
    else:
        plot.convergence(result, figure.subplots(3, sharex=True, height_ratios=[2, 1, 1]))
    figure.savefig(path)


def _is_name(word: str) -> bool:
    """Whether it has a letter that no number has."""
    return re.search("[a-df-z]", word.replace("inf", ""), re.IGNORECASE) is not None


def _problem_name(options: argparse.Namespace) -> str:
    """argparse takes a name that follows `--bounds` for one more bound, so it is taken back from there."""
    if options.problem is not None:
        return options.problem
    if not options.bounds or not _is_name(options.bounds[-1]):
        raise ValueError("the following arguments are required: problem")
    return options.bounds.pop()


def _solve(problem: Problem, options: argparse.Namespace) -> Result:
    if options.host and not problem.bounds:
        raise ValueError("--host is for a function from a Python file")
    bounds: Any = problem.bounds or None
    if bounds and options.float32:  # Or NumPy code would get float64.
        lower, upper = np.array(bounds, float).T
        bounds = np.column_stack(round_inward(lower, upper, np.dtype(np.float32)))
    try:
        return minimize(
            host_function(problem.fun) if options.host else problem.fun,
            bounds,
            key=options.seed,
            method=_METHODS[options.method],
            n_chains=options.chains,
            n_steps=options.steps,
            target=options.target,
            max_evals=options.max_evals,
            max_time=options.max_time,
            patience=options.patience,
            polish=not options.no_polish,
            history=_keeps_history(options),
            checkpoint=options.checkpoint,
        )
    except TypeError as error:
        raise TypeError(str(error).replace("gsa_jax.host_function(f) in its place", "--host")) from error
    except SystemExit as error:
        raise ValueError(f"the function called sys.exit({error.code!r}), so there is no result") from error


def _keeps_history(options: argparse.Namespace) -> bool:
    """A plot needs it. So does a checkpoint, if the run is to be resumed with --plot."""
    is_modest = (options.steps or 0) <= _LONGEST_UNASKED_HISTORY
    return bool(options.plot or (options.checkpoint and is_modest))


def _exit_code(result: Result) -> int:
    if result.status == Status.INTERRUPTED:
        return INTERRUPTED
    return SUCCESS if result.success else FAILURE


def run(options: argparse.Namespace) -> int:
    name = _problem_name(options)
    if not options.no_cache:
        use_persistent_cache()
    redirection = stdout_to_stderr() if options.json else contextlib.nullcontext()
    with jax.enable_x64(not options.float32), redirection:
        problem = read_problem(name, options.bounds, options.dim, options.format)
        result = _solve(problem, options)
    if options.json:
        print(to_json(_report(result)))
    else:
        print(result)
        if problem.minimum is not None:
            print(f"The known minimum is {problem.minimum:.9g}.")
    if options.plot:
        _write_plot(result, problem.fun, options.plot)
    return _exit_code(result)
