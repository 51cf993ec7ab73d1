"""A run that stops to ask the host for values, and the loop that answers it from the user's functions."""

import contextlib
import math
import time

import jax
import numpy as np

from gsa_jax._core.finals import Finals, Race
from gsa_jax._core.state import Run
from gsa_jax._core.status import Status
from gsa_jax._host.engine import HostEngine
from gsa_jax._host.function import HostCall
from gsa_jax._host.requester import Coroutine, Request
from gsa_jax._problem.narrowing import warn_of_underflow
from gsa_jax._problem.tracing import Function
from gsa_jax._programs import jitted
from gsa_jax._run.checkpoint import disagreement
from gsa_jax._run.driver import STAGE_SECONDS, Driver, State, resume
from gsa_jax._run.job import Job
from gsa_jax._run.storage import Arrays
from gsa_jax._settings import current_settings, driving_settings


class Session:
    """A run that goes on until it needs outputs, and waits with a `request` until they are given."""

    def __init__(
        self,
        job: Job,
        *,
        state: State | None = None,
        remembered: Arrays | None = None,
        stage_seconds: float = STAGE_SECONDS,
        can_probe: bool = True,
    ) -> None:
        """Run until the first request.

        Args:
            state: One to go on from, with its blocks gathered.
            remembered: What the engine remembered in that state.
            can_probe: Whether to check a checkpoint by asking for its points again, or take it on trust.
        """
        self.job = job
        self.request: Request | None = None
        self.finished: Run | None = None
        self._driver: Driver | None = None
        self._x64 = current_settings()["enable_x64"]
        with driving_settings(self._x64):
            self.engine = HostEngine(job)
        self._steps = self._run(state, remembered or {}, stage_seconds, can_probe)
        self.answer(None)

    @property
    def driver(self) -> Driver:
        assert self._driver is not None
        return self._driver

    def _resume(self, can_probe: bool) -> Coroutine[State | None]:
        checkpoint = self.job.checkpoint
        resumed = resume(self.engine)
        if resumed is None or checkpoint is None:
            return None
        if can_probe and not self.job.options.noisy:
            fresh = yield from self.engine.evaluate(resumed.probes.position)
            if cause := disagreement(resumed.probes.score, fresh, self.job.task):
                # A function that disagrees with itself is noisy, and cannot be checked.
                again = yield from self.engine.evaluate(resumed.probes.position)
                if np.array_equal(jax.tree.leaves(again), jax.tree.leaves(fresh)):
                    raise checkpoint.refusal(cause)
        return State(resumed.run)

    def _run(
        self, given: State | None, remembered: Arrays, stage_seconds: float, can_probe: bool
    ) -> Coroutine[Run]:
        engine = self.engine
        state = yield from self._resume(can_probe)
        if given is not None:
            engine.recall(remembered)
            blocks = engine.scatter(lambda _: given.run.blocks)
            state = given._replace(run=given.run._replace(blocks=blocks))
        driver = Driver(engine, state)
        self._driver = driver
        driver.stage_seconds = stage_seconds
        with driver:
            while not (stage := driver.next_stage()).is_stop:
                outcome = yield from engine.advance(stage, driver.run.blocks)
                driver.finish_stage(stage, outcome)
        if engine.requester.has_underflowed:
            warn_of_underflow()
        run = driver.finished()
        return run if self.job.finals is None else (yield from self._with_finals(self.job.finals, run))

    def _with_finals(self, finals: Finals, run: Run) -> Coroutine[Run]:
        """They may overrun `max_time`, in proportion to the search. Only Ctrl-C cuts them short."""
        requester = self.engine.requester
        requester.is_cut = False
        self.driver.deadline = math.inf
        before = requester.n_evaluated
        n_passes = 0 if run.status == Status.INTERRUPTED else finals.count_passes(run.evals)
        race = Race.of(run.blocks.best, n_passes, finals=finals)
        for number in range(n_passes):
            table = yield from requester.ask(race.points(), "measure")
            if requester.is_cut:
                run = run._replace(status=np.int32(Status.INTERRUPTED))
                break
            race = race.observed(number, self.engine.scored(table))
        return run._replace(
            measurement=race.measurement(), evals=run.evals.plus(requester.n_evaluated - before)
        )

    def answer(self, table: np.ndarray | None) -> None:
        """Give a row of outputs for each point asked for. Fewer rows end the run."""
        self.request = None
        with driving_settings(self._x64):
            try:
                self.request = self._steps.send(table)  # type: ignore[arg-type]
            except StopIteration as end:
                self.finished = end.value

    def close(self) -> None:
        """Write any checkpoint, and let go of the run."""
        with driving_settings(self._x64):
            self._steps.close()

    @property
    def points(self) -> np.ndarray:
        """The points asked for, (n, D), in the user's units."""
        assert self.request is not None
        return self.job.task.decode(self.request.position).T.copy()

    @property
    def _is_over(self) -> bool:
        driver = self._driver
        return driver is not None and (driver.halted is not None or time.monotonic() >= driver.deadline)

    def _evaluate(self, function: Function | HostCall, points: np.ndarray) -> np.ndarray:
        """One function's outputs at points (n, D), or at the first few if the run is halted."""
        if isinstance(function, Function):
            return self._evaluate_compiled(function, points)
        return self._evaluate_on_host(function, points)

    def _evaluate_compiled(self, function: Function, points: np.ndarray) -> np.ndarray:
        n_outputs = math.prod(function.output.shape)
        # One point at a time, since batches come in many sizes and each would compile.
        with driving_settings(self._x64), jax.default_device(self.job.hardware.devices[0]):
            answers = [jitted(Function.__call__, function, point) for point in points]
            return np.array(answers).reshape(len(points), n_outputs)

    def _evaluate_on_host(self, function: HostCall, points: np.ndarray) -> np.ndarray:
        no_rows = np.zeros((0, math.prod(function.output.shape)))
        if not len(points) or self._is_over:
            return no_rows
        rows = []
        try:
            for answer in function.answers(points):
                rows.append(answer)
                if self._is_over:
                    break
        except KeyboardInterrupt:
            has_any_value = bool(rows) or self.engine.requester.n_evaluated > 0
            if self._driver is None or not has_any_value:
                raise
            self._driver.halted = Status.INTERRUPTED
        return np.concatenate([no_rows, *rows])

    def outputs(self, values: np.ndarray, objective: np.ndarray | None = None) -> np.ndarray:
        """A row for each point that every function reached. `objective` is its rows, if they are known.

        The objective is evaluated last, since only its evaluations are counted.
        """
        fun, *constraints = self.job.task.functions
        points = values  # Narrowed to those that every constraint so far has reached.
        constraint_rows = []
        for function in constraints:
            rows = self._evaluate(function, points)
            constraint_rows.append(rows)
            points = points[: len(rows)]
        objective_rows = self._evaluate(fun, points) if objective is None else objective[: len(points)]
        n_reached = len(objective_rows)
        return np.hstack([rows[:n_reached] for rows in (objective_rows, *constraint_rows)])


def run_on_host(job: Job) -> Run:
    with contextlib.closing(Session(job)) as session:
        while session.request is not None:
            session.answer(session.outputs(session.points))
    assert session.finished is not None
    return session.finished
