"""Following the loop from Python, which adds a clock, Ctrl-C, a callback and files between stages.

with driver:
    while not (stage := driver.next_stage()).is_stop:
        driver.record(stage, advance(stage, driver.run.blocks))
"""

import math
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._core import loop
from gsa_jax._core.limits import Limits
from gsa_jax._core.records import Record, merge_records
from gsa_jax._core.rules import Rules
from gsa_jax._core.state import Findings, Outcome, Run, Stage
from gsa_jax._core.status import Status
from gsa_jax._problem.layout import Layout
from gsa_jax._run.checkpoint import Checkpoint
from gsa_jax._run.engine import Engine, Prepared
from gsa_jax._run.watch import Bar, Snapshot

STAGE_SECONDS = 0.2
_POLISH_TIME = 0.1  # The share of max_time by which the last polish may overrun it.
_MOST_PIECES = 1024  # Of history, before they are joined.


class Watchers(NamedTuple):
    callback: Callable[[Snapshot], Any] | None
    progress: bool | None
    checkpoint: Checkpoint | None


class State(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    run: Run
    pieces: tuple[Record, ...] = ()  # History that follows `run.history`.

    def joined(self) -> "State":
        history = jax.tree.map(lambda *parts: np.concatenate(parts), self.run.history, *self.pieces)
        return State(self.run._replace(history=history))

    def with_status(self, status: Status) -> "State":
        return self._replace(run=self.run._replace(status=np.int32(status)))


def first_state(engine: Engine, starts: AnyArray | None) -> State:
    solver = engine.solver
    blocks = engine.scatter(lambda numbers: solver.first_blocks(starts, numbers))
    return State(solver.first_run(blocks, history_length=0 if engine.has_history else None))


class Driver:
    def __init__(
        self,
        engine: Engine,
        state: State,
        *,
        rules: Rules,
        limits: Limits,
        layout: Layout,
        watchers: Watchers,
        while_compiling: Callable[[], None],
    ) -> None:
        self.state = state
        self.stage_seconds = STAGE_SECONDS  # The longest that a stage should take.
        self.began = time.monotonic()  # Moved on by the time spent compiling.
        # On the same clock. An engine that can stop within a stage should do so then.
        self.deadline = math.inf
        self.halted: Status | None = None  # Why it left evaluations out, if not for the deadline.

        self._engine = engine
        self._solver = engine.solver
        self._rules = rules
        self._limits = limits
        self._layout = layout
        self._watchers = watchers
        self._while_compiling = while_compiling
        self._max_time = limits.max_time or math.inf
        self._bar = Bar(watchers.progress if engine.is_first_host else False)
        self._first_evals = state.run.evals.exact()

        self._seconds = 0.0  # Since the start, as last agreed among the hosts.
        self._stage_began = self.began
        self._prepared: Prepared | None = None  # The search of the present stage.
        self._evaluation_seconds = 0.0  # For each one of a block's, in the last stage of annealing.
        self._last_step = math.nan, math.nan  # Its temperature and acceptance rate.
        self._resumable: State | None = None  # The last state from which the run would go on unchanged.

    @property
    def run(self) -> Run:
        return self.state.run

    def __enter__(self) -> "Driver":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        """Ctrl-C ends the run with its best point, if it has one."""
        is_interrupt = isinstance(error, KeyboardInterrupt) and self.run.step >= 0
        try:
            if is_interrupt:
                self.state = self.state.with_status(Status.INTERRUPTED)
            # With several hosts, saving is a joint act that one failing host cannot begin.
            if error is None or not self._engine.plan.hardware.spans_hosts:
                self._save()
            if error is None:
                self._show(is_last=True)
        finally:
            self._bar.close()
            self._engine.close()
        return is_interrupt

    def finished(self) -> Run:
        """The run, with the blocks' findings in place of the blocks."""
        run = self.state.joined().run
        return run._replace(blocks=self._engine.gather(run.blocks, Findings.of))

    def next_stage(self) -> Stage:
        """The loop's, compiled and cut to the time that is left."""
        stage = loop.next_stage(self._solver, self._rules, self.run)
        if not stage.is_last_polish and (self._seconds >= self._max_time or self._engine.is_cut):
            self.state = self.state.with_status(Status.MAX_TIME)
            stage = loop.next_stage(self._solver, self._rules, self.run)
        if not stage.is_stop:
            stage = self._timed(stage, self._prepare(stage))
        if stage.is_stop:
            self.state = self.state.with_status(stage.status)
        self._engine.is_cut = False
        self._stage_began = time.monotonic()
        return stage

    def _prepare(self, stage: Stage) -> Prepared:
        """Searches that are sure to be needed compile side by side at the start, and others on demand."""
        began = time.monotonic()
        method = self._solver.method
        prepared = self._engine.prepare(int(stage.search), self.run.blocks, stage)
        if self._prepared is None:
            sure = [method.polish_search] if self._limits.may_end_early else range(len(method.searches))
            others = [
                self._engine.prepare(index, self.run.blocks, stage) for index in sure if index is not None
            ]
            if not prepared.is_ready:
                self._while_compiling()
            for other in others:
                other.wait()
        prepared.wait()
        self.began += time.monotonic() - began
        return prepared

    def _timed(self, stage: Stage, prepared: Prepared) -> Stage:
        allowed = self._max_time * (1 + _POLISH_TIME) if stage.is_last_polish else self._max_time
        seconds_left = max(allowed - self._seconds, 0)
        # A resumed run would otherwise be cut at the same place in every call.
        if self._prepared is not None or self.run.step < 0:
            self.deadline = self.began + allowed
        self._prepared = prepared

        n_timely = max(int(min(self.stage_seconds, seconds_left) / prepared.step_seconds), 1)
        stage = stage._replace(n_steps=np.int32(min(stage.n_steps, n_timely, self._engine.plan.scan_length)))
        if seconds_left == math.inf:
            return stage
        if stage.is_last_polish:
            return self._polish_within(stage, seconds_left)
        # A run that may be resumed must not depend on the clock.
        if self._watchers.checkpoint or prepared.step_seconds == math.inf:
            return stage
        horizon = int(stage.first_step) + int(seconds_left / prepared.step_seconds)
        return stage._replace(horizon=np.int32(min(horizon, int(stage.horizon))))

    def _polish_within(self, stage: Stage, seconds: float) -> Stage:
        search = self._solver.method.searches[stage.search]
        evaluation_seconds = max(self._evaluation_seconds * search.polish_slowdown(self._solver), 1e-15)
        budget = min(int(seconds / evaluation_seconds), int(stage.budget))
        is_affordable = budget * self._solver.n_blocks >= search.step_cost(self._solver)
        return stage._replace(budget=np.int32(budget), n_steps=stage.n_steps * is_affordable)

    def record(self, stage: Stage, outcome: Outcome) -> None:
        """Take over what a stage did, and attend to the watchers."""
        stage_seconds = time.monotonic() - self._stage_began
        run = loop.after(self._solver, self._rules, self.run, stage, outcome)
        pieces = self.state.pieces
        has_stepped = bool(stage.is_counted and run.step >= max(stage.first_step, 1))
        if has_stepped:
            records = outcome.records and merge_records(outcome.records)
            pieces += (records,) if records else ()
            self._note_last_step(outcome, records)
        state = State(run, pieces)
        self.state = state.joined() if len(pieces) > _MOST_PIECES else state
        if not (self._engine.is_cut or stage.is_last_polish):
            self._resumable = self.state
        self._review(stage, outcome, stage_seconds, has_stepped)

    def _note_last_step(self, outcome: Outcome, records: Record | None) -> None:
        if records is None:
            self._last_step = (
                float(outcome.report.temperature.mean()),
                float(outcome.report.acceptance.mean()),
            )
        else:
            self._last_step = float(records.temperature[-1]), float(records.acceptance[-1])

    def _review(self, stage: Stage, outcome: Outcome, stage_seconds: float, has_stepped: bool) -> None:
        engine = self._engine
        checkpoint = self._watchers.checkpoint
        is_interrupted, is_stopped, is_save_due, self._seconds, stage_seconds = engine.agree(
            engine.is_interrupted or self.halted == Status.INTERRUPTED,
            has_stepped and self._callback_stops(),
            checkpoint is not None and checkpoint.is_due,
            time.monotonic() - self.began,
            max(stage_seconds, 1e-9),
        )
        is_start = stage.is_counted and stage.first_step == 0  # It may be quicker than a step.
        if self._prepared is not None and not is_start:
            self._prepared.step_seconds = stage_seconds / max(int(outcome.n_steps), 1)
        if not stage.is_last_polish and not is_start:
            self._evaluation_seconds = stage_seconds / max(int(outcome.spent[0, :, 0].sum()), 1)
        if is_interrupted or is_stopped:
            self.state = self.state.with_status(Status.INTERRUPTED if is_interrupted else Status.CALLBACK)
        elif engine.is_cut and stage.is_last_polish:
            self.state = self.state._replace(run=self.run._replace(polish_steps_left=np.int32(0)))
        self._show(is_last=False)
        if is_save_due:
            self._save()

    def _snapshot(self, *, with_point: bool) -> Snapshot:
        run = self.run
        x = None
        if with_point:
            number, lane = divmod(int(run.incumbent.chain), self._solver.width)
            positions = self._engine.gather(run.blocks, lambda block: block.chains.best.position)
            x = self._layout.unflatten(
                self._solver.problem.box.decode(positions[number, :, lane, None])[:, 0]
            )
        temperature, acceptance = self._last_step
        return Snapshot(
            step=int(run.step),
            x=x,
            fun=float(run.incumbent.score.value),
            violation=float(run.incumbent.score.violation or 0),
            temperature=temperature,
            acceptance_rate=acceptance,
            nfev=run.evals.exact(),
            njev=run.grads.exact(),
            seconds=time.monotonic() - self.began,
        )

    def _show(self, *, is_last: bool) -> None:
        if not self._bar.is_due(self._seconds, is_last):
            return
        snapshot = self._snapshot(with_point=False)
        fraction = max(
            snapshot.step / self._rules.n_steps,
            snapshot.nfev / (self._limits.max_evals or math.inf),
            snapshot.seconds / self._max_time,
            is_last,
        )
        self._bar.show(
            snapshot, fraction, rate=(snapshot.nfev - self._first_evals) / max(snapshot.seconds, 1e-9)
        )

    def _callback_stops(self) -> bool:
        callback = self._watchers.callback
        is_due = self._rules.is_pause(self.run.step) or self.run.step == self._rules.n_steps
        if callback is None or self._engine.is_cut or not is_due:
            return False
        try:
            return bool(callback(self._snapshot(with_point=True)))
        except StopIteration:
            return True

    def _save(self) -> None:
        if self._watchers.checkpoint and self._resumable:
            self._watchers.checkpoint.save(self._engine, self._resumable.joined().run)
