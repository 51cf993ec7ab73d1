"""Following the schedule from Python, which adds a clock, Ctrl-C, a callback and files."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray
from gsa_jax._problem.layout import Layout
from gsa_jax._runtime import block
from gsa_jax._runtime.checkpoint import Checkpoint
from gsa_jax._runtime.engine import Asking, Engine
from gsa_jax._runtime.records import Record, merge_records
from gsa_jax._runtime.run import Report, Run
from gsa_jax._runtime.schedule import Limits, Schedule
from gsa_jax._runtime.status import RUNNING, Status
from gsa_jax._runtime.watch import Bar, Snapshot

_SCAN_SECONDS = 0.2
_POLISH_TIME = 0.1  # The share of max_time by which the last polish may overrun it.
_MOST_PIECES = 1024  # Of history, before they are joined.


class Watchers(NamedTuple):
    history: bool = False
    callback: Callable[[Snapshot], Any] | None = None
    progress: bool | None = False
    checkpoint: Checkpoint | None = None


class State(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    run: Run
    owes_polish: bool = False
    pieces: tuple[Record, ...] = ()  # History that follows `run.history`.
    status: int = RUNNING  # Once this is set, only the last polish is left.
    seconds: float = 0.0  # Since the start, as last agreed among the hosts.

    def joined(self) -> "State":
        history = jax.tree.map(lambda *parts: np.concatenate(parts), self.run.history, *self.pieces)
        return self._replace(run=self.run._replace(history=history), pieces=())


class Driver:
    state: State

    def __init__(
        self, engine: Engine, layout: Layout, schedule: Schedule, limits: Limits, watchers: Watchers
    ) -> None:
        self._engine, self._layout, self._schedule, self._watchers = engine, layout, schedule, watchers
        self._search, self._limits, self._max_time = engine.search, limits, limits.max_time or math.inf
        self._bar = Bar(
            watchers.progress if jax.process_index() == engine.plan.devices[0].process_index else False
        )
        self._last_step: tuple[float, float] | None = None  # Its temperature and acceptance rate.
        self._true_state: State | None = None
        self.scan_seconds = _SCAN_SECONDS
        self.deadline = math.inf  # On `time.monotonic`. A host function is not called after it.
        self.halted: Status | None = None  # Why the caller left evaluations out, if not for the deadline.

    def _start(self, starts: AnyArray | None) -> Asking[State]:
        engine, checkpoint = self._engine, self._watchers.checkpoint
        resumed = (yield from checkpoint.resume(engine, starts)) if checkpoint else None
        if resumed is not None:
            return State(*resumed)
        blocks = engine.scatter(lambda numbers: block.start(self._search, starts, numbers))
        return State(Run.before_start(self._search, blocks, 0 if self._watchers.history else None))

    def _keep(self, **changes: Any) -> None:
        state = self.state._replace(**changes)
        self.state = state.joined() if len(state.pieces) > _MOST_PIECES else state
        if not self._engine.is_cut and state.run.step >= 0:
            self._true_state = self.state

    def _horizon(self) -> int:
        """A run that may be resumed must not depend on the clock."""
        horizon, step_seconds = int(self._schedule.horizon), self._engine.programs.step_seconds
        if self._watchers.checkpoint or max(self._max_time, step_seconds) == math.inf:
            return horizon
        return min(
            horizon, int(self.state.run.step) + 1 + int((self._max_time - self.state.seconds) / step_seconds)
        )

    def _advance(self) -> Asking[None]:
        engine, run, pieces = self._engine, self.state.run, self.state.pieces
        seconds = min(self.scan_seconds, self._max_time - self.state.seconds)
        reach = min(max(int(seconds / engine.programs.step_seconds), 1), engine.scan_length)
        first, began = int(run.step) + 1, time.monotonic()
        last = min(int(self._schedule.next_stop(self._search, run)), first + reach - 1)
        blocks, report, (spent, records) = yield from engine.advance(run.blocks, first, last, self._horizon())
        if first > 0:  # The start is quicker than a step.
            engine.programs.step_seconds = max(time.monotonic() - began, 1e-9) / spent.shape[1]

        last = max(first + spent.shape[1] - 1 - engine.is_cut, 0)
        run = run.after_steps(blocks, report, spent, np.int32(last))
        if last >= max(first, 1):
            records = records and merge_records(
                jax.tree.map(lambda field: field[:, : last - first + 1], records)
            )
            pieces += (records,) if records else ()
            self._note(report, records)
        owes_polish = not engine.is_cut and bool(self._schedule.polish_budget(self._search, run) > 0)
        self._keep(run=run, owes_polish=owes_polish, pieces=pieces)

    def _note(self, report: Report, records: Record | None) -> None:
        figures = (
            (records.temperature[-1], records.acceptance[-1])
            if records
            else (report.temperature, report.acceptance)
        )
        self._last_step = float(figures[0].mean()), float(figures[1].mean())

    def _polish(self, budget: int, seconds: float, *, is_last: bool) -> Asking[None]:
        run, search, step_seconds = self.state.run, self._search, self._engine.programs.step_seconds
        if max(seconds, step_seconds) < math.inf and not search.problem.on_host:
            # A gradient on a few points costs about as much as 8 plain evaluations of each.
            each = step_seconds / search.sizes.evals_per_step * min(8 * search.n_polished / search.width, 1)
            budget = min(budget, int(seconds / each))
        if budget > 0:
            run = run.after_polish(
                search, *(yield from self._engine.polish(run.blocks, int(run.step), budget, is_last))
            )
        if is_last:  # A checkpoint holds the state before the last polish.
            self.state = self.state._replace(run=run)
        else:
            self._keep(run=run, owes_polish=False)

    def _snapshot(self, *, with_point: bool) -> Snapshot:
        run, x = self.state.run, None
        if with_point:
            number, lane = divmod(int(run.standing.leader), self._search.width)
            position = self._engine.gather(run.blocks, lambda block: block.chains.best.position)[
                number, :, lane
            ]
            x = self._layout.unflatten(self._search.problem.box.decode(position[:, None])[:, 0])
        temperature, acceptance = self._last_step or (math.nan, math.nan)
        return Snapshot(
            step=int(run.step),
            x=x,
            fun=float(run.standing.best.value),
            violation=float(run.standing.best.violation or 0),
            temperature=temperature,
            acceptance_rate=acceptance,
            nfev=run.evals.exact(),
            njev=run.grads.exact(),
            seconds=time.monotonic() - self.began,
        )

    def _show(self, *, is_last: bool) -> None:
        if self._bar.is_due(self.state.seconds, is_last):
            snapshot = self._snapshot(with_point=False)
            spent = snapshot.nfev / (self._limits.max_evals or math.inf), snapshot.seconds / self._max_time
            rate = (snapshot.nfev - self._first_evals) / max(snapshot.seconds, 1e-9)
            self._bar.show(snapshot, max(snapshot.step / self._schedule.n_steps, is_last, *spent), rate)

    def _callback_stops(self) -> bool:
        callback, step = self._watchers.callback, self.state.run.step
        if callback is None or self._last_step is None or self.state.owes_polish or self._engine.is_cut:
            return False
        if not (self._schedule.is_pause(step) or step == self._schedule.n_steps):
            return False
        try:
            return bool(callback(self._snapshot(with_point=True)))
        except StopIteration:
            return True

    def _save(self) -> None:
        if self._watchers.checkpoint and self._true_state:
            state = self._true_state.joined()
            self._watchers.checkpoint.save(self._engine, state.run, state.owes_polish)

    def _review(self) -> None:
        """Attend to the watchers between scans, and decide whether the run goes on."""
        engine, checkpoint = self._engine, self._watchers.checkpoint
        is_interrupted, is_stopped, is_save_due, seconds, engine.programs.step_seconds = engine.agree(
            engine.is_interrupted or self.halted == Status.INTERRUPTED,
            self.halted == Status.CALLBACK or self._callback_stops(),
            checkpoint is not None and checkpoint.is_due,
            time.monotonic() - self.began,
            engine.programs.step_seconds,
        )
        status = (
            RUNNING if self.state.owes_polish else int(self._schedule.verdict(self._search, self.state.run))
        )
        if is_interrupted or is_stopped:
            status = Status.INTERRUPTED if is_interrupted else Status.CALLBACK
        elif status == RUNNING and (seconds >= self._max_time or engine.is_cut):
            status = Status.MAX_TIME
        self.state = self.state._replace(status=status, seconds=seconds)
        self._show(is_last=False)
        if is_save_due:
            self._save()

    def _anneal(self) -> Asking[None]:
        try:
            while self.state.status == RUNNING:
                if self.state.owes_polish:
                    budget = int(self._schedule.polish_budget(self._search, self.state.run))
                    seconds = math.inf if self._watchers.checkpoint else self._max_time - self.state.seconds
                    yield from self._polish(budget, seconds, is_last=False)
                else:
                    yield from self._advance()
                # Only now for a resumed run, which would otherwise be cut at the same place in every call.
                self.deadline = self.began + self._max_time
                self._review()
        finally:
            # With several hosts, saving is a joint act that one failing host cannot begin.
            if not self._engine.plan.spans_hosts or self.state.status != RUNNING:
                self._save()

    def _finish(self) -> Asking[None]:
        if self.state.status not in (Status.INTERRUPTED, Status.CALLBACK):
            seconds = max(self._max_time * (1 + _POLISH_TIME) - self.state.seconds, 0)
            self.deadline, self._engine.is_cut = time.monotonic() + seconds, False
            budget = int(self._schedule.last_budget(self._search, self.state.run))
            yield from self._polish(budget, seconds, is_last=True)
            halted = Status.INTERRUPTED if self._engine.is_interrupted else self.halted
            self.state = self.state._replace(status=halted or self.state.status)

    def drive(self, starts: AnyArray | None, state: State | None = None) -> Asking[tuple[Run, int]]:
        """The finished run, with each chain's best point in place of its blocks, and its status."""
        try:
            self.state = state or (yield from self._start(starts))
            self.began, self._first_evals = (
                time.monotonic() - self.state.seconds,
                self.state.run.evals.exact(),
            )
            self._keep()
            if self.state.run.step < 0:
                self.deadline = self.began + self._max_time
            elif state is None:
                self._review()
            try:
                yield from self._anneal()
                yield from self._finish()
                self._show(is_last=True)
            except KeyboardInterrupt:
                if self.state.run.step < 0:
                    raise
                self.state = self.state._replace(status=Status.INTERRUPTED)
            run = self.state.joined().run
            return run._replace(
                blocks=self._engine.gather(run.blocks, lambda block: block.chains.best)
            ), self.state.status
        finally:
            self._bar.close()
            self._engine.close()
