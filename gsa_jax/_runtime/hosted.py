"""Driving a search from Python, which adds what needs the host: a clock, Ctrl-C, a callback and files.

It follows the same schedule as the traced driver, and only cuts long stages into shorter calls.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gsa_jax._problem.relay import StopRun
from gsa_jax._runtime.checkpoint import Checkpoint
from gsa_jax._runtime.engine import Engine
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.schedule import Limits, Schedule
from gsa_jax._runtime.status import RUNNING, Status
from gsa_jax._runtime.watch import Bar, Snapshot
from gsa_jax._search import block
from gsa_jax._search.block import Record
from gsa_jax._search.tally import merge_records

_CALL_SECONDS = 0.2
_POLISH_TIME = 0.1  # The share of max_time by which the last polish may overrun it.
_MOST_PIECES = 1024  # Of history, before they are joined.


class Watchers(NamedTuple):
    history: bool
    callback: Callable[[Snapshot], Any] | None
    progress: bool | None
    checkpoint: Checkpoint | None


class _State(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    run: Run
    owes_polish: bool
    pieces: tuple[Record, ...]  # History that follows `run.history`.

    def joined(self) -> "_State":
        history = jax.tree.map(lambda *parts: np.concatenate(parts), self.run.history, *self.pieces)
        return _State(self.run._replace(history=history), self.owes_polish, ())


class Driver:
    def __init__(self, engine: Engine, schedule: Schedule, limits: Limits, watchers: Watchers) -> None:
        self._engine, self._schedule, self._limits, self._watchers = engine, schedule, limits, watchers
        self._search, self._relay, self._max_time = engine.search, engine.relay, limits.max_time or math.inf
        self._bar = Bar(
            watchers.progress if jax.process_index() == engine.plan.devices[0].process_index else False
        )
        # Host functions share their programs, so one's speed says nothing of another's.
        self._tick_seconds = (
            not self._search.problem.needs_host and engine.programs.seconds_per_tick
        ) or math.inf
        # The last call's records, and the index of its last tick.
        self._latest: tuple[Record, int] | None = None
        self._seconds = 0.0  # Since the start, as last agreed among the hosts.

    def _start(self) -> None:
        checkpoint, has_history = self._watchers.checkpoint, self._watchers.history
        resumed = checkpoint.resume(self._engine, has_history) if checkpoint else None
        self._began = time.monotonic()
        if resumed is None:
            self._relay.deadline = self._began + self._max_time
            blocks, tally, _ = self._engine.apply(block.start, self._engine.indices)
            history = Record.filled(self._search.problem, 0, np.nan) if has_history else None
            self._first_evals, resumed = 0, (Run(blocks, np.int32(0), tally, history), False)
        else:
            self._first_evals = resumed[0].tally.evals.exact()
        self._true_state: _State | None = None
        self._keep(_State(*resumed, ()))

    def _keep(self, state: _State) -> None:
        self._state = state.joined() if len(state.pieces) > _MOST_PIECES else state
        # A call that skipped evaluations still holds the best point, but cannot be resumed from.
        if not self._relay.has_skipped:
            self._true_state = self._state

    def _advance(self) -> None:
        (run, _, pieces), search = self._state, self._search
        seconds = min(_CALL_SECONDS, self._max_time - self._seconds)
        reach = max(int(seconds / self._tick_seconds), 1)
        end = np.int32(min(int(self._schedule.next_stop(search, run.tick, run.tally)), int(run.tick) + reach))
        began, records_from = time.monotonic(), np.int32(0 if self._watchers.history else end - 1)
        blocks, tally, records = self._engine.apply(block.advance, run.blocks, run.tick, end, records_from)
        self._tick_seconds = max(time.monotonic() - began, 1e-9) / int(end - run.tick)
        self._latest = records, int(end - run.tick) - 1
        if self._relay.has_skipped:
            end = run.tick
        if self._watchers.history:
            ends_step = np.flatnonzero(np.arange(run.tick + 1, end + 1) % search.sizes.ticks_per_step == 0)
            pieces += (merge_records(jax.tree.map(lambda field: field[:, ends_step], records)),)
        owes_polish = bool(self._schedule.polish_budget(search, end, tally) > 0)
        self._keep(_State(Run(blocks, end, tally, run.history), owes_polish, pieces))

    def _polish(self, budget: int, seconds: float, is_last: bool) -> None:
        run, search = self._state.run, self._search
        if max(seconds, self._tick_seconds) < math.inf and not search.problem.needs_host:
            # A gradient on a few points costs about as much as 16 plain evaluations of each.
            each = (
                self._tick_seconds
                / search.sizes.evals_per_tick
                * min(16 * search.n_polished / search.width, 1)
            )
            budget = min(budget, int(seconds / each))
        if budget > 0:
            blocks, tally, _ = self._engine.apply(
                block.polish, run.blocks, run.tick, np.int32(budget), np.bool(is_last)
            )
            run = run._replace(blocks=blocks, tally=tally)
        self._keep(self._state._replace(run=run, owes_polish=False))

    def _snapshot(self) -> Snapshot:
        run, temperature, acceptance = self._state.run, math.nan, math.nan
        if self._latest is not None:
            records, index = self._latest
            temperature, acceptance = (float(field[:, index].mean()) for field in records[:2])
        return Snapshot(
            step=int(run.tick) // self._search.sizes.ticks_per_step,
            x=self._search.problem.layout.unflatten(run.tally.best_values),
            fun=float(run.tally.best.value),
            violation=float(run.tally.best.violation or 0),
            temperature=temperature,
            acceptance_rate=acceptance,
            nfev=run.tally.evals.exact(),
            njev=run.tally.grads.exact(),
            seconds=time.monotonic() - self._began,
        )

    def _show(self, is_last: bool) -> None:
        if self._bar.is_due(self._seconds, is_last):
            snapshot, tick = self._snapshot(), self._state.run.tick
            spent = snapshot.nfev / (self._limits.max_evals or math.inf), snapshot.seconds / self._max_time
            rate = (snapshot.nfev - self._first_evals) / max(snapshot.seconds, 1e-9)
            self._bar.show(snapshot, max(tick / self._schedule.n_ticks, *spent), rate)

    def _callback_stops(self) -> bool:
        callback, run = self._watchers.callback, self._state.run
        if callback is None or self._latest is None or self._state.owes_polish or self._relay.has_skipped:
            return False
        if not (self._schedule.is_pause(self._search, run.tick) or run.tick == self._schedule.n_ticks):
            return False
        try:
            return bool(callback(self._snapshot()))
        except StopIteration:
            return True

    def _save(self) -> None:
        if self._watchers.checkpoint and self._true_state:
            state = self._true_state.joined()
            self._watchers.checkpoint.save(self._engine, state.run, state.owes_polish)

    def _review(self) -> int:
        """Attend to the watchers between calls. Returns the status."""
        (run, owes_polish, _), checkpoint, error = self._state, self._watchers.checkpoint, self._relay.error
        if error is not None and not isinstance(error, KeyboardInterrupt | StopRun):
            raise error
        is_interrupted, is_stopped, is_save_due, self._seconds, self._tick_seconds = self._engine.agree(
            isinstance(error, KeyboardInterrupt),
            isinstance(error, StopRun) or self._callback_stops(),
            checkpoint is not None and checkpoint.is_due,
            time.monotonic() - self._began,
            self._tick_seconds,
        )
        self._show(is_last=False)
        if is_save_due:
            self._save()
        if is_interrupted or is_stopped:
            return Status.INTERRUPTED if is_interrupted else Status.CALLBACK
        status = RUNNING if owes_polish else int(self._schedule.verdict(self._search, run.tick, run.tally))
        is_late = self._seconds >= self._max_time or self._relay.has_skipped
        return Status.MAX_TIME if status == RUNNING and is_late else status

    def _anneal(self) -> int:
        status = RUNNING
        try:
            while (status := self._review()) == RUNNING:
                run = self._state.run
                if self._state.owes_polish:
                    budget = int(self._schedule.polish_budget(self._search, run.tick, run.tally))
                    # A run that may be resumed must not depend on the clock.
                    seconds = math.inf if self._watchers.checkpoint else self._max_time - self._seconds
                    self._polish(budget, seconds, is_last=False)
                else:
                    self._advance()
                # Only now for a resumed run, which would otherwise be cut at the same place in every call.
                self._relay.deadline = self._began + self._max_time
            return status
        finally:
            self._engine.programs.seconds_per_tick = self._tick_seconds
            # With several hosts, saving is a joint act that one failing host cannot begin.
            if not self._engine.plan.spans_hosts or status != RUNNING:
                self._save()

    def _finish(self, status: int) -> int:
        if status in (Status.INTERRUPTED, Status.CALLBACK):
            return status
        seconds = (
            max(self._max_time * (1 + _POLISH_TIME) - self._seconds, 0) if self._limits.max_time else math.inf
        )
        self._relay.deadline, self._relay.has_skipped = time.monotonic() + seconds, False
        self._polish(
            int(self._schedule.last_budget(self._search, self._state.run.tally)), seconds, is_last=True
        )
        if isinstance(self._relay.error, StopRun):
            return Status.CALLBACK
        if self._relay.error is not None and not isinstance(self._relay.error, KeyboardInterrupt):
            raise self._relay.error
        return status if self._relay.error is None else Status.INTERRUPTED

    def drive(self) -> tuple[Run, int]:
        """The finished run, with its blocks' findings in NumPy, and its status."""
        self._start()
        try:
            status = self._finish(self._anneal())
            self._show(is_last=True)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            self._bar.close()
        run = self._state.joined().run
        blocks = self._engine.gather([part.findings for part in run.blocks])
        return run._replace(blocks=blocks), status
