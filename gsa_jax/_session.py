"""A run that is driven from Python, and the loop that answers it from the user's functions."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import is_array
from gsa_jax._finish import finish
from gsa_jax._problem.host import HostCall, HostFunction, unwrapped_stop
from gsa_jax._problem.tracing import Function
from gsa_jax._problem.workers import count_workers, open_workers
from gsa_jax._result.result import Result
from gsa_jax._runtime.compiler import jitted
from gsa_jax._runtime.driver import Driver, State, Watchers
from gsa_jax._runtime.engine import Request, ScanEngine
from gsa_jax._runtime.identity import digest, identity
from gsa_jax._runtime.plan import build_plan
from gsa_jax._runtime.schedule import build_schedule, count_steps
from gsa_jax._runtime.sizing import check_history_fits
from gsa_jax._runtime.status import Status
from gsa_jax._runtime.turning import TurningEngine
from gsa_jax._runtime.upgrade import old_seed
from gsa_jax._settings import current_settings, solver_settings
from gsa_jax._setup import Setup


def _identify(setup: Setup) -> None:
    """Tell the checkpoint which call this is."""
    assert setup.checkpoint is not None
    posed, options = setup.posed, setup.options
    limits = setup.limits._replace(
        max_evals=setup.limits.max_evals and setup.limits.max_evals + posed.final_evals
    )
    arguments = setup.search, posed.space.starts, limits, posed.data, options.method, options.polish
    setup.checkpoint.identity = identity(*arguments, bool(options.history))
    if setup.checkpoint.version != 1:
        return
    # Version 1 knew only the arrays of JAX functions, and drew its seed otherwise.
    traced = [
        data for f, data in zip(posed.functions, posed.data, strict=False) if not isinstance(f, HostCall)
    ]
    own = [] if isinstance(posed.objective.fun, HostFunction) else posed.objective.fun
    setup.checkpoint.old_identity = {
        "args (objective values)": [
            digest([leaf for leaf in jax.tree.leaves((own, traced)) if is_array(leaf)])
        ],
        "key": [digest(old_seed(options.key))],
    }


class Session:
    """It runs until it needs outputs from the host. With JAX functions alone, that is to the end."""

    def __init__(self, setup: Setup, *, state: Any = None, scan_seconds: float | None = None) -> None:
        self.setup, self._x64 = setup, current_settings()["enable_x64"]
        self.request: Request | None = None
        self.outcome: Any = None  # The finished run and its status.
        options, limits = setup.options, setup.limits
        with self._settings():
            search = dataclasses.replace(setup.search, seed=np.asarray(setup.search.seed))
            if options.history and limits.fix_the_length:
                check_history_fits(search, count_steps(search, limits))
            if setup.checkpoint is not None:
                _identify(setup)
            self._schedule = build_schedule(search, limits, options.callback is not None)
            plan = build_plan(search, options.devices, is_traced=False)
            self.engine = (TurningEngine if search.problem.on_host else ScanEngine)(
                plan, search, bool(options.history)
            )
            watchers = Watchers(bool(options.history), options.callback, options.progress, setup.checkpoint)
            self.driver = Driver(self.engine, setup.posed.space.layout, self._schedule, limits, watchers)
            self.driver.scan_seconds = self.driver.scan_seconds if scan_seconds is None else scan_seconds
            self._steps = self.driver.drive(setup.posed.space.starts, state and self._placed(state))
        self.answer(None)

    def _placed(self, state: State) -> State:
        blocks = self.engine.scatter(lambda _: state.run.blocks)
        return state._replace(run=state.run._replace(blocks=blocks))

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        has_mesh = not jax.sharding.get_abstract_mesh().empty  # The plan has a mesh of its own.
        with (
            solver_settings(enable_x64=self._x64),
            jax.set_mesh(None) if has_mesh else contextlib.nullcontext(),
        ):
            yield

    def answer(self, table: Any) -> None:
        """Give a row of outputs for each point asked for. Fewer rows end the run."""
        self.request = None
        with self._settings():
            try:
                self.request = self._steps.send(table)
            except StopIteration as end:
                self.outcome = end.value

    def close(self) -> None:
        """Write any checkpoint, and let go of the run."""
        with self._settings():
            self._steps.close()

    def result(self) -> Result:
        run, status = self.outcome
        return finish(self.setup, self._schedule, run, np.int32(status))

    def evaluate(self, function: Function | HostCall, values: np.ndarray) -> np.ndarray:
        """One function's outputs at points (n, D), or at the first few if the run is halted."""
        if isinstance(function, Function):
            # One point at a time, since batches come in many sizes and each would compile.
            with self._settings(), jax.default_device(self.engine.plan.devices[0]):
                answers = [jitted(Function.__call__, function, point) for point in values]
                return np.array(answers).reshape(len(values), function.output.size)
        rows, driver = [np.zeros((0, math.prod(function.shape)))], self.driver
        if not len(values) or driver.halted or time.monotonic() >= driver.deadline:
            return rows[0]
        try:
            for answer in function.answers(values, self.setup.posed.space.layout.unflatten):
                rows.append(answer)
                if time.monotonic() >= driver.deadline:
                    break
        except KeyboardInterrupt:
            if len(rows) == 1 and not self.engine.n_evaluated:
                raise
            driver.halted = Status.INTERRUPTED
        return np.concatenate(rows)

    def outputs(self, values: np.ndarray, objective: np.ndarray | None = None) -> np.ndarray:
        """A row for each point that every function reached. The objective is last, as only it is counted."""
        fun, *constraints = self.setup.posed.functions
        columns = []
        for function in constraints:
            columns.append(self.evaluate(function, values))
            values = values[: len(columns[-1])]
        columns.insert(0, self.evaluate(fun, values) if objective is None else objective[: len(values)])
        return np.hstack([column[: len(columns[0])] for column in columns])

    @property
    def points(self) -> np.ndarray:
        """Those asked for, (n, D), in the user's units."""
        assert self.request is not None
        return self.setup.posed.space.box.decode(self.request.position).T.copy()


@contextlib.contextmanager
def with_workers(setup: Setup) -> Iterator[None]:
    """They start before the run's clock does."""
    with contextlib.ExitStack() as stack:
        for function in setup.posed.functions:
            if isinstance(function, HostCall) and (count := count_workers(function.host.workers)) > 1:
                function.map = stack.enter_context(open_workers(count, function.task))
        yield


def run_on_host(setup: Setup) -> Result:
    with unwrapped_stop(), with_workers(setup), contextlib.closing(Session(setup)) as session:
        while session.request is not None:
            session.answer(session.outputs(session.points))
        return session.result()
