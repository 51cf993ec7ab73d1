"""Running a search that has been set up: from Python where its inputs are known, and else under the trace."""

from typing import Any

from gsa_jax._arrays import is_traced
from gsa_jax._finish import finish
from gsa_jax._problem.build import Objective, is_under_trace
from gsa_jax._result.result import Result
from gsa_jax._runtime import traced
from gsa_jax._runtime.plan import build_plan
from gsa_jax._runtime.schedule import build_schedule, count_steps
from gsa_jax._runtime.sizing import check_history_fits
from gsa_jax._session import run_on_host
from gsa_jax._settings import solver_settings
from gsa_jax._setup import Options, Setup, set_up


def _run_traced(setup: Setup) -> Result:
    options, limits = setup.options, setup.limits
    on_host = {name: getattr(options, name) for name in ("callback", "progress", "checkpoint")}
    on_host |= {"max_time": limits.max_time, "A host_function": setup.search.problem.on_host}
    for name, value in on_host.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} needs the host, so it cannot be used inside jit, vmap, scan or grad.")
    with solver_settings():
        search, schedule = setup.search, build_schedule(setup.search, limits)
        n_steps = count_steps(search, limits)
        check_history_fits(search, n_steps if options.history else 0)
        is_one_scan = (
            limits.fix_the_length
            and search.polisher is None
            and not (search.method.is_shared and limits.are_absent)
        )
        run, status = traced.call(
            traced.drive,
            search,
            setup.posed.space.starts,
            schedule,
            plan=build_plan(search, options.devices, is_traced=True),
            n_steps=n_steps if is_one_scan else None,
            history_length=n_steps if options.history else None,
        )
    return finish(setup, schedule, run, status)


def solve(objective: Objective, bounds: Any, options: Options) -> Result:
    setup = set_up(objective, bounds, options)
    if is_traced(setup.search, setup.posed.space.starts, setup.limits.target) or is_under_trace():
        return _run_traced(setup)
    return run_on_host(setup)
