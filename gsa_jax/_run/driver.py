"""Following the loop from Python, which adds a clock, Ctrl-C, a callback and files between stages.

with driver:
    while not (stage := driver.next_stage()).is_stop:
        driver.finish_stage(stage, advance(stage, driver.run.blocks))
"""

import math
import time
from types import TracebackType
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._core import loop
from gsa_jax._core.history import HistoryRow, merge_rows
from gsa_jax._core.state import Outcome, Run, Stage
from gsa_jax._core.status import Status
from gsa_jax._run.checkpoint import Resumed, disagreement
from gsa_jax._run.engine import Engine, Prepared, ScanEngine
from gsa_jax._run.job import Job
from gsa_jax._run.watch import Bar, Snapshot

STAGE_SECONDS = 0.2  # The longest that a stage should take, by default.
_SECONDS_PER_BYTE = 1e-8  # Each stage copies the blocks, and should take ten times as long as that does.
_POLISH_TIME = 0.1  # The share of max_time by which the last polish may overrun it.
_MOST_PIECES = 1024  # Pieces of history that are kept apart before they are joined.
# Floors on times that are divided by.
_LEAST_SECONDS = 1e-9
_LEAST_EVALUATION_SECONDS = 1e-15


class State(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    run: Run
    pieces: tuple[HistoryRow, ...] = ()  # History that follows `run.history`.

    def joined(self) -> "State":
        history = jax.tree.map(lambda *parts: np.concatenate(parts), self.run.history, *self.pieces)
        return State(self.run._replace(history=history))

    def with_status(self, status: Status) -> "State":
        return self._replace(run=self.run._replace(status=np.int32(status)))


def first_state(engine: Engine) -> State:
    solver = engine.solver
    blocks = engine.scatter(lambda numbers: solver.first_blocks(engine.job.starts, numbers))
    return State(solver.first_run(blocks, history_length=0 if engine.has_history else None))


def resume(engine: Engine) -> Resumed | None:
    """The run in the job's checkpoint, if it has one, with its blocks as the engine holds them."""
    job = engine.job
    if job.checkpoint is None:
        return None
    is_seen = job.checkpoint.version is not None
    if all(engine.agree(is_seen, not is_seen)):
        path = job.checkpoint.path
        raise ValueError(f"checkpoint: only some hosts can see {path}. Put it on a shared file system.")
    resumed = job.checkpoint.resume(engine.solver, job.rules(), job.starts)
    if resumed is None:
        return None
    engine.recall(resumed.arrays)
    blocks = resumed.run.blocks
    placed = engine.scatter(lambda numbers: jax.tree.map(lambda field: field[numbers], blocks))
    return resumed._replace(run=resumed.run._replace(blocks=placed))


class Driver:
    def __init__(self, engine: Engine, state: State | None) -> None:
        job = engine.job
        self.state = state or first_state(engine)
        kept_bytes = engine.solver.main.kept_bytes(engine.solver) * engine.plan.blocks_per_call
        # The longest that a stage should take.
        self.stage_seconds = max(STAGE_SECONDS, _SECONDS_PER_BYTE * kept_bytes)
        self.began = time.monotonic()  # Moved on by the time spent compiling.
        self.deadline = math.inf  # The `time.monotonic()` at which to cut a stage short, if the engine can.
        self.halted: Status | None = None  # Why evaluations were left out, if not for the deadline.

        self._engine = engine
        self._solver = engine.solver
        self._job = job
        self._rules = job.rules()
        self._max_time = job.options.max_time or math.inf
        self._bar = Bar(job.options.progress if engine.is_first_host else False)
        self._first_evals = self.run.evals.exact()
        self._seconds = 0.0  # Since the start, as last agreed among the hosts.
        self._stage_began = self.began
        self._prepared: Prepared | None = None  # The kernel of the present stage.
        self._evaluation_seconds = 0.0  # The latest annealing stage's time, over one block's evaluations.
        self._last_temperature = math.nan
        self._last_acceptance = math.nan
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
        return run._replace(blocks=self._engine.gather(run.blocks, self._solver.main.findings))

    def next_stage(self) -> Stage:
        """The loop's next stage, with its kernel compiled and its steps cut to the time that is left."""
        stage = loop.next_stage(self._solver, self._rules, self.run)
        if not stage.is_last_polish and (self._seconds >= self._max_time or self._engine.is_cut):
            self.state = self.state.with_status(Status.MAX_TIME)
            stage = loop.next_stage(self._solver, self._rules, self.run)
        if not stage.is_stop:
            prepared = self._prepare(stage)
            stage = self._timed(stage, prepared)
        if stage.is_stop:
            self.state = self.state.with_status(stage.status)
        self._engine.is_cut = False
        self._stage_began = time.monotonic()
        return stage

    def _prepare(self, stage: Stage) -> Prepared:
        """Kernels that are sure to be needed compile side by side at the start, and others on demand."""
        began = time.monotonic()
        is_first_stage = self._prepared is None
        # The last is the descents', which is the slowest to compile. So it begins first.
        indices = reversed(self._sure_kernels()) if is_first_stage else []
        others = [self._engine.prepare(index, self.run.blocks, stage) for index in indices]
        prepared = self._engine.prepare(int(stage.kernel), self.run.blocks, stage)
        if is_first_stage and not prepared.is_ready:
            self._job.while_compiling()
        for other in others:
            other.wait()
        prepared.wait()
        self.began += time.monotonic() - began
        return prepared

    def _sure_kernels(self) -> list[int]:
        solver = self._solver
        if not self._job.options.may_end_early:
            return list(range(len(solver.kernels)))
        return [] if solver.polish_index is None else [solver.polish_index]

    def _timed(self, stage: Stage, prepared: Prepared) -> Stage:
        """The stage, cut to the time that it may take. Also sets the deadline."""
        allowed = self._max_time * (1 + _POLISH_TIME) if stage.is_last_polish else self._max_time
        seconds_left = max(allowed - self._seconds, 0)
        # The first stage of a resumed run has no deadline, or every call might be cut at the same place.
        is_just_resumed = self._prepared is None and self.run.step >= 0
        if not is_just_resumed:
            self.deadline = self.began + allowed
        self._prepared = prepared

        n_timely = max(int(min(self.stage_seconds, seconds_left) / prepared.step_seconds), 1)
        stage = stage._replace(n_steps=np.int32(min(stage.n_steps, n_timely, self._engine.plan.scan_length)))
        if seconds_left == math.inf:
            return stage
        if stage.is_last_polish:
            return self._polish_within(stage, seconds_left)
        # A run that may be resumed must not depend on the clock.
        if self._job.checkpoint or prepared.step_seconds == math.inf:
            return stage
        horizon = int(stage.first_step) + int(seconds_left / prepared.step_seconds)
        return stage._replace(horizon=np.int32(min(horizon, int(stage.horizon))))

    def _polish_within(self, stage: Stage, seconds: float) -> Stage:
        kernel = self._solver.kernels[stage.kernel]
        slowdown = kernel.polish_slowdown(self._solver)
        evaluation_seconds = max(self._evaluation_seconds * slowdown, _LEAST_EVALUATION_SECONDS)
        budget = min(int(seconds / evaluation_seconds), int(stage.budget))
        is_affordable = budget * self._solver.n_blocks >= kernel.least_cost(self._solver)
        n_steps = stage.n_steps if is_affordable else np.int32(0)
        return stage._replace(budget=np.int32(budget), n_steps=n_steps)

    def finish_stage(self, stage: Stage, outcome: Outcome) -> None:
        """Take over what a stage did, and attend to the watchers."""
        stage_seconds = time.monotonic() - self._stage_began
        run = loop.after(self._solver, self._rules, self.run, stage, outcome)
        pieces = self.state.pieces
        has_stepped = bool(stage.is_counted and run.step >= max(stage.first_step, 1))
        if has_stepped:
            records = None
            if outcome.records is not None:
                records = merge_rows(outcome.records)
                pieces += (records,)
            self._note_last_step(outcome, records)
        state = State(run, pieces)
        self.state = state.joined() if len(pieces) > _MOST_PIECES else state
        if not (self._engine.is_cut or stage.is_last_polish):
            self._resumable = self.state
        self._attend_to_watchers(stage, outcome, stage_seconds, has_stepped)

    def _note_last_step(self, outcome: Outcome, records: HistoryRow | None) -> None:
        if records is None:
            self._last_temperature = float(outcome.report.temperature.mean())
            self._last_acceptance = float(outcome.report.acceptance.mean())
        else:
            self._last_temperature = float(records.temperature[-1])
            self._last_acceptance = float(records.acceptance[-1])

    def _note_speed(self, stage: Stage, outcome: Outcome, stage_seconds: float) -> None:
        if stage.is_counted and stage.first_step == 0:  # Evaluating the starts may be quicker than a step.
            return
        if self._prepared is not None:
            self._prepared.step_seconds = stage_seconds / max(int(outcome.n_steps), 1)
        if not stage.is_last_polish:
            first_block_evals = int(outcome.spent[0, :, 0].sum())
            self._evaluation_seconds = stage_seconds / max(first_block_evals, 1)

    def _attend_to_watchers(
        self, stage: Stage, outcome: Outcome, stage_seconds: float, has_stepped: bool
    ) -> None:
        engine = self._engine
        checkpoint = self._job.checkpoint
        # All that may differ between hosts is settled in one exchange.
        is_interrupted, is_stopped, is_save_due, self._seconds, stage_seconds = engine.agree(
            engine.is_interrupted or self.halted == Status.INTERRUPTED,
            has_stepped and self._callback_stops(),
            checkpoint is not None and checkpoint.is_due,
            time.monotonic() - self.began,
            max(stage_seconds, _LEAST_SECONDS),
        )
        self._note_speed(stage, outcome, stage_seconds)
        if is_interrupted:
            self.state = self.state.with_status(Status.INTERRUPTED)
        elif is_stopped:
            self.state = self.state.with_status(Status.CALLBACK)
        elif engine.is_cut and stage.is_last_polish:
            self.state = self.state._replace(run=self.run._replace(polish_steps_left=np.int32(0)))
        self._show(is_last=False)
        if is_save_due:
            self._save()

    def _best_point(self) -> PyTree:
        """In the user's units and structure."""
        number, lane = divmod(int(self.run.incumbent.chain), self._solver.n_lanes)
        positions = self._engine.gather(self.run.blocks, lambda block: block.chains.best.position)
        column = self._solver.problem.box.decode(positions[number, :, lane, None])
        return self._job.task.space.layout.unflatten(column[:, 0])

    def _snapshot(self, *, with_point: bool) -> Snapshot:
        run = self.run
        return Snapshot(
            step=int(run.step),
            x=self._best_point() if with_point else None,
            fun=float(run.incumbent.score.value),
            violation=float(run.incumbent.score.violation or 0),
            temperature=self._last_temperature,
            acceptance_rate=self._last_acceptance,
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
            snapshot.nfev / self._job.options.budget,
            snapshot.seconds / self._max_time,
            1.0 if is_last else self._solver.main.share_done(self.run),
        )
        rate = (snapshot.nfev - self._first_evals) / max(snapshot.seconds, _LEAST_SECONDS)
        self._bar.show(snapshot, fraction, rate)

    def _callback_stops(self) -> bool:
        callback = self._job.options.callback
        is_due = self._rules.is_pause(self.run.step) or self.run.step == self._rules.n_steps
        if callback is None or self._engine.is_cut or not is_due:
            return False
        try:
            return bool(callback(self._snapshot(with_point=True)))
        except StopIteration:
            return True

    def _save(self) -> None:
        if self._job.checkpoint and self._resumable:
            began = time.monotonic()
            engine = self._engine
            run = self._resumable.joined().run
            run = run._replace(blocks=engine.gather(run.blocks))
            self._job.checkpoint.save(
                run, engine.remembered(run), began=began, may_write=engine.is_first_host
            )


def run_plain(job: Job) -> Run:
    """Jitted scans, driven from Python."""
    engine = ScanEngine(job)
    resumed = resume(engine)
    if resumed is not None and job.checkpoint is not None and not job.options.noisy:
        fresh = engine.evaluate(resumed.probes.position)
        if cause := disagreement(resumed.probes.score, fresh, job.task):
            raise job.checkpoint.refusal(cause)
    state = None if resumed is None else State(resumed.run)
    with Driver(engine, state) as driver:
        while not (stage := driver.next_stage()).is_stop:
            driver.finish_stage(stage, engine.advance(stage, driver.run.blocks))
    return driver.finished()
